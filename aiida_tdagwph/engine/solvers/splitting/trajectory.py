"""One trajectory of a fast solver, and how it can fail."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.corner import Corner
from aiida_tdagwph.engine.solvers.splitting.phonons.nodes import KickRule
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.phonons.step import PhononPropagator
from aiida_tdagwph.engine.solvers.splitting.static import ExcitonStep
from aiida_tdagwph.methods.approximations import RIM


@dataclass(frozen=True, eq=False)
class Handover:
    """What a trajectory goes on from. All that it has recorded until then stays."""

    window: Window
    output: int
    pairs: Complexes  # P at that output time
    extremes: Floats | None  # those of the spectrometer

    def widened(self, window: Window) -> Complexes:
        """P in a window that holds this one."""
        pairs = np.zeros(window.shape, dtype=self.pairs.dtype)
        rows = np.searchsorted(window.electrons, self.window.electrons)
        pairs[np.ix_(rows, np.searchsorted(window.holes, self.window.holes))] = self.pairs
        return pairs


class TooNarrow(Exception):
    """The carriers of a trajectory have reached the rim of its window. Without a `handover` it starts again."""

    def __init__(self, handover: Handover | None) -> None:
        self.handover = handover


class TooCoarse(Exception):
    """A trajectory's step is too long for its nonlinear terms."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One trajectory, with its window, its step and its potentials."""

    problem: Problem
    numerics: Numerics
    window: Window
    scales: accuracy.EnergyScales
    excitons: ExcitonStep
    potentials: dict[Manifold, WindowPotential]  # empty for clamped nuclei
    dynamics: Dynamics
    index: int  # along the first axis of `dynamics`
    refinements: int  # how often the step has been halved
    backend: Backend
    handover: Handover | None = None  # from a narrower window
    corner: Corner | None = None
    commutator: bool = False  # that of `KickRule`

    @property
    def step(self) -> float:
        """fs."""
        return self.excitons.step

    def kicks(self, origin: float, indices: Sequence[int] = ()) -> dict[Manifold, PhononPropagator]:
        """Those of each manifold, numbered from the time `origin`, for this trajectory or a batch of thermal ones."""
        if (amplitudes := self.problem.amplitudes) is None:
            return {}
        batch = amplitudes[list(indices or [self.index])]
        rule = KickRule(self.step, self.excitons.weight, self.commutator)
        return {
            manifold: PhononPropagator(
                potential, batch, origin, rule, self.corner.low[manifold] if self.corner else None
            )
            for manifold, potential in self.potentials.items()
        }

    def check_rim(self, hand_over: Callable[[], Handover | None] = lambda: None) -> None:
        """Give up a window that was the solver's own choice, if it is too narrow."""
        if not self.numerics.fixed_window and self.dynamics.rim_share[self.index] > RIM.budget:
            raise TooNarrow(hand_over())
