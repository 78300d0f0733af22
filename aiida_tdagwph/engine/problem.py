"""What every solver is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.observables.absorption import Absorption
from aiida_tdagwph.engine.observables.probe import Probe
from aiida_tdagwph.engine.terms.pump import Pump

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
    dephasing: float  # T2, fs; at most 2 T1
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
    trace_error: Floats
    purity_error: Floats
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
            *np.zeros((5, axes[0])),
        )

    def _arrays(self) -> dict[str, Any]:
        arrays = {own.name: getattr(self, own.name) for own in fields(self) if own.name != "spectra"}
        return arrays | {f"spectra/{name}": values for name, values in self.spectra.items()}

    def of(self, trajectory: int) -> dict[str, Any]:
        """All that is known of one trajectory, by name."""
        return {name: values[trajectory] for name, values in self._arrays().items()}

    def set(self, trajectory: int, own: dict[str, Any]) -> None:
        """Take over what `of` gave."""
        for name, values in self._arrays().items():
            values[trajectory] = own[name]

    def clear(self, trajectory: int) -> None:
        """Forget an attempt."""
        for name, values in self._arrays().items():
            values[trajectory] = np.inf if name == "window" else 0
