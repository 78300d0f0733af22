"""What every solver is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.absorption import Absorption
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.probe import Probe
from aiida_tdagwph.engine.pump import Pump

Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total


def silent(stage: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


def step_count(length: float, longest: float) -> int:
    """The fewest equal steps of at most `longest` that make up `length`."""
    return math.ceil(length / longest - 1e-9)


@dataclass(frozen=True, eq=False)
class Problem:
    """A pump on a System whose valence bands are full. A probe may reach beyond the output times."""

    system: System
    lowest_exciton: float  # eV, at q = 0
    pump: Pump
    start: float  # fs
    interval: float  # fs between outputs
    outputs: int
    lifetime: float  # T1, fs; infinite without damping
    amplitudes: Complexes | None  # a(0): (trajectory, q, mode); None for clamped nuclei
    tracked: Integers  # (element, 2): the electron and hole state of the elements of ρ_cv to record
    probe: Probe | None = None
    absorption: Absorption | None = None

    @property
    def times(self) -> Floats:
        """(time,), fs."""
        return self.start + self.interval * np.arange(self.outputs)

    @property
    def span(self) -> tuple[float, float]:
        """fs: the first and the last time that is simulated."""
        ends = self.start, float(self.times[-1]), *(self.probe.span if self.probe else ())
        return min(ends), max(ends)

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
    spectra: dict[str, Floats]  # by detector: (trajectory, delay, region, energy), 1/eV
    strength: Floats  # (trajectory, energy), Å²/eV: the absorption's S
    # What the solver chose and measured, each (trajectory,):
    time_step: Floats  # fs
    window: Floats  # eV; infinite for none
    rim_share: Floats
    number_drift: Floats
    aliasing: Floats

    @classmethod
    def zeros(cls, problem: Problem) -> "Dynamics":
        """The ground state at all times."""
        axes = problem.trajectories, problem.outputs
        detectors = problem.probe.detectors if problem.probe else {}
        return cls(
            np.zeros(axes + problem.system.conduction.shape),
            np.zeros(axes + problem.system.valence.shape),
            np.zeros((*axes, 3)),
            np.zeros((*axes, len(problem.tracked)), dtype=complex),
            {name: np.zeros((axes[0], *detector.shape)) for name, detector in detectors.items()},
            np.zeros((axes[0], len(problem.absorption.energies) if problem.absorption else 0)),
            np.zeros(axes[0]),
            np.full(axes[0], np.inf),
            *np.zeros((3, axes[0])),
        )


class Solver(Protocol):
    """One way to solve the equation of motion. Each solver is a module with these functions."""

    def memory(self, system: System, modes: int, numerics: Numerics) -> float:
        """The least bytes it will need beside the System's; `modes` is 0 for clamped nuclei."""

    def probe_memory(self, problem: Problem, probe: Probe, moving: bool, numerics: Numerics) -> float:
        """The least bytes that the probe adds. `problem` need not have its phonons yet."""

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
        """Propagate every trajectory."""
