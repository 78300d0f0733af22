"""Small runs whose answers are known: exactly, from the reference solver, or from the CPU in double precision."""

import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.methods.solvers import REFERENCE, SOLVERS
from aiida_tdagwph.result import Result

ANSWERS = Path(__file__).parent
TOLERANCE = {"default": 2e-2, "tight": 1e-3}  # of each dataset's peak
FOCK_SPACE = {"cold": 0.02, "warm": 0.04}  # what the crossed phonon lines, which Fan-Migdal lacks, are allowed
DATASETS = "electrons", "holes", "polarization", "arpes/conduction", "arpes/valence"
SAME_STEPS = {"time_step_fs": 0.5, "memory_fs": 100}  # at either accuracy

Tables: TypeAlias = dict[str, Any]
Datasets: TypeAlias = dict[str, Floats]


@dataclass(frozen=True)
class Check:
    """A run, and what it must give."""

    title: str
    tables: Tables
    expected: Callable[[], Datasets]
    limit: float  # of each dataset's peak
    folder: Path = Path()
    since: float | None = None  # fs: from when on the datasets, which all run over time, are compared

    def error(self, result: Result) -> float:
        times = (...,) if self.since is None else (slice(None), result["time"] >= self.since)
        return largest_error(
            {name: result[name][times] for name in DATASETS if name in result.quantities},
            {name: values[times] for name, values in self.expected().items()},
        )


def datasets_of(result: Result) -> Datasets:
    """Those that are compared."""
    return {name: result[name] for name in DATASETS if name in result.quantities}


def largest_error(found: Datasets, expected: Datasets) -> float:
    """Over each dataset's peak. It is NaN if any number is."""
    return float(
        np.max([np.abs(found[name] - values).max() / np.abs(values).max() for name, values in expected.items()])
    )


def all_checks(on_cpu: Callable[[Tables], Result]) -> list[Check]:
    """`on_cpu` gives the answers that no file holds."""
    return [*_exact(), *_wse2(on_cpu)]


def _stored(folder: Path) -> Datasets:
    with h5py.File(folder / "expected.h5") as file:
        return {name: file[name][()] for name in DATASETS if name in file}


def _exact() -> Iterator[Check]:
    for method, solver in SOLVERS.items():
        for name, accuracy in solver.exact_cases:
            folder = ANSWERS / ("exact" if solver.trajectories else "quantum") / name
            tables = tomllib.loads((folder / "run.toml").read_text()) | {
                "solver": {"method": method, "accuracy": accuracy}
            }
            tables |= {"probe": tables["probe"] | {"clamped_reference": False}} if "probe" in tables else {}
            # The pump of the answers in Fock space has only its rotating half.
            limit, since = (TOLERANCE[accuracy], None) if solver.trajectories else (FOCK_SPACE[name], 25.0)
            yield Check(f"exact {name}, {accuracy}", tables, partial(_stored, folder), limit, folder, since)


def _small(field: float, moving: bool, **solver: Any) -> Tables:
    """WSe2 on a grid that the reference solver does in seconds."""
    return {
        "material": "wse2",
        "grid": {"size": [3, 3]},
        "valleys": {"enabled": False},
        "phonons": {"enabled": moving},
        "pump": {"duration_fs": 10, "field_v_per_angstrom": field, "polarization": "sigma+"},
        "damping": {"lifetime_fs": 100},
        "time": {"stop_fs": 8, "output_every_fs": 2},
        "probe": {"fwhm_fs": 3, "times_fs": [1], "energy_step_ev": 0.05, "clamped_reference": False},
        "solver": solver,
    }


def _wse2(on_cpu: Callable[[Tables], Result]) -> Iterator[Check]:
    """A solver without trajectories has no counterpart in the reference solver, and meets its tight self."""

    @cache
    def expected(field: float, moving: bool, method: str) -> Datasets:
        keys = {"time_step_fs": 0.04} if method == REFERENCE else SAME_STEPS | {"accuracy": "tight"}
        return datasets_of(on_cpu(_small(field, moving, method=method, **keys)))

    for method, solver in SOLVERS.items():
        for case in solver.selftest:
            alone = case.moving and not solver.trajectories
            tables = _small(
                case.field, case.moving, method=method, accuracy=case.accuracy, **SAME_STEPS if alone else {}
            )
            title = f"WSe2 at {case.field:g} V/Å, {case.accuracy}" + ", clamped" * (not case.moving)
            answer = partial(expected, case.field, case.moving, method if alone else REFERENCE)
            yield Check(title, tables, answer, TOLERANCE["tight" if alone else case.accuracy])
