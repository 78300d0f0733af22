"""The verdict on a grid, and `tdagwph converge`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.analysis.convergence.comparison import compare_runs
from aiida_tdagwph.analysis.convergence.refinement import refinements
from aiida_tdagwph.analysis.convergence.spacing import spacing_summary
from aiida_tdagwph.analysis.derived import measured, with_statistics
from aiida_tdagwph.api import InputError, format_summary, read_result, write_result
from aiida_tdagwph.formats.inputs.run_file import first_difference, parse_settings
from aiida_tdagwph.formats.stored.material_file import bundled_materials
from tests.models import wse2_run


@pytest.mark.parametrize(("side", "coarse"), [(12, True), (18, False)])
def test_wse2_needs_the_grid_from_which_its_times_agree(ensemble, side, coarse):
    clamped = wse2_run(side, 0, phonons={"enabled": False})
    assert clamped.summary["grid_too_coarse"] is False
    summary = clamped.summary | {"highest_phonon_ev": ensemble.summary["highest_phonon_ev"]}
    assert spacing_summary(replace(clamped, summary=summary))["grid_too_coarse"] is coarse


def test_a_coarse_grid_is_named_with_its_numbers_and_warned_of_in_a_long_run(ensemble):
    text = " ".join(format_summary(ensemble).split())
    gaps = ensemble["energies/conduction"][:, 0] - ensemble["energies/valence"][:, -1]
    step = gaps[[8, 13, 15, 20, 9, 19]].mean() - gaps[14]  # the six points around K
    assert f"costs a pair {1e3 * step:.0f} meV" in text
    assert "from two phonons; that is too coarse, and needs at least 12×12" in text
    assert ensemble.warnings == []
    time = ensemble.quantities["time"]
    longer = replace(ensemble, quantities=ensemble.quantities | {"time": replace(time, values=3 * time.values)})
    warnings = with_statistics(measured(with_statistics(measured(longer)))).warnings
    assert sum("too coarse" in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("tables", "chosen", "expected"),
    [
        ({}, {"window_ev": 0.68}, ["grid 30×30", "step 1 fs", "window 0.98 eV"]),
        ({"grid": {"size": [4, 4]}, "phonons": {"enabled": False}}, {"time_step_fs": 4}, ["grid 8×8"]),
        ({"probe": {"kpoints": [[0.125, 0]]}}, {}, ["grid 48×48", "step 1 fs"]),
        (
            {"solver": {"method": "kadanoff-baym"}, "grid": {"size": [36, 36]}},
            {"cutoff_ev": 0.34, "memory_fs": 600},
            ["grid 48×48", "step 1 fs", "cut-off 0.42 eV", "memory 1200 fs"],
        ),
    ],
)
def test_each_refinement_is_a_valid_run_that_differs(tables, chosen, expected):
    settings = parse_settings({"material": "wse2"} | tables).in_effect()
    finer = refinements(settings, {"time_step_fs": 2} | chosen)
    assert [refinement.label for refinement in finer.values() if refinement.usual] == expected
    assert all(first_difference(settings, refinement.tables) for refinement in finer.values())
    with pytest.raises(InputError, match='no "memory" that could be refined'):
        refinements(settings, {"time_step_fs": 2}, ["memory"])


def test_only_changes_beyond_tolerance_and_scatter_are_starred():
    summary = {"grid": [6, 6, 1], "trajectories": 4, "peak_density_per_cm2": 1e9, "transfer_time_fs": 100.0}
    summary |= {"transfer_time_fs_error": 10.0, "final_k_share": 0.3, "late_ratio": None}
    slower = summary | {"transfer_time_fs": 120.0, "final_k_share": 0.31}
    runs = {"step": slower, "grid": slower | {"grid": [12, 12, 1]}, "window": summary | {"late_ratio": 0.2}}
    table = compare_runs(summary, runs)
    assert table.changed == {"step": ["transfer time"], "grid": [], "window": ["late intensity ratio"]}
    assert ["transfer time (fs)", "100 ± 10", "120 ± 10 (+20) *", "120 ± 10 (+20)", "100 ± 10 (+0)"] in table.rows


def test_converge_repeats_a_run_file_and_keeps_what_it_ran(tdagwph, tmp_path):
    (tmp_path / "run.toml").write_text('material = "wse2"\ngrid.size = [6, 6]\ntime.stop_fs = 40\n')
    arguments = "converge", tmp_path / "run.toml", "-o", tmp_path / "finer"
    outcome = tdagwph(*arguments)
    given, grid, step = (read_result(tmp_path / "finer" / f"{n}.h5") for n in ("as_run", "finer_grid", "finer_step"))
    assert grid.summary["grid"] == [12, 12, 1]
    assert step.summary["time_step_fs"] == pytest.approx(given.summary["time_step_fs"] / 2)
    change = grid.summary["lowest_exciton_ev"] - given.summary["lowest_exciton_ev"]
    assert f"({change:+.3f}) *" in outcome.stdout
    assert f"({change:+.3f}) *" in (tmp_path / "finer" / "convergence.csv").read_text()
    assert "nothing changes much" in outcome.stdout
    again = tdagwph(*arguments)
    assert (again.stdout, "Running" in again.stderr) == (outcome.stdout, False)


def test_converge_finds_a_results_files_by_their_content(tdagwph, small_run, tmp_path):
    assert tdagwph("run", small_run / "run.toml", "-o", tmp_path / "moved.h5", "-q").exit_code == 0
    arguments = "converge", tmp_path / "moved.h5", "-o", tmp_path / "finer"
    assert "give --inputs the folder of its run file" in tdagwph(*arguments).stderr
    assert 'no "grid" that could be refined' in tdagwph(*arguments, "--inputs", small_run, "--vary", "grid").stderr
    assert "With step" in tdagwph(*arguments, "--inputs", small_run).stdout

    shutil.copy(bundled_materials()["wse2"], tmp_path / "gone.h5")
    result = wse2_run(6, 0, material=str(tmp_path / "gone.h5"))
    (tmp_path / "gone.h5").unlink()
    write_result(result, tmp_path / "moved.h5")
    assert tdagwph(*arguments, "--vary", "step").exit_code == 0
    finer = read_result(tmp_path / "finer" / "finer_step.h5")
    assert np.array_equal(finer["energies/valence"], result["energies/valence"])
