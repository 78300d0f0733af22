"""What the trajectories of the two fast solvers share, and the rules that give each its window and its step.

No rule looks at another trajectory. One whose carriers reach the window's rim starts again with a wider window,
and one that loses electrons with a shorter step.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.cost.counts import Blocks, Cost
from aiida_tdagwph.engine.cost.survey import Survey
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control, Motion
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.exciton_blocks import Slot, own_orbits, padded, stack_blocks
from aiida_tdagwph.engine.solvers.splitting.exciton_step import ExcitonStep
from aiida_tdagwph.engine.solvers.splitting.phonon_step import Disorder, Kicks
from aiida_tdagwph.engine.solvers.splitting.vertical import vertical_excitons
from aiida_tdagwph.engine.solvers.splitting.window import Window, choose_window
from aiida_tdagwph.engine.terms.phonons import PhononPotential
from aiida_tdagwph.memory import require_memory


class TooNarrow(Exception):
    """The carriers of a trajectory have reached the rim of its window."""


class TooCoarse(Exception):
    """A trajectory's step is too long for its nonlinear terms."""


@dataclass(frozen=True, eq=False)
class Stage:
    """All that one trajectory moves in."""

    problem: Problem
    numerics: Numerics
    window: Window
    outline: accuracy.Outline
    excitons: ExcitonStep
    disorder: dict[Manifold, Disorder]  # empty for clamped nuclei
    dynamics: Dynamics
    trajectory: int
    refinements: int  # how often the step has been halved
    backend: Backend

    @property
    def step(self) -> float:
        """fs."""
        return self.excitons.step

    def kicks(self, origin: float) -> dict[Manifold, Kicks]:
        """Those of each manifold, numbered from the time `origin`."""
        return {
            manifold: Kicks(own, origin, self.step, self.excitons.weight) for manifold, own in self.disorder.items()
        }

    def check_rim(self) -> None:
        """Give up a window that was the solver's own choice, if it is too narrow."""
        if self.numerics.window is None and self.dynamics.rim_share[self.trajectory] > accuracy.RIM_LIMIT:
            raise TooNarrow


class Method(Protocol):
    """What the two fast solvers do differently."""

    def step(self, problem: Problem, numerics: Numerics, own: accuracy.Outline, refinements: int) -> float:
        """fs."""

    def motions(self, stage: Stage) -> Sequence[Callable[[], Motion]]:
        """What a trajectory consists of."""

    def cost(self, problem: Problem, numerics: Numerics, survey: Survey, double: bool) -> Cost:
        """As for a `Solver`."""


def propagate(method: Method, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
    """Run this team's trajectories, those with the narrowest window first."""
    attempts = {n: control.attempt(n) for n in control.waiting}
    while control.waiting:
        widenings = min(attempts[n][0] for n in control.waiting)
        shared = _Shared(method, problem, numerics, widenings, backend, control)
        while own := [n for n in control.waiting if attempts[n][0] == widenings]:
            trajectory = min(own, key=attempts.__getitem__)
            refinements = attempts[trajectory][1]
            try:
                control.drive(
                    trajectory, method.motions(shared.stage(method, trajectory, refinements)), attempts[trajectory]
                )
            except TooNarrow:
                attempts[trajectory] = widenings + 1, refinements
            except TooCoarse:
                attempts[trajectory] = widenings, refinements + 1
        del shared  # before the next window's propagators are built


class _Shared:
    """A window with its couplings, and the static propagators of the step that was used last."""

    def __init__(
        self, method: Method, problem: Problem, numerics: Numerics, widenings: int, backend: Backend, control: Control
    ) -> None:
        self._numerics, self._backend, self._control = numerics, backend, control
        given, moving = problem.system, problem.amplitudes is not None
        self._operations = find_operations(given) if moving and not numerics.tight else []
        system = with_symmetric_bands(given, self._operations)
        self._problem = replace(problem, system=system)
        self._offsets = {manifold: given.levels(manifold) - system.levels(manifold) for manifold in MANIFOLDS}
        self._window = choose_window(
            system, accuracy.window_width(problem, numerics) * accuracy.WIDENING**widenings, moving
        )
        self._orbits = own_orbits(system, self._window, self._operations, backend)
        self._check_memory(method)
        self._vertical = vertical_excitons(system, self._window)
        self._slots: list[Slot] = stack_blocks(system, self._window, self._orbits, backend, control.progress)
        top = max(backend.team.collect(max((slot.top for slot in self._slots), default=0.0)))
        coherence = accuracy.peak_coherence(problem, self._vertical)
        self._outline = replace(accuracy.outline(problem, self._window, top), coherence=coherence)
        self._excitons: ExcitonStep | None = None
        self._potentials: dict[Manifold, PhononPotential] = {}

    def _check_memory(self, method: Method) -> None:
        """The window may be wider than was foreseen, or have less symmetry."""
        problem, backend, window = self._problem, self._backend, self._window
        others = Survey(accuracy.outline(problem, window, problem.system.gap), Blocks(0, 0, 0, 0), np.zeros((1, 1)))
        with warnings.catch_warnings(action="ignore"):
            numbers = method.cost(problem, self._numerics, others, backend.double).memory.per_rank(backend.team.size)
        numbers += sum(padded(orbit) ** 2 for orbit in self._orbits)
        task, advice = f"a window of {window.width:.2f} eV", "; use a coarser grid, fewer bands or more ranks"
        require_memory(backend.itemsize * numbers, task, advice, backend.own_memory)

    def stage(self, method: Method, trajectory: int, refinements: int) -> Stage:
        problem, numerics, window, backend = self._problem, self._numerics, self._window, self._backend
        disorder = {}
        for manifold in MANIFOLDS if problem.amplitudes is not None else ():
            assert problem.amplitudes is not None
            system, kept, amplitudes = problem.system, window.kept(manifold), problem.amplitudes[trajectory]
            if manifold not in self._potentials:
                self._potentials[manifold] = PhononPotential(system, manifold, kept, backend)
            potential, offsets = self._potentials[manifold], self._offsets[manifold]
            disorder[manifold] = Disorder(system, manifold, potential, amplitudes, offsets, backend)
        own = replace(self._outline, disorder=max((part.size for part in disorder.values()), default=0.0))
        step = method.step(problem, numerics, own, refinements)
        weight = round(1 / (1 + sum(part.outside for part in disorder.values())), 5)
        dynamics = self._control.dynamics
        dynamics.clear(trajectory)
        dynamics.time_step[trajectory], dynamics.window[trajectory] = step, window.width
        return Stage(
            problem,
            numerics,
            window,
            own,
            self._static(step, weight),
            disorder,
            dynamics,
            trajectory,
            refinements,
            backend,
        )

    def _static(self, step: float, weight: float) -> ExcitonStep:
        if self._excitons is None or (self._excitons.step, self._excitons.weight) != (step, weight):
            self._excitons, problem, backend, progress = None, self._problem, self._backend, self._control.progress
            # The propagators overwrite the Hamiltonians, so a second step needs those built again.
            slots, self._slots = self._slots, []
            slots = slots or stack_blocks(problem.system, self._window, self._orbits, backend, progress)
            self._excitons = ExcitonStep(problem, self._window, slots, self._vertical, step, weight, backend, progress)
        return self._excitons
