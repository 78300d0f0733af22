"""What the trajectories of the two fast solvers share, and the rules that give each its window and its step.

No rule looks at another trajectory. One whose carriers reach the window's rim goes on in a wider window, or starts
again in it. One that loses electrons starts again with a shorter step.
"""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.cost.counts import Workload
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Batch, Control, Integrator
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.checks import check_conservation
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.cost import Blocks, ProblemSize, problem_size
from aiida_tdagwph.engine.solvers.splitting.exciton_blocks import Slot, padded, rank_orbits, stack_blocks
from aiida_tdagwph.engine.solvers.splitting.exciton_step import ExcitonStep
from aiida_tdagwph.engine.solvers.splitting.phonon_step import PhononPropagator
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import WindowCoupling
from aiida_tdagwph.engine.solvers.splitting.phonons.fields import RealFields
from aiida_tdagwph.engine.solvers.splitting.phonons.kramers import find_kramers
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.vertical import vertical_excitons
from aiida_tdagwph.engine.solvers.splitting.window import Window, choose_window
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.memory import require_memory


@dataclass(frozen=True, eq=False)
class Handover:
    """What a trajectory goes on from. All that it has recorded until then stays."""

    window: Window
    output: int
    pairs: Complexes  # P at that output time
    extremes: Floats | None  # those of the spectrometer

    def widened(self, window: Window) -> Complexes:
        """P in a window that holds this one."""
        pairs, rows = (
            np.zeros(window.shape, dtype=self.pairs.dtype),
            np.searchsorted(window.electrons, self.window.electrons),
        )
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

    @property
    def step(self) -> float:
        """fs."""
        return self.excitons.step

    def kicks(self, origin: float, indices: Sequence[int] = ()) -> dict[Manifold, PhononPropagator]:
        """Those of each manifold, numbered from the time `origin`, for this trajectory or a batch of thermal ones."""
        if (amplitudes := self.problem.amplitudes) is None:
            return {}
        return {
            manifold: PhononPropagator(
                potential, amplitudes[list(indices or [self.index])], origin, self.step, self.excitons.weight
            )
            for manifold, potential in self.potentials.items()
        }

    def check_rim(self, hand_over: Callable[[], Handover | None] = lambda: None) -> None:
        """Give up a window that was the solver's own choice, if it is too narrow."""
        if not self.numerics.fixed_window and self.dynamics.rim_share[self.index] > accuracy.RIM_LIMIT:
            raise TooNarrow(hand_over())


class SplittingSolver(Solver):
    """A solver that alternates between the static part and the phonons, in a window."""

    threaded = False  # whether its steps share their work among the backend's threads, or leave that to BLAS

    @abstractmethod
    def step(self, problem: Problem, numerics: Numerics, scales: accuracy.EnergyScales, refinements: int) -> float:
        """fs."""

    @abstractmethod
    def integrators(self, trajectory: Trajectory) -> Sequence[Callable[[], Integrator]]:
        """What a trajectory consists of."""

    @abstractmethod
    def workload(self, problem: Problem, numerics: Numerics, sizes: ProblemSize, double: bool) -> Workload:
        """The `cost`, from the sizes."""

    def batch(self, trajectories: list[Trajectory]) -> Batch:
        """Several in step with each other. Only a solver whose `Workload` has `batched` memory is asked."""
        raise NotImplementedError

    def window(self, problem: Problem, tight: bool, points: int) -> float:
        return accuracy.window_width(problem, tight, points)

    def cost(self, problem: Problem, numerics: Numerics, points: int, double: bool, timed: bool) -> Workload:
        return self.workload(problem, numerics, problem_size(problem, numerics, points, timed), double)

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        """Run this team's trajectories, those with the narrowest window first."""
        attempts = {n: control.attempt(n) for n in control.waiting}
        resuming = {n for n in control.waiting if numerics.batch > 1 and control.has_begun(n)}
        handovers: dict[int, Handover] = {}
        while control.waiting:
            widenings = min(attempts[n][0] for n in control.waiting)
            shared = _Shared(self, problem, numerics, widenings, backend, control)
            while due := [n for n in control.waiting if attempts[n][0] == widenings]:
                first = min(due, key=attempts.__getitem__)
                attempt, alone = attempts[first], resuming | handovers.keys()
                fresh = [n for n in due if attempts[n] == attempt and n not in alone]
                indices = [first] if first in alone else fresh[: numerics.batch]
                trajectories = [shared.trajectory(self, n, attempt[1], handovers.pop(n, None)) for n in indices]
                with backend.threaded() if self.threaded else nullcontext():
                    failures = self._drive(trajectories, attempt, control)
                for index, failure in failures.items():
                    narrow = isinstance(failure, TooNarrow)
                    attempts[index] = attempt[0] + narrow, attempt[1] + (not narrow)
                    if isinstance(failure, TooNarrow) and failure.handover is not None:
                        handovers[index] = failure.handover
                del trajectories  # before the next propagators are built
            del shared  # before the next window's propagators are built

    def _drive(
        self, trajectories: list[Trajectory], attempt: tuple[int, ...], control: Control
    ) -> dict[int, Exception]:
        """Why each that did not finish must be tried again. Their tracebacks would keep their arrays alive."""
        if len(trajectories) > 1:
            failures = control.drive_batch(self.batch(trajectories), attempt)
            return {index: failure.with_traceback(None) for index, failure in failures.items()}
        try:
            control.drive(trajectories[0].index, self.integrators(trajectories[0]), attempt)
        except (TooNarrow, TooCoarse) as failure:
            return {trajectories[0].index: failure.with_traceback(None)}
        return {}

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        check_conservation(problem, dynamics)
        accuracy.check_window(problem, dynamics)


