import pytest

from aiida_tdagwph.engine.solvers.kadanoff_baym import solver


@pytest.fixture
def prepared(monkeypatch):
    """The `Propagation` of each run that the test makes."""
    runs, prepare = [], solver.prepare
    monkeypatch.setattr(solver, "prepare", lambda *arguments: (runs.append(prepare(*arguments)), runs[-1])[1])
    return runs
