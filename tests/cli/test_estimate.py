"""Predicted memory against what is allocated. The time is compared in the benchmark."""

import re
import tracemalloc
from pathlib import Path

import pytest

from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.inputs import read_inputs
from aiida_tdagwph.preparation.plan import PYTHON, Allocation, Forecast
from aiida_tdagwph.preparation.posed import pose, pose_run, stand_in_grid
from tests.models import run


def write(tmp_path, size, text=""):
    (tmp_path / "run.toml").write_text(
        f'material = "wse2"\n[grid]\nsize = [{size}, {size}]\n[solver]\ndevice = "cpu"\n{text}'
    )
    return tmp_path / "run.toml"


def gigabytes(done):
    assert done.exit_code == 0, done.stderr
    return float(re.search(r"Memory +([\d.]+) GB", done.stdout)[1])


def test_the_predicted_memory_covers_a_run_and_not_much_more():
    tables = {"material": "wse2", "grid": {"size": [18, 18]}, "time": {"stop_fs": 0}, "pump": {"duration_fs": 40}}
    settings = parse_settings(tables)
    needs = Forecast(pose_run(settings, Path())).needs(1)
    tracemalloc.start()
    run(**tables)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.4 < peak / (needs.host + needs.device - PYTHON / 2) < 1


@pytest.mark.slow
def test_a_run_that_cannot_fit_is_told_what_would_and_that_does(tdagwph, tmp_path):
    refusal = tdagwph("run", write(tmp_path, 96), "-o", tmp_path / "result.h5", "--memory-gb", 8)
    assert refusal.exit_code == 3
    assert "GB of memory, and there are 8.0 GB" in refusal.stderr
    side = int(re.search(r"It would fit with a (\d+)×", refusal.stderr)[1])
    assert 3 < gigabytes(tdagwph("estimate", write(tmp_path, side), "--memory-gb", 8)) <= 8
    assert tdagwph("estimate", write(tmp_path, side + 6), "--memory-gb", 8).exit_code == 3


@pytest.mark.parametrize("solver", ['method = "reference"', 'accuracy = "tight"'])
def test_a_costly_solver_is_pointed_to_the_fast_one(tdagwph, tmp_path, solver):
    refusal = tdagwph("run", write(tmp_path, 24, solver), "-o", tmp_path / "result.h5", "--memory-gb", 4)
    assert (refusal.exit_code, "the weak-pump solver at default accuracy" in refusal.stderr) == (3, True)


def test_a_trajectory_too_large_for_one_gpu_gets_as_few_as_it_needs():
    settings = parse_settings({"material": "wse2", "grid": {"size": [72, 72]}, "phonons": {"trajectories": 100}})
    inputs = read_inputs(settings, Path())
    forecast = Forecast(pose(inputs, stand_in_grid(inputs)))
    teams = forecast.teams(Allocation(ranks=24, host=1e12, device=20e9))
    assert sum(teams) == 24
    assert forecast.needs(min(teams), gpu=True).device < 20e9 < forecast.needs(24 // (len(teams) + 1), gpu=True).device
    assert forecast.teams(Allocation(ranks=24, host=1e12, device=1e12)) == [1] * 24