class _Shared:
    """A window with its couplings, and the static propagators of the step that was used last."""

    def __init__(
        self,
        solver: SplittingSolver,
        problem: Problem,
        numerics: Numerics,
        widenings: int,
        backend: Backend,
        control: Control,
    ) -> None:
        self._numerics, self._backend, self._control = numerics, backend, control
        given, moving = problem.system, problem.moving
        self._operations = find_operations(given) if moving and not numerics.tight else []
        system = with_symmetric_bands(given, self._operations)
        self._problem = replace(problem, system=system)
        self._offsets = {manifold: given.levels(manifold) - system.levels(manifold) for manifold in MANIFOLDS}
        self._window = choose_window(system, numerics.window * accuracy.WIDENING**widenings, moving)
        self._orbits = rank_orbits(system, self._window, self._operations, backend)
        self._fields = RealFields(system) if moving else None
        self._kramers = {
            name: find_kramers(self._fields, name, self._window.kept(name), self._operations, backend)
            for name in MANIFOLDS
            if self._fields is not None
        }
        self._check_memory(solver)
        self._vertical = vertical_excitons(system, self._window, backend)
        self._slots: list[Slot] = stack_blocks(system, self._window, self._orbits, backend, control.progress)
        top = max(backend.team.collect(max((slot.top for slot in self._slots), default=0.0)))
        coherence = accuracy.peak_coherence(problem, self._vertical)
        self._scales = replace(accuracy.energy_scales(problem, self._window, top), coherence=coherence)
        self._excitons: ExcitonStep | None = None
        self._couplings: dict[Manifold, WindowCoupling] = {}
        self._thermal: dict[Manifold, WindowPotential] = {}

    def _check_memory(self, solver: SplittingSolver) -> None:
        """The window may be wider than was foreseen, or have less symmetry."""
        problem, backend, window = self._problem, self._backend, self._window
        scales = replace(
            accuracy.energy_scales(problem, window, problem.system.gap), paired=all(self._kramers.values())
        )
        others = ProblemSize(scales, Blocks(0, 0, 0, 0), np.zeros((1, 1)))
        with warnings.catch_warnings(action="ignore"):
            numbers = solver.workload(problem, self._numerics, others, backend.double).memory.per_rank(
                backend.team.size
            )
        numbers += sum(padded(orbit) ** 2 for orbit in self._orbits)
        task, advice = f"a window of {window.width:.2f} eV", "; use a coarser grid, fewer bands or more ranks"
        require_memory(backend.itemsize * numbers, task, advice, backend.device_memory)

    def trajectory(
        self, solver: SplittingSolver, index: int, refinements: int, handover: Handover | None
    ) -> Trajectory:
        problem, numerics, window, backend = self._problem, self._numerics, self._window, self._backend
        potentials = {manifold: self._potential(manifold, index) for manifold in MANIFOLDS if problem.moving}
        scales = replace(self._scales, potential=max((part.size for part in potentials.values()), default=0.0))
        step = solver.step(problem, numerics, scales, refinements)
        weight = round(1 / (1 + sum(part.outside for part in potentials.values())), 5)
        dynamics = self._control.dynamics
        if handover is None:
            dynamics.clear(index)
        dynamics.rim_share[index] = 0
        dynamics.time_step[index], dynamics.window[index] = step, window.width
        return Trajectory(
            problem,
            numerics,
            window,
            scales,
            self._static(step, weight),
            potentials,
            dynamics,
            index,
            refinements,
            backend,
            handover,
        )

    def _potential(self, manifold: Manifold, index: int) -> WindowPotential:
        """Thermal trajectories differ only in their phases, so they share one, which no seed enters."""
        if manifold in self._thermal:
            return self._thermal[manifold]
        problem, fields, backend = self._problem, self._fields, self._backend
        assert fields is not None
        assert problem.amplitudes is not None
        if manifold not in self._couplings:
            kept = self._window.kept(manifold)
            self._couplings[manifold] = WindowCoupling(fields, manifold, kept, self._kramers[manifold], backend)
        samples = problem.amplitudes[index, None]
        if problem.temperature is not None:
            samples = thermal_amplitudes(fields.energies, problem.temperature, 0, range(3))
        coupling, offsets = self._couplings[manifold], self._offsets[manifold]
        potential = WindowPotential(problem.system, manifold, coupling, samples, offsets, backend)
        if problem.temperature is not None:
            self._thermal[manifold] = potential
        return potential

    def _static(self, step: float, weight: float) -> ExcitonStep:
        if self._excitons is None or (self._excitons.step, self._excitons.weight) != (step, weight):
            self._excitons, problem, backend, progress = None, self._problem, self._backend, self._control.progress
            # The propagators overwrite the Hamiltonians, so a second step needs those built again.
            slots, self._slots = self._slots, []
            slots = slots or stack_blocks(problem.system, self._window, self._orbits, backend, progress)
            self._excitons = ExcitonStep(problem, self._window, slots, self._vertical, step, weight, backend, progress)
        return self._excitons
