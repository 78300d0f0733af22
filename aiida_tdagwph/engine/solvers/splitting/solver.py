"""What the two fast solvers share: the rules that give each trajectory its window and its step.

No rule looks at another trajectory. One whose carriers reach the window's rim goes on in a wider window, or starts
again in it. One that loses electrons starts again with a shorter step.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext

from aiida_tdagwph.engine.control import Batch, Control, Integrator
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, Workload, steps
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.checks import check_conservation
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.cost import WindowSize, window_size
from aiida_tdagwph.engine.solvers.splitting.trajectory import Handover, TooCoarse, TooNarrow, Trajectory
from aiida_tdagwph.engine.solvers.splitting.window_setup import WindowSetup
from aiida_tdagwph.methods.approximations import WINDOW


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
