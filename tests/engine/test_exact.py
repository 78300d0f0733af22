"""Every solver against answers integrated independently to 1e-10."""

import array_api_strict
import h5py
import pytest

from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.problem import Numerics, silent
from aiida_tdagwph.formats.run_file import parse_settings
from aiida_tdagwph.preparation.problem import pose_problem
from aiida_tdagwph.simulation import SOLVERS
from tests.models import DATA, exact_probe, exact_tables, relative_error, run

CASES = [("reference", case) for case in ("weak", "weak_damped", "strong", "strong_damped")]
CASES += [("weak-pump", "weak"), ("weak-pump", "weak_damped")]


def errors(case, method, accuracy):
    """Of every dataset of the exact answer, photoemission included where it has that."""
    folder, probe = DATA / "exact" / case, exact_probe(case)
    tables = exact_tables(case, solver={"method": method, "accuracy": accuracy})
    result = run(folder, **tables, probe=probe and probe | {"clamped_reference": False})
    names = ["time", "electrons", "holes", "polarization"]
    names += [f"arpes/{name}" for name in ("time", "energy", "conduction", "valence") if probe]
    with h5py.File(folder / "expected.h5") as file:
        return {name: relative_error(result[name], file[name][()]) for name in names}


@pytest.mark.parametrize(("method", "case"), CASES)
def test_tight_accuracy(method, case):
    for name, error in errors(case, method, "tight").items():
        assert error < (3e-4 if name.startswith("arpes") else 1e-4), name


@pytest.mark.parametrize("method", SOLVERS)
def test_default_accuracy(method):
    assert max(errors("weak_damped", method, "default").values()) < 0.02


def test_default_accuracy_of_the_weak_pump_suffices_for_its_photoemission():
    assert max(errors("weak", "weak-pump", "default").values()) < 1e-3


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("method", SOLVERS)
def test_solvers_need_only_the_array_api_and_stay_on_their_device(method, double):
    tables = exact_tables("weak", pump={"duration_fs": 6.0}, time={"stop_fs": 6.0, "output_every_fs": 3.0})
    tables |= {"phonons": {"trajectories": 2}, "probe": {"fwhm_fs": 2, "times_fs": [3], "energy_step_ev": 0.1}}
    tables["absorption"] = {"fwhm_ev": 0.5} if method == "weak-pump" else None
    solver, numerics = SOLVERS[method], Numerics(time_step=0.1, window=0.25 if method == "weak-pump" else None)
    problem, _ = pose_problem(parse_settings(tables), DATA / "exact" / "weak", solver, numerics)
    strict = Backend(array_api_strict, array_api_strict.Device("device1"), double)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_tdagwph.engine.accuracy.RIM_LIMIT", 1.0)
        ours, theirs = (solver.solve(problem, numerics, backend, silent) for backend in (Backend(), strict))
    arrays = [
        [own.electrons, own.holes, own.polarization, *own.spectra.values(), *[own.strength] * (method == "weak-pump")]
        for own in (ours, theirs)
    ]
    for reference, on_device in zip(*arrays, strict=True):
        assert relative_error(on_device, reference) < (1e-8 if double else 1e-3)
