"""What Fan-Migdal with doorways gets wrong, each alone in a system with an exact answer, and its cure."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.excitons import clouds
from aiida_tdagwph.crystal.excitons.clouds import Clouds
from aiida_tdagwph.engine.solvers.kadanoff_baym import convergence, solver
from aiida_tdagwph.engine.solvers.kadanoff_baym.crossed import phonon_pairs
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import phonon_bath
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from aiida_tdagwph.units import HBAR
from tests.engine.solvers.kadanoff_baym.test_quantum import energy_balance
from tests.exact.cases import write_datasets
from tests.exact.far_levels import TEMPERATURE, band_populations, branch, far_level_system
from tests.models import run, wse2_run

PUMP = {"photon_energy_ev": 1.96, "duration_fs": 50, "field_v_per_angstrom": 1e-5, "polarization": "x"}
STOP = 100  # fs
WEAK = 0.015  # eV; the sixth order then changes a two-phonon rate by 3%


@pytest.fixture(autouse=True)
def without_the_self_check(monkeypatch):
    monkeypatch.setattr(convergence, "repeats", lambda *_: [])


@pytest.fixture
def solve(tmp_path):
    def result(branches, cured=True, doorways=2, **tables):
        (tmp_path / "system.h5").unlink(missing_ok=True)
        write_datasets(tmp_path / "system.h5", far_level_system(branches), format="tdagwph-system", version=1)
        usual = {
            "pump": PUMP,
            "time": {"stop_fs": STOP},
            "phonons": {"temperature_k": TEMPERATURE, "statistics": "classical"},
            "solver": {"method": "kadanoff-baym", "cutoff_ev": 0.3},
        }
        choose = solver.choose_resolution
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(solver, "choose_resolution", lambda *given: replace(choose(*given), doorways=doorways))
            if not cured:
                patch.setattr(Clouds, "sample", lambda _: None)
            return run(tmp_path, system="system.h5", **usual | tables)

    return result


def in_b(result):
    a, b, *_ = result.mean("electrons")[-1].sum(axis=0)
    return b / (a + b)


def exactly_in_b(branches):
    """Its standard error is under 2%, and systems that differ only in a sign share most of that."""
    a, b, *_ = band_populations(branches, PUMP, STOP, 200).mean(axis=0)
    return b / (a + b)


def either_order(sign):
    """From a to b by phonon 1 and then 2 through m, or by 2 and then 1 through n."""
    return [branch(am=WEAK, bn=sign * WEAK), branch(an=WEAK, bm=WEAK)]


def test_the_two_orders_of_two_phonons_interfere(solve, monkeypatch):
    """On so few momenta one snapshot of the phonons gives the rate within about 12%, so four are averaged."""
    together, opposed = exactly_in_b(either_order(1)), exactly_in_b(either_order(-1))
    assert opposed < 0.02 * together
    for sign in (1, -1):
        assert in_b(solve(either_order(sign), cured=False)) == pytest.approx(together / 2, rel=0.12)
    cured = []
    for seed in range(4):
        monkeypatch.setattr(clouds, "SEED", seed)
        cured.append(in_b(solve(either_order(1))))
    assert np.mean(cured) == pytest.approx(together, rel=0.15)


def test_a_phonon_scatters_the_cloud_with_its_exciton(solve):
    """Phonon 2 keeps a share z of a in m, and of b in n. The two signs give rates in the ratio (1 + z)²/(1 − z)²."""
    systems = [[branch(ab=0.005, mn=sign * 0.005), branch(am=0.08, bn=0.08)] for sign in (1, -1)]
    exact = np.divide(*(exactly_in_b(branches) for branches in systems))
    bare, cured = (np.divide(*(in_b(solve(branches, cure)) for branches in systems)) for cure in (False, True))
    assert exact > 1.07
    assert bare == pytest.approx(1, abs=1e-3)
    assert cured - 1 == pytest.approx(exact - 1, rel=0.25)


def test_two_phonons_still_pass_through_a_doorway_that_is_left_out(solve):
    """The one that is kept is m, which does not lead to b."""
    branches = [branch(am=2 * WEAK), branch(an=WEAK), branch(bn=WEAK)]
    exact = exactly_in_b(branches)
    assert in_b(solve(branches, cured=False, doorways=1)) < 0.1 * exact
    assert in_b(solve(branches, doorways=1)) == pytest.approx(exact, rel=0.15)


def test_each_exciton_keeps_its_own_shift_however_few_the_doorways(prepared, monkeypatch):
    """What few doorways leave of the second-order shift differs between excitons, so one shift cannot stand for it."""

    def levels(doorways):
        monkeypatch.setattr(solver, "choose_resolution", lambda *given: replace(choose(*given), doorways=doorways))
        wse2_run(6, -20, material="mos2", solver={"method": "kadanoff-baym"})
        model = prepared[-1].coefficients
        lowest = np.flatnonzero(prepared[-1].model.basis.hamiltonian[: model.low] < prepared[-1].cutoff - 0.12)
        lowest = np.intersect1d(lowest, model.elements.diagonal)
        energies = model.hamiltonian[lowest]
        distances = energies[:, None] - model.hamiltonian[model.low :]
        return energies + (model.variances[lowest, model.low :] / distances).sum(axis=1)

    choose = solver.choose_resolution
    cured = np.ptp(levels(4) - levels(48))
    monkeypatch.setattr(Clouds, "sample", lambda _: None)
    assert cured < np.ptp(levels(4) - levels(48)) / 3


@pytest.mark.parametrize("quantum", [True, False])
def test_the_second_bath_has_the_square_of_the_phonons_correlation(quantum):
    """With quantum phonons that keeps detailed balance, since each factor does."""
    random, memory, times = np.random.default_rng(0), 2000.0, np.linspace(0, 60, 13)
    energies, strengths = random.uniform(0.005, 0.04, (20, 3)), random.random((20, 3))
    bosons, angles = bose_occupations(energies, 100), energies * times[:, None, None] / HBAR
    single = (strengths * ((2 * bosons + 1) * np.cos(angles) - 1j * quantum * np.sin(angles))).sum(axis=(1, 2))
    bath, spectrum, yields = phonon_pairs(phonon_bath(energies, 100, quantum, memory), energies, strengths)
    assert sum(bath.correlations(times, memory)) @ spectrum == pytest.approx((single / single[0]) ** 2, abs=0.01)
    used = spectrum > 1e-3
    assert (yields * energies).sum(axis=(1, 2))[used] == pytest.approx(bath.lines[used], abs=1e-3)


def test_the_phonons_gain_what_the_excitons_lose_to_the_second_bath(solve):
    """Half of the loss is to it. At 0 K it takes no phonon away."""
    branches = [2.5 * matrix for matrix in either_order(1)]
    finer = {"method": "kadanoff-baym", "cutoff_ev": 0.3, "time_step_fs": 1.5}
    result = solve(branches, phonons={"temperature_k": 0}, time={"stop_fs": 150}, solver=finer)
    loss, gain = energy_balance(result)
    assert loss > 0
    assert gain == pytest.approx(loss, rel=0.05)
    made = result.mean("phonons/made")
    assert made.min() > -1e-3 * made.max()
