"""The form and the results, driven through their widgets."""

import json

import numpy as np
import pytest

from aiida_tdagwph.app.experiment_step import ExperimentStep
from aiida_tdagwph.app.material_step import MaterialStep
from aiida_tdagwph.app.theory_step import TheoryStep
from aiida_tdagwph.app.viewer.exciton_charts import PANELS, exciton_figure
from tests.models import wse2_run


@pytest.fixture
def step():
    return ExperimentStep(TheoryStep(MaterialStep()))


def fill(step, values):
    for key, text in values.items():
        step.fields[key].box.value = text


def test_the_form_offers_each_solver_only_what_it_takes(step):
    def visible():
        keys = "phonons.trajectories", "phonons.seed", "phonons.statistics", "solver.memory_fs"
        return [step.fields[key].layout.display != "none" for key in keys]

    fill(step, {"grid.size": "6", "phonons.trajectories": "4", "solver.method": "kadanoff-baym"})
    step.luminescence.value = True
    settings = step.read()[1]
    assert visible() == [False, False, True, True]
    assert (settings.quantum, settings.phonons.trajectories, settings.luminescence is None) == (True, 1, False)
    fill(step, {"phonons.statistics": "quantum", "solver.method": None})
    settings = step.read()[1]
    assert visible() == [True, True, False, False]
    assert (settings.quantum, settings.phonons.trajectories, settings.luminescence is None) == (False, 4, True)


def test_the_cooling_and_the_light_are_drawn_where_a_run_has_them(ensemble):
    result = wse2_run(6, 80, solver={"method": "kadanoff-baym"}, luminescence={"fwhm_fs": 30})
    figure = exciton_figure([(1, result), (2, ensemble)])
    assert [note.text for note in figure.layout.annotations] == [panel.title for panel in PANELS]
    traces = {trace.name: trace for trace in figure.data}
    assert np.array_equal(traces["excitons, run 1"].y, result["derived/exciton_temperature"], equal_nan=True)
    assert traces["absorbance, run 2"].y == pytest.approx(100 * ensemble.mean("absorption/absorbance"))
    assert len(json.loads(figure.to_json())["data"]) == 10
