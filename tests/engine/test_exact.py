"""Every solver against answers integrated independently to 1e-10."""

import array_api_strict
import h5py
import numpy as np
import pytest

from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.problem import Numerics, silent
from aiida_tdagwph.formats.run_file import parse_settings
from aiida_tdagwph.preparation import pose_problem
from aiida_tdagwph.simulation import SOLVERS
from tests.models import DATA, exact_tables, run

CASES = [("reference", case) for case in ("weak", "weak_damped", "strong", "strong_damped")]
CASES += [("weak-pump", "weak"), ("weak-pump", "weak_damped")]


def errors(case, method, accuracy):
    folder = DATA / "exact" / case
    result = run(folder, **exact_tables(case, solver={"method": method, "accuracy": accuracy}))
    with h5py.File(folder / "expected.h5") as file:
        expected = {name: file[name][()] for name in ("time", "electrons", "holes", "polarization")}
    assert all(result[name].shape == values.shape for name, values in expected.items())
    return [np.abs(result[name] - values).max() / np.abs(values).max() for name, values in expected.items()]


@pytest.mark.parametrize(("method", "case"), CASES)
def test_tight_accuracy(method, case):
    assert max(errors(case, method, "tight")) < 1e-4


@pytest.mark.parametrize("method", SOLVERS)
def test_default_accuracy(method):
    assert max(errors("weak_damped", method, "default")) < 0.02


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("method", SOLVERS)
def test_solvers_need_only_the_array_api_and_stay_on_their_device(method, double):
    tables = exact_tables("weak", pump={"duration_fs": 6.0}, time={"stop_fs": 6.0, "output_every_fs": 3.0})
    tables["phonons"] = {"trajectories": 2 if double or method == "reference" else 4}
    solver, numerics = SOLVERS[method], Numerics(time_step=0.1, window=0.25 if method == "weak-pump" else None)
    problem, _ = pose_problem(parse_settings(tables), DATA / "exact" / "weak", solver, numerics)
    strict = Backend(array_api_strict, array_api_strict.Device("device1"), double)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_tdagwph.engine.accuracy.RIM_LIMIT", 1.0)
        ours, theirs = (solver.solve(problem, numerics, backend, silent) for backend in (Backend(), strict))
    assert ours.electrons.max() > 0
    for name in ("electrons", "holes", "polarization"):
        reference = getattr(ours, name)
        assert np.abs(getattr(theirs, name) - reference).max() < (1e-10 if double else 1e-3) * np.abs(reference).max()
