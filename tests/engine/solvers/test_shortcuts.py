"""What the weak pump does at default accuracy to save time: longer steps, and kicks that leave out a corner of P."""

import itertools

import array_api_strict
import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex
from aiida_tdagwph.engine.solvers.weak_pump.integrators import PumpIntegrator
from aiida_tdagwph.engine.solvers.weak_pump.kick import Kick
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.simulation import Execution
from tests.models import assert_same, relative_error, shares, wse2_run

WARM = {"temperature_k": 300}
PROBE = {"fwhm_fs": 10, "times_fs": [100], "energy_step_ev": 0.02, "clamped_reference": False}


@pytest.fixture
def trajectories(monkeypatch):
    """Those that were begun."""
    seen, begin = [], PumpIntegrator.__init__
    monkeypatch.setattr(PumpIntegrator, "__init__", lambda self, one: seen.append(one) or begin(self, one))
    return seen


def test_a_long_step_follows_a_short_one_only_with_the_commutator(trajectories, monkeypatch):
    def warm(**solver):
        return shares(wse2_run(12, 300, phonons=WARM, solver=solver))

    long, short = warm(), warm(time_step_fs=0.4)
    assert [(one.step, one.commutator) for one in trajectories] == [(4 / 3, True), (0.4, False)]
    monkeypatch.setattr(accuracy, "needs_commutator", lambda *_: False)
    assert 2 * np.abs(long - short).max() < np.abs(warm() - short).max() < 0.02


def test_a_run_that_will_heat_up_to_the_rim_starts_in_the_wider_window(trajectories, monkeypatch):
    monkeypatch.setattr(accuracy, "HEATING", 100 * accuracy.HEATING)
    cold, hot = (wse2_run(12, 4, phonons={"temperature_k": kelvin}) for kelvin in (50, 300))
    assert hot.summary["window_ev"] == pytest.approx(1.25 * cold.summary["window_ev"])
    assert len(trajectories) == 2


def test_a_checkpoint_with_a_shorter_step_goes_on_with_it(tmp_path):
    count = itertools.count()
    supervision = Supervision(reason_to_stop=lambda pause: "asked" if pause and next(count) >= 30 else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(accuracy, "COMMUTATOR_GAIN", 1.0)  # as in the first release
        plain = wse2_run(12, 60, phonons=WARM)
        with pytest.raises(StoppedError):
            wse2_run(12, 60, phonons=WARM, job=Execution(supervision, checkpoint=tmp_path, backend=Backend()))
    resumed = wse2_run(12, 60, phonons=WARM, job=Execution(checkpoint=tmp_path, backend=Backend()))
    assert (resumed.summary["resumed"], resumed.summary["time_step_fs"]) == (True, 0.8)
    assert_same(resumed, plain, 1e-6)


def test_a_kick_beside_the_corner_is_its_four_products_and_keeps_the_norm(trajectories):
    wse2_run(12, 0)
    trajectory, backend = trajectories[0], trajectories[0].backend
    pairs = backend.put(np.random.default_rng(0).normal(size=(*trajectory.window.shape, 2)) @ [1, 1j])
    kicked, kicks = Kick(trajectory, 0.0, probed=True)(7, pairs[None]).of(0), trajectory.kicks(0.0)
    expected, stages = pairs.copy(), []
    for manifold, other in (MANIFOLDS, MANIFOLDS[::-1]):
        whole, narrow = (as_complex(*kicks[manifold].parts(7, low=low), backend)[0] for low in (False, True))
        rows, columns = trajectory.corner.low[manifold], trajectory.corner.low[other]
        beside = np.ix_(rows, np.setdiff1d(range(expected.shape[1]), columns))
        expected[:, columns], expected[beside] = whole @ expected[:, columns], narrow @ expected[beside]
        stages.append(expected)
        expected = expected.conj().T.copy()
    assert relative_error(kicked.half, stages[0]) < 1e-5
    assert relative_error(kicked.after, expected) < 1e-5
    assert np.linalg.norm(kicked.after) == pytest.approx(np.linalg.norm(pairs), rel=1e-5)


def test_the_corner_changes_little(trajectories, monkeypatch):
    cut = wse2_run(12, 120, probe=PROBE)
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.corner.WORTHWHILE", 0.0)
    whole = wse2_run(12, 120, probe=PROBE)
    assert [one.corner is None for one in trajectories] == [False, True]
    assert np.abs(shares(cut) - shares(whole)).max() < 2e-3
    size = "coherence/KK_bright_envelope"  # of the polarisation, whose larger error is one of phase
    assert relative_error(cut[size], whole[size]) < 0.005
    for name in ("electrons", "holes", "polarization", "arpes/conduction", "arpes/valence", "valley_spectra/Q"):
        assert relative_error(cut[name], whole[name]) < (0.03 if name == "polarization" else 0.005), name


def test_a_window_that_is_given_has_no_corner_where_the_pump_could_fill_it(trajectories):
    for photon in (1.7, 3.3):
        wse2_run(12, 0, pump={"photon_energy_ev": photon}, solver={"window_ev": 1.01})
    assert [one.corner is None for one in trajectories] == [False, True]


def test_a_batch_on_another_device_takes_the_same_shortcuts(trajectories):
    class Card(Backend):
        device_memory = 1e10

    tables = {"phonons": WARM | {"trajectories": 2}}
    batch = wse2_run(
        12, 30, job=Execution(backend=Card(array_api_strict, array_api_strict.Device("device1"))), **tables
    )
    assert all(one.numerics.batch == 2 and one.corner and one.commutator for one in trajectories)
    assert_same(batch, wse2_run(12, 30, **tables), 1e-4)
