"""What the two fast solvers share: the rules that give each trajectory its window and its step.

No rule looks at another trajectory. One whose carriers reach the window's rim goes on in a wider window, or starts
again in it. One that loses electrons starts again with a shorter step.
"""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.excitons.optical import vertical_excitons
from aiida_tdagwph.crystal.excitons.window import choose_window
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.control import Batch, Control, Integrator
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, Workload, peak_bytes, steps
from aiida_tdagwph.engine.cost.stopwatch import lap
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.checks import check_conservation
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.cost import WindowSize, window_size
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import RealFields, WindowCoupling, find_kramers
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.stacks import Slot, padded, rank_orbits, stack_blocks
from aiida_tdagwph.engine.solvers.splitting.static import ExcitonStep
from aiida_tdagwph.engine.solvers.splitting.trajectory import Handover, TooCoarse, TooNarrow, Trajectory
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.methods.approximations import SYMMETRY, WINDOW


class SplittingSolver(Solver):
    """A solver that alternates between the static part and the phonons, in a window."""

    shortcuts = False  # whether its kicks may leave out a `Corner`, and have the commutator of `KickRule`

    @abstractmethod
    def step(self, problem: Problem, numerics: Numerics, scales: accuracy.EnergyScales, refinements: int) -> float:
        """fs."""

    @abstractmethod
    def integrators(self, trajectory: Trajectory) -> Sequence[Callable[[], Integrator]]:
        """What a trajectory consists of."""

    @abstractmethod
    def buffers(self, problem: Problem, numerics: Numerics, sizes: WindowSize, double: bool) -> list[Buffer]:
        """Those of a trajectory."""

    def shares_steps(self, counts: StateCounts) -> bool:
        """Whether the backend's threads share the work of a step, or that is left to BLAS."""
        return False

    def batch(self, trajectories: list[Trajectory]) -> Batch:
        """Several in step with each other. Only a solver whose `Workload` `batches` is asked."""
        raise NotImplementedError

    def window(self, problem: Problem, numerics: Numerics, points: int) -> float:
        return accuracy.window_width(problem, points) if numerics[WINDOW] else math.inf

    def cost(self, problem: Problem, numerics: Numerics, points: int, double: bool) -> Workload:
        sizes = window_size(problem, numerics, points, self.shortcuts)
        scales, finer = sizes.scales, points / len(problem.system.grid)
        # The pairs of a block grow as the grid does, and so do the blocks of moving nuclei.
        powers = {"set-up": 3, "outputs": 2, "probe": 1, "blocks": 3, "propagators": 3, "start": 1, "steps": 2}
        if problem.moving:
            powers = {"window": 2, "blocks": 3, "potential": 2, "propagators": 4, "start": 2, "steps": 3}
        window = f"window {scales.width:.2f} eV" if scales.width < 50 else "no window"
        return Workload(
            buffers=self.buffers(problem, numerics, sizes, double),
            states=scales,
            steps=steps(problem, self.step(problem, numerics, scales, 0)),
            growth={stage: finer**power for stage, power in powers.items()},
            basis=f"{window}, {scales.electrons} electron and {scales.holes} hole states",
            batches=self.shortcuts and problem.temperature is not None and problem.absorption is None,
        )

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        """Run this team's trajectories, those with the narrowest window first."""
        resuming = set(filter(control.has_begun, control.waiting))
        foreseen = accuracy.foreseen_widenings(problem, numerics)
        attempts = {n: control.attempt(n) if n in resuming else (foreseen, 0) for n in control.waiting}
        handovers: dict[int, Handover] = {}
        while control.waiting:
            widenings = min(attempts[n][0] for n in control.waiting)
            setup = WindowSetup(self, problem, numerics, widenings, backend, control)
            while due := [n for n in control.waiting if attempts[n][0] == widenings]:
                first = min(due, key=attempts.__getitem__)
                attempt, alone = attempts[first], resuming | handovers.keys()
                fresh = [n for n in due if attempts[n] == attempt and n not in alone]
                indices = [first] if first in alone else fresh[: numerics.batch]
                trajectories = [setup.trajectory(n, attempt[1], handovers.pop(n, None)) for n in indices]
                with backend.threaded() if self.shares_steps(trajectories[0].scales) else nullcontext():
                    failures = self._drive(trajectories, attempt, control)
                for index, failure in failures.items():
                    narrow = isinstance(failure, TooNarrow)
                    attempts[index] = attempt[0] + narrow, attempt[1] + (not narrow)
                    if isinstance(failure, TooNarrow) and failure.handover is not None:
                        handovers[index] = failure.handover
                del trajectories  # before the next propagators are built
            del setup  # before the next window's propagators are built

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


