"""Shells stand for the momenta between the grid's, and companions give the errors."""

import numpy as np
import pytest

from aiida_tdagwph.analysis.convergence.errors import FLAT, flat_top
from aiida_tdagwph.api import InputError, format_summary, read_result, write_result
from aiida_tdagwph.crystal.excitons.branches import cell_samples, find_branches
from aiida_tdagwph.crystal.excitons.images import crystal_symmetries, representatives
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import low_excitons, lowest_excitons
from aiida_tdagwph.crystal.excitons.optical import with_higher_excitons
from aiida_tdagwph.crystal.lattice.grid import reciprocal
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym import solver
from aiida_tdagwph.engine.solvers.kadanoff_baym.shells import make_shells
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.simulation import Execution
from aiida_tdagwph.units import BOLTZMANN
from tests.engine.solvers.kadanoff_baym.test_basis import system_of
from tests.models import relative_error, run

METHOD = {"method": "kadanoff-baym"}
CIRCULAR = {
    "material": "wse2",
    "grid": {"size": [18, 18], "shells": True},
    "phonons": {"temperature_k": 125},
    "pump": {"polarization": "sigma+"},
    "time": {"stop_fs": 100},
    "probe": {"kpoints": "none", "clamped_reference": False},
    "solver": METHOD,
}


def test_a_branch_has_the_energies_of_a_finer_grid_and_the_cusp_of_exchange():
    system, fine = system_of("honeycomb", 18), InnerGrid(system_of("honeycomb", 54), (3, 3, 1))
    grid, group = InnerGrid(system, (1, 1, 1)), crystal_symmetries(system)
    cutoff, momenta = lowest_excitons(system, 0, 1)[0] + 0.5, representatives([s.operation.points for s in group])[0]
    low = [found for found in (low_excitons(grid, cutoff, q) for q in momenta.tolist()) if len(found)]
    branches, samples = find_branches(system, group, low, with_higher_excitons(grid, low[0])), cell_samples(system)[0]
    for step in ([1, 0, 0], [0, -1, 0]):
        sample = np.linalg.norm(samples - (np.divide(step, 54) @ reciprocal(system.lattice))[:2], axis=1).argmin()
        centre = low[0].energies[0] + branches[0].energies[sample]
        levels = centre + np.array([-1, 1]) * branches[0].exchange[sample]
        exact = lowest_excitons(fine.system, int(fine.system.grid.number(np.array(step))), 2, fine)
        assert levels - low[0].energies[0] == pytest.approx(exact - low[0].energies[0], rel=0.05, abs=2e-3)
        assert np.ptp(exact) > 10 * (exact[0] - low[0].energies[0])  # so no parabola would do


@pytest.fixture(scope="module")
def circular(tmp_path_factory):
    """The result of a run that was stopped in its last companion, and the `Propagation` of each of its parts."""
    runs, prepare, folder = [], solver.prepare, tmp_path_factory.mktemp("checkpoint")
    stop = Supervision(reason_to_stop=lambda _: "asked" if len(runs) == 4 else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "prepare", lambda *arguments: (runs.append(prepare(*arguments)), runs[-1])[1])
        with pytest.raises(StoppedError):
            run(job=Execution(stop, checkpoint=folder, backend=Backend()), **CIRCULAR)
        return run(job=Execution(checkpoint=folder, backend=Backend()), **CIRCULAR), runs


@pytest.mark.slow
def test_companions_share_the_excitons_and_a_stop_repeats_none_that_has_finished(circular):
    runs = circular[1]
    assert [part.numerics.companion for part in runs] == [None, "time", "states", "grid", "grid"]
    assert runs[0].model is runs[1].model is runs[2].model
    assert runs[3].problem.system.grid.size == (12, 12, 1)


@pytest.mark.slow
def test_shells_keep_the_number_of_states_and_the_reciprocity_of_the_couplings(circular):
    grid, shells = circular[1][0].coefficients, circular[1][0].model.shells
    stepped = shells.coefficients(grid, 480)
    assert stepped.weights.sum() == pytest.approx(grid.weights.sum())
    among = stepped.absorption[..., : stepped.low]
    assert relative_error(among, among.swapaxes(1, 2)) < 1e-5
    within = (shells.acoustic.sum(axis=0) * stepped.weights[: stepped.low]).sum(axis=1)
    ours = shells.on_grid(np.pad(stepped.variances.sum(axis=1) - within, (0, len(grid.weights) - grid.low)))
    diagonal = ~grid.elements.off_diagonal[: grid.low]
    assert grid.weights[: grid.low] @ (ours[: grid.low] * diagonal) == pytest.approx(
        grid.weights[: grid.low] @ (grid.variances.sum(axis=1) * diagonal), rel=1e-4
    )
    assert circular[0].summary["number_drift"] < 2e-3


@pytest.mark.slow
def test_shells_hold_the_heat_of_a_free_particle_in_a_plane_where_the_grid_holds_none(circular):
    def heat(coefficients):
        """The specific heat over k_B, at 10 K."""
        energies = (coefficients.energies - coefficients.energies.min()) / (BOLTZMANN * 10)
        weights = coefficients.weights[coefficients.elements.diagonal] * np.exp(-energies)
        return np.cov(energies, aweights=weights, ddof=0)

    found, grid = circular[1][0].model, circular[1][0].coefficients
    branches = find_branches(found.basis.grid.system, found.basis.group, found.basis.low, found.optical)
    shells = make_shells(found.basis, branches, found.transitions[0], grid.bath, BOLTZMANN * 10, 1.0)
    assert heat(shells.coefficients(grid, 480)) - heat(grid) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_exchange_depolarises_the_holes_only_with_small_momenta(circular):
    uniform = run(**CIRCULAR | {"grid": {"size": [18, 18]}})
    ours, theirs = (1 - abs(result["derived/valley_polarization/holes"][-1]) for result in (circular[0], uniform))
    assert ours > 3 * theirs
    assert uniform.quantities.keys() == circular[0].quantities.keys() - {"numerics/shells"}
    assert relative_error(circular[0]["populations/total"], uniform["populations/total"]) < 0.05
    assert (uniform.summary["grid_too_coarse"], uniform.summary["final_k_share_error"]) == (True, None)


@pytest.mark.slow
def test_each_main_number_has_an_error_that_covers_its_companions(circular, tmp_path):
    write_result(circular[0], tmp_path / "circular.h5")
    summary = read_result(tmp_path / "circular.h5").summary
    for key in ("lowest_exciton_ev", "peak_density_per_cm2", "final_q_share", "k_peak_time_fs", "final_k_width_ev"):
        changes = [abs(numbers[key] - summary[key]) for numbers in summary["companions"].values()]
        assert summary[f"{key}_error"] > max(changes) > 0
    assert "± is the numerical error" in format_summary(circular[0])


def test_the_time_of_a_faint_or_flat_peak_is_uncertain():
    times = np.arange(-50.0, 400, 10)
    for height in (1.0, 0.01):
        peak = height * (1 - ((times - 100) / 300) ** 2)
        assert flat_top(times, peak, np.ones(len(times)), 100) == pytest.approx(300 * np.sqrt(FLAT / height), abs=0.5)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"grid": {"shells": True}}, 'needs \\[solver\\] method = "kadanoff-baym"'),
        ({"grid": {"size": [12, 12], "shells": True}, "solver": METHOD}, "at least 18 points"),
    ],
)
def test_shells_are_refused_where_they_cannot_be_made(tables, words):
    with pytest.raises(InputError, match=words):
        parse_settings({"material": "wse2"} | tables)
