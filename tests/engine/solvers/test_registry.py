"""A solver is a package, its capabilities and a line in the registry."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.api import InputError, merge_results
from aiida_tdagwph.datasets import Quantity
from aiida_tdagwph.engine.cost.counts import StateCounts, Workload
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.registry import ENGINES
from aiida_tdagwph.engine.solvers.weak_pump.clamped import solve_clamped
from aiida_tdagwph.methods.solvers import SOLVERS, is_linear
from tests.models import wse2_run


class Thermometer(Solver):
    """It has no trajectories. It ignores the phonons, and notes their temperature."""

    def cost(self, problem, numerics, points, double):
        return Workload([], StateCounts(points, 2 * points, 2 * points), problem.outputs)

    def solve(self, problem, numerics, backend, control):
        assert (problem.moving, problem.amplitudes, backend.double) == (True, None, True)
        solve_clamped(problem, numerics, backend, control.dynamics, control.progress)
        control.dynamics.extras["temperature"] = np.array([problem.temperature])
        control.drive(0, [])

    def check(self, problem, dynamics):
        restored = Dynamics.zeros(problem)
        restored.set(0, dynamics.of(0))
        assert restored.extras == dynamics.extras

    def datasets(self, problem, dynamics):
        return {"temperature": Quantity(dynamics.extras["temperature"], ("trajectory",), "K")}


@pytest.fixture
def added(monkeypatch):
    step = tuple(entry for entry in SOLVERS["weak-pump"].approximations if entry.name == "step")
    supports = replace(SOLVERS["weak-pump"], approximations=step, records=(), trajectories=False, ranks=False)
    monkeypatch.setitem(SOLVERS, "thermometer", supports)
    monkeypatch.setitem(ENGINES, "thermometer", Thermometer())
    return {"method": "Thermometer"}


def test_an_added_solver_runs_and_gives_its_datasets(added):
    result = wse2_run(6, 40, solver=added, phonons={"temperature_k": 77})
    assert (result.summary["solver"], result["temperature"].tolist()) == ("thermometer", [77])
    assert [name for name in result.quantities if name.startswith("numerics/")] == ["numerics/time_step"]
    assert is_linear("thermometer")
    with pytest.raises(InputError, match="has no trajectories"):
        merge_results([result, result])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"phonons": {"trajectories": 4}}, "has no trajectories"),
        ({"phonons": {"amplitudes": "a.h5"}}, "has no trajectories"),
        ({"damping": {"dephasing_fs": 20}}, 'method = "full"'),
        ({"solver": {"method": "thermometer", "window_ev": 1}}, "window_ev"),
        ({"solver": {"method": "other"}}, "or 'thermometer'"),
    ],
)
def test_what_it_does_not_support_is_refused(added, tables, message):
    with pytest.raises(InputError, match=message):
        wse2_run(6, 40, **{"solver": added} | tables)


def test_checking_settings_loads_no_solver():
    code = (
        "import sys; from aiida_tdagwph.settings.schema import SOLVERS, Settings\n"
        "for name in SOLVERS: Settings(material='wse2', solver={'method': name})\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "aiida_tdagwph.methods.solvers" in loaded
    assert [name for name in loaded if name.startswith(("aiida_tdagwph.engine", "scipy"))] == []
