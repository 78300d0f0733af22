"""The grid that holds the excitons."""

from pathlib import Path

import pytest

from aiida_tdagwph.crystal.excitons.inner_grid import stride_of
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.stored.checkpoint_folder import CheckpointFolder
from aiida_tdagwph.preparation.inputs import input_digest, read_inputs
from aiida_tdagwph.simulation import Execution, _as_begun
from tests.models import run

QUANTUM = {"material": "wse2-ab-initio", "solver": {"method": "kadanoff-baym"}}


def inputs(**tables):
    return read_inputs(parse_settings(QUANTUM | tables), Path())


@pytest.mark.slow
@pytest.mark.parametrize(("side", "inner"), [(24, 24), (48, 48), (60, 30), (72, 36)])
def test_no_inner_grid_is_coarser_than_the_excitons_need(side, inner):
    """The bright exciton is 5 meV too low on 24×24, and 0.9 meV on 30×30."""
    found = inputs(grid={"size": [side, side]})
    assert side // stride_of(side, found.inner_side) == inner
    assert found.extent.change == pytest.approx(5.0e-3 if side == 24 else 0.9e-3, abs=1e-4)


@pytest.mark.slow
def test_the_chosen_grid_keeps_a_users_own_points():
    assert inputs().sampling.grid.size == (30, 30, 1)
    path = {"labels": ["A", "B"], "points": [[0, 0], [0.125, 0]]}
    assert inputs(path=path).sampling.grid.size == (24, 24, 1)


@pytest.mark.slow
def test_a_grid_that_squeezes_the_excitons_fails_the_check():
    summary = run(**QUANTUM, grid={"size": [18, 18]}, phonons={"enabled": False}, time={"stop_fs": 0}).summary
    assert summary["inner_grid_change_ev"] == pytest.approx(0.022, abs=1e-3)
    assert summary["grid_too_coarse"]


@pytest.mark.parametrize(
    ("table", "stored"),
    [
        ({}, None),
        ({"shells": True}, None),
        ({"shells": False}, {"size": [24, 24, 1]}),
        ({"size": [24, 24]}, {"size": [24, 24, 1]}),
        ({"size": [24, 24], "shells": True}, {"size": [24, 24, 1], "shells": True}),
    ],
)
def test_stored_settings_tell_a_chosen_grid_from_a_given_one(table, stored):
    settings = parse_settings(QUANTUM | {"grid": table})
    assert settings.in_effect().get("grid") == stored
    again = parse_settings(settings.in_effect())
    assert (again.has_shells, again.chooses_grid) == (settings.has_shells, settings.chooses_grid)


def test_a_checkpoint_from_before_runs_chose_their_grids_is_finished_on_its_own(tmp_path):
    settings = parse_settings(QUANTUM)
    digest, earlier = input_digest(settings, Path()), settings.in_effect() | {"grid": {"size": [24, 24, 1]}}
    assert _as_begun(settings, digest, Execution(checkpoint=tmp_path)) is settings
    CheckpointFolder(tmp_path, earlier, digest).write_finished(0, {"time_step": 1.0})
    with pytest.warns(match="the run keeps it"):
        assert _as_begun(settings, digest, Execution(checkpoint=tmp_path)).in_effect() == earlier
