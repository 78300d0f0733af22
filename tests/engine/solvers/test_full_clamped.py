"""The error-controlled steps of `full` without phonons, against closed forms and solvers with equal steps."""

import numpy as np
import pytest

from aiida_tdagwph.engine.solvers.full import solver
from aiida_tdagwph.engine.solvers.full.collocation import NODES, Convolution
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.cli.test_restart import stopped_after
from tests.engine.runtime.test_devices import strict_backend
from tests.models import assert_same, exact_tables, relative_error, run

STRONG = {"duration_fs": 8, "field_v_per_angstrom": 0.1, "polarization": "sigma+"}
DAMPING = {"lifetime_fs": 40, "dephasing_fs": 6}


def clamped(pump, method="full", job=None, solver=None, size=3, **tables):
    tables = {"time": {"stop_fs": 11, "output_every_fs": 0.5}, "valleys": {"enabled": size > 3}} | tables
    tables |= {"pump": pump, "solver": {"method": method} | (solver or {}), "phonons": {"enabled": False}}
    return run(job=job, material="wse2", grid={"size": [size, size]}, **tables)


def test_the_weights_are_exact_for_a_polynomial_on_the_carrier_at_any_rate():
    rates, carrier, times = np.array([0.3, 2.5j, 0.1 + 40j]), 2.0, np.array([0.0, 0.7, 3.0])

    def solution(t):
        return (1 + t**7) * np.exp(-1j * carrier * t)

    nodes = 3 * NODES[:, None]
    sources = (rates - 1j * carrier) * solution(nodes) + 7 * nodes**6 * np.exp(-1j * carrier * nodes)
    weights = Convolution(rates, times, carrier).weights(carrier)
    found = weights[0] + (weights[1:] * sources[:, None]).sum(axis=0)
    assert np.allclose(found, solution(times)[:, None], rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("pump", "tables"),
    [
        (STRONG, {}),
        (STRONG, {"damping": DAMPING}),
        ({"duration_fs": 3.3, "field_v_per_angstrom": 0.3}, {"time": {"stop_fs": 6, "output_every_fs": 4}}),
        (STRONG | {"pulses": [{}, {"centre_fs": 5.1, "duration_fs": 5, "photon_energy_ev": 0.6}]}, {}),
    ],
    ids=["strong", "dephased", "one-cycle", "two-colours"],
)
def test_it_agrees_with_the_reference_solver(pump, tables):
    exact = clamped(pump, "reference", solver={"time_step_fs": 0.02}, **tables)
    assert exact["electrons"].max() > 0.05
    assert_same(clamped(pump, **tables), exact, 2e-3)
    assert_same(clamped(pump, solver={"accuracy": "tight"}, **tables), exact, 5e-5)


def test_without_symmetry_the_dephased_carriers_beat_between_bands_as_in_the_reference_solver():
    """In WSe2 the pump makes next to no coherence between the two bands of a manifold."""
    tables = exact_tables("strong", pump=STRONG, damping=DAMPING, phonons={"enabled": False})
    tables["time"] = {"stop_fs": 11, "output_every_fs": 0.5}
    fast, exact = (
        run(ANSWERS / "exact" / "strong", **tables | {"solver": keys})
        for keys in ({"method": "full", "accuracy": "tight"}, {"method": "reference", "time_step_fs": 0.02})
    )
    assert_same(fast, exact, 5e-5)


@pytest.mark.parametrize("window", [{}, {"window_ev": 0.9}])
def test_a_weak_pump_has_the_closed_form_and_its_steps_span_many_outputs(window):
    tables = {"size": 6, "solver": window, "time": {"stop_fs": 30, "output_every_fs": 0.1}}
    full, weak = (clamped({"field_v_per_angstrom": 1e-6}, method, **tables) for method in ("full", "weak-pump"))
    assert_same(full, weak, 1e-6)
    assert full.summary["time_step_fs"] > 1


@pytest.mark.parametrize("photon", [{}, {"photon_energy_ev": 0.55}], ids=["resonant", "third-harmonic"])
def test_the_third_order_response_is_right_however_weak_the_pump(photon):
    def third_order(field, accuracy):
        pump, solver = {"duration_fs": 12, "field_v_per_angstrom": field} | photon, {"accuracy": accuracy}
        return (clamped(pump, solver=solver)["polarization"] - clamped(pump, "weak-pump")["polarization"]) / field**3

    assert relative_error(third_order(1e-4, "default"), third_order(1e-3, "tight")) < 0.02


@pytest.mark.parametrize("accuracy", ["default", "tight"])
def test_a_tabulated_field_may_end_with_a_small_jump(tmp_path, accuracy):
    times = np.linspace(0, 3.37, 100)
    field = np.outer(0.2 * np.sin(times / 1.09) ** 2 * np.sin(2.4 * times), [1, 0, 0])
    np.savetxt(tmp_path / "e.csv", np.c_[times, field], header="time Ex Ey Ez")
    pump, time = {"table": str(tmp_path / "e.csv")}, {"start_fs": 0, "stop_fs": 5, "output_every_fs": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_is_split", lambda _: True)
        equal_steps = clamped(pump, solver={"time_step_fs": 0.01}, time=time)
    assert_same(clamped(pump, solver={"accuracy": accuracy}, time=time), equal_steps, 5e-4)


def test_it_needs_only_the_array_api():
    assert_same(clamped(STRONG, job=Execution(backend=strict_backend())), clamped(STRONG), 1e-10)


def test_a_stopped_run_goes_on_to_the_last_bit(tmp_path):
    with pytest.raises(StoppedError):
        clamped(STRONG, job=stopped_after(1, tmp_path), damping=DAMPING)
    resumed = clamped(STRONG, job=stopped_after(np.inf, tmp_path), damping=DAMPING)
    assert resumed.summary["resumed"]
    assert_same(resumed, clamped(STRONG, damping=DAMPING), 0)


@pytest.mark.parametrize("step", [{"time_step_fs": 0.05}, {}])
def test_a_checkpoint_of_equal_steps_goes_on_if_its_step_was_given_and_else_begins_anew(tmp_path, step):
    pump = STRONG | {"field_v_per_angstrom": 0.01}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_is_split", lambda _: True)
        with pytest.raises(StoppedError):
            clamped(pump, job=stopped_after(90 if step else 9, tmp_path), solver=step)
    resumed = clamped(pump, job=stopped_after(np.inf, tmp_path), solver=step)
    assert resumed.summary["resumed"] == bool(step) != any("began anew" in warning for warning in resumed.warnings)
    assert_same(resumed, clamped(pump), 2e-3)
