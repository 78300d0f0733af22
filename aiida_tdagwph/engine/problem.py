"""What every solver is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.pump import Pump

Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total


def silent(stage: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A pump on a System whose valence bands are full at the first time."""

    system: System
    lowest_exciton: float  # eV, at q = 0
    pump: Pump
    start: float  # fs
    interval: float  # fs between outputs
    outputs: int
    lifetime: float  # T1, fs; infinite without damping
    amplitudes: Complexes | None  # a(0): (trajectory, q, mode); None for clamped nuclei
    tracked: Integers  # (element, 2): the electron and hole state of the elements of ρ_cv to record

    @property
    def times(self) -> Floats:
        """(time,), fs."""
        return self.start + self.interval * np.arange(self.outputs)

    @property
    def trajectories(self) -> int:
        return 1 if self.amplitudes is None else len(self.amplitudes)


@dataclass(frozen=True)
class Numerics:
    """How a solver should work. It chooses what is None."""

    tight: bool = False
    time_step: float | None = None  # fs; the largest allowed
    window: float | None = None  # eV

    def double(self, moving: bool) -> bool:
        """Whether to work in double precision. Clamped nuclei cost so little that they always do."""
        return self.tight or not moving


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The observables at the output times. Solvers fill the arrays as they go."""

    electrons: Floats  # (trajectory, time, k, c)
    holes: Floats  # (trajectory, time, k, v)
    polarization: Floats  # (trajectory, time, 3), e Å per cell
    coherences: Complexes  # (trajectory, time, tracked element)
    numerics: dict[str, float]  # what the solver chose and measured

    @classmethod
    def zeros(cls, problem: Problem) -> "Dynamics":
        """The ground state at all times."""
        axes = problem.trajectories, problem.outputs
        return cls(
            np.zeros(axes + problem.system.conduction.shape),
            np.zeros(axes + problem.system.valence.shape),
            np.zeros((*axes, 3)),
            np.zeros((*axes, len(problem.tracked)), dtype=complex),
            {},
        )


class Solver(Protocol):
    """One way to solve the equation of motion. Each solver is a module with these two functions."""

    def memory(self, system: System, modes: int, numerics: Numerics) -> float:
        """The least bytes it will need beside the System's; `modes` is 0 for clamped nuclei."""

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
        """Propagate every trajectory."""