class WindowSetup:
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
        self._solver, self._numerics, self._backend, self._control = solver, numerics, backend, control
        self._widenings = widenings
        given, moving = problem.system, problem.moving
        self._operations = find_operations(given) if moving and numerics[SYMMETRY] else []
        system = with_symmetric_bands(given, self._operations)
        self._problem = replace(problem, system=system)
        self._offsets = {manifold: given.levels(manifold) - system.levels(manifold) for manifold in MANIFOLDS}
        self._window = choose_window(system, numerics.window * accuracy.WIDENING**widenings, moving)
        points = numerics.points or len(system.grid)
        self._corner = (
            accuracy.choose_corner(self._problem, numerics, self._window, points) if solver.shortcuts else None
        )
        self._window = self._corner.removed_from(self._window) if self._corner else self._window
        self._orbits = rank_orbits(system, self._window, self._operations, backend)
        self._fields = RealFields(system) if moving else None
        self._kramers = {
            name: find_kramers(self._fields, name, self._window.kept(name), self._operations, backend)
            for name in MANIFOLDS
            if self._fields is not None
        }
        self._check_memory()
        lap("window")
        self._vertical = vertical_excitons(system, self._window, backend)
        with backend.threaded():  # the couplings are a few long calls, and go well beside the blocks' many short ones
            couplings = {name: backend.threads.ahead(partial(self._coupling, name)) for name in self._kramers}
            self._slots: list[Slot] = stack_blocks(system, self._window, self._orbits, backend, control.progress)
            self._couplings = {name: coupling() for name, coupling in reversed(couplings.items())}
        lap("blocks")
        top = max(backend.team.collect(max((slot.top for slot in self._slots), default=0.0)))
        coherence = accuracy.peak_coherence(problem, self._vertical)
        scales = accuracy.energy_scales(problem, self._window, top, self._corner)
        self._scales = replace(scales, points=points, coherence=coherence)
        self._excitons: ExcitonStep | None = None
        self._thermal: dict[Manifold, WindowPotential] = {}

    def _coupling(self, manifold: Manifold) -> WindowCoupling:
        assert self._fields is not None
        return WindowCoupling(
            self._fields, manifold, self._window.kept(manifold), self._kramers[manifold], self._backend
        )

    def _check_memory(self) -> None:
        """The window may be wider than was foreseen, or have less symmetry."""
        problem, backend, window = self._problem, self._backend, self._window
        scales = replace(
            accuracy.energy_scales(problem, window, problem.system.gap), paired=all(self._kramers.values())
        )
        blocks = [padded(orbit, backend) for orbit in self._orbits]  # this rank's
        stored, low = backend.team.size * sum(size**2 for size in blocks), self._corner.shares if self._corner else None
        sizes = WindowSize(scales, stored, max(blocks, default=0), low)
        with warnings.catch_warnings(action="ignore"):
            buffers = self._solver.buffers(problem, self._numerics, sizes, backend.double)
        needed = peak_bytes((buffer for buffer in buffers if not buffer.host), backend.team.size)
        task, advice = f"a window of {window.width:.2f} eV", "; use a coarser grid, fewer bands or more ranks"
        require_memory(needed, task, advice, backend.device_memory)

    def trajectory(self, index: int, refinements: int, handover: Handover | None) -> Trajectory:
        problem, numerics, window, backend = self._problem, self._numerics, self._window, self._backend
        potentials = {manifold: self._potential(manifold, index) for manifold in MANIFOLDS if problem.moving}
        scales = replace(self._scales, potential=max((part.size for part in potentials.values()), default=0.0))
        step = self._solver.step(problem, numerics, scales, refinements)
        # A checkpoint goes on with its step, which an earlier release may have chosen shorter.
        step = min(step, self._control.saved_step(index, (self._widenings, refinements)))
        weight = round(1 / (1 + sum(part.outside for part in potentials.values())), 5)
        lap("potential")
        dynamics, excitons = self._control.dynamics, self._static(step, weight)
        lap("propagators")
        if handover is None:
            dynamics.clear(index)
        dynamics.rim_share[index] = 0
        dynamics.time_step[index], dynamics.window[index] = step, window.width
        return Trajectory(
            problem,
            numerics,
            window,
            scales,
            excitons,
            potentials,
            dynamics,
            index,
            refinements,
            backend,
            handover,
            self._corner,
            self._solver.shortcuts and accuracy.needs_commutator(problem, numerics, scales, step),
        )

    def _potential(self, manifold: Manifold, index: int) -> WindowPotential:
        """Thermal trajectories differ only in their phases, so they share one, which no seed enters."""
        if manifold in self._thermal:
            return self._thermal[manifold]
        problem, fields, backend = self._problem, self._fields, self._backend
        assert fields is not None
        assert problem.amplitudes is not None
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
