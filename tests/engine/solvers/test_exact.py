"""Every solver against answers integrated independently to 1e-10."""

import h5py
import pytest

from aiida_tdagwph.methods.solvers import SOLVERS
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import exact_probe, exact_tables, relative_error, run

NAMES = sorted(folder.name for folder in (ANSWERS / "exact").iterdir())
CASES = [("full", case) for case in NAMES]
CASES += [("weak-pump", case) for case in NAMES if exact_tables(case)["solver"]["method"] == "weak-pump"]
CASES += [
    ("reference", "weak_damped"),
    ("reference", "strong_damped"),
]
CASES += [pytest.param("reference", case, marks=pytest.mark.slow) for case in ("weak", "strong")]


def errors(case, method, accuracy):
    """Of every dataset of the exact answer, photoemission included where it has that."""
    folder, probe = ANSWERS / "exact" / case, exact_probe(case)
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


@pytest.mark.parametrize("method", [name for name in SOLVERS if SOLVERS[name].trajectories])
def test_default_accuracy(method):
    assert max(errors("weak_damped", method, "default").values()) < 0.02


def test_default_accuracy_of_a_strong_pump():
    assert max(errors("strong", "full", "default").values()) < 0.01


def test_default_accuracy_of_the_weak_pump_suffices_for_its_photoemission():
    assert max(errors("weak", "weak-pump", "default").values()) < 1e-3
