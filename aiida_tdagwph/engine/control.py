"""The loop over steps that every solver shares: progress, checkpoints, and stopping when asked."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.problem import Dynamics, Problem, Progress, silent
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.errors import StoppedError, warn

TICKS = 1000  # of the progress bar in one trajectory

State: TypeAlias = dict[str, Any]  # host arrays, by name


def nested(prefix: str, state: State) -> State:
    """A state as a part of a larger one."""
    return {f"{prefix}/{name}": values for name, values in state.items()}


def part_of(prefix: str, state: State) -> State:
    """The way back."""
    return {name[len(prefix) + 1 :]: values for name, values in state.items() if name.startswith(f"{prefix}/")}


class Integrator(Protocol):
    """One propagation of one trajectory."""

    @property
    def numbers(self) -> range:
        """Of the states after each step."""

    def advance(self, number: int) -> None:
        """Take the step that ends in this state, and record what is due."""

    def finish(self) -> None:
        """Record what is known only at the end. Long work goes through `Control.carry_out`."""

    def state(self) -> State:
        """All that the next step depends on."""

    def restore(self, state: State) -> None:
        """Take over what `state` gave."""


class Batch(Protocol):
    """Trajectories that take their steps together."""

    @property
    def numbers(self) -> range:
        """Of the states after each step."""

    @property
    def members(self) -> Mapping[int, Integrator]:
        """By trajectory: those that are still in it, each with the state that it would have alone."""

    @property
    def failures(self) -> dict[int, Exception]:
        """By trajectory: why the others left."""

    def advance(self, number: int) -> None:
        """Take one step with all."""


class Checkpoints(Protocol):
    """Where trajectories are saved. A `member` is a rank and the size of its team."""

    def finished(self) -> set[int]: ...
    def under_way(self) -> set[int]: ...
    def write_finished(self, trajectory: int, arrays: State) -> None: ...
    def read_finished(self, trajectory: int) -> State: ...
    def generation(self, trajectory: int, size: int) -> int | None: ...
    def write_state(self, trajectory: int, generation: int, member: tuple[int, int], arrays: State) -> None: ...
    def read_state(self, trajectory: int, generation: int, member: tuple[int, int], prefix: str = "") -> State: ...
    def remove_older(self, trajectory: int, keep: tuple[int, int] | None) -> None: ...


def _never(pause: float) -> str | None:
    return None


@dataclass(frozen=True)
class Supervision:
    """What a run is told from outside."""

    progress: Progress = silent
    checkpoints: Checkpoints | None = None
    interval: float = math.inf  # seconds between checkpoints
    reason_to_stop: Callable[[float], str | None] = _never  # given the seconds that a step and a checkpoint take
    interruptible: Callable[[bool], AbstractContextManager[Any]] = nullcontext  # that of `StopRequests`


@dataclass
class _Position:
    """How far a trajectory has come."""

    trajectory: int
    place: State  # as its checkpoint has it
    phases: int
    integrator: Integrator | None = None  # none before a phase has begun
    steps: int = 0  # of that integrator

    def share(self, steps: float) -> float:
        """Of the trajectory, after so many steps of this phase. Its `finish` counts as one more."""
        return (self.place["phase"] + steps / (self.steps + 1)) / self.phases


class Control:
    """Holds the `dynamics` of a Problem, of which one team works out its `assigned` trajectories, or else all."""

    def __init__(
        self,
        problem: Problem,
        supervision: Supervision | None = None,
        team: Team | None = None,
        assigned: list[int] | None = None,
    ) -> None:
        self.dynamics, self._team = Dynamics.zeros(problem), team or Team()
        self._supervision = supervision or Supervision()
        self._store, self._stored = self._supervision.checkpoints, set[int]()
        self.waiting = list(range(problem.trajectories) if assigned is None else assigned)
        self.finished: list[int] = []
        self.resumed = False
        self._shares: dict[int, float] = {}  # by trajectory under way: how much of it is done
        self._position: _Position | None = None  # within `drive`
        self._unsaved = False  # whether that position is beyond the checkpoint
        self._count, self._saved_at, self._longest = len(self.waiting), time.monotonic(), [0.0, 0.0]

    @property
    def fraction(self) -> float:
        """Of a trajectory, summed over those under way. One that is not yet taken up counts as its checkpoint does."""
        total, store, size = sum(self._shares.values()), self._store, self._team.size
        if store is None or self._team.rank > 0:
            return total
        for trajectory in store.under_way().intersection(self.waiting).difference(self._shares):
            if generation := store.generation(trajectory, size):
                total += float(store.read_state(trajectory, generation, (0, size), "share").get("share", 0))
        return total

    def progress(self, stage: str, done: int, total: int) -> None:
        """Report on the set-up. A rank that works alone can stop there too."""
        self._supervision.progress(stage, done, total)
        if self._team.size == 1 and (reason := self._supervision.reason_to_stop(0.0)):
            raise StoppedError(reason)

    def attempt(self, trajectory: int) -> tuple[int, ...]:
        """Which attempt at a trajectory its checkpoint is from: how often it was widened, and refined."""
        return tuple(self._read(trajectory, "attempt").get("attempt", np.zeros(2, dtype=int)).tolist())

    def saved_step(self, trajectory: int, attempt: tuple[int, ...]) -> float:
        """fs: that of a trajectory's checkpoint, or infinity if it has none from this attempt."""
        saved = self._read(trajectory, "numerics") if self.attempt(trajectory) == attempt else {}
        return float(saved["numerics"][0]) if saved else math.inf

    def has_begun(self, trajectory: int) -> bool:
        """Whether it has a checkpoint."""
        return bool(self._read(trajectory, "attempt"))

    def drive(
        self, trajectory: int, integrators: Sequence[Callable[[], Integrator]], attempt: tuple[int, ...] = (0, 0)
    ) -> None:
        """Run a trajectory's integrators one after the other, from its checkpoint if it has one."""
        dynamics, numerics = self.dynamics, self._numerics(trajectory)
        saved = self._read(trajectory) if self.attempt(trajectory) == attempt else {}
        # The window follows the binding energy, which moves by 1e-9 with each revision of the physical constants.
        if saved and not np.allclose(saved["numerics"], numerics, rtol=1e-7, atol=0):
            warn("a trajectory's checkpoint has another step or window than this engine chooses, so it began anew")
            saved = {}
        if saved:
            self.resumed = True
            dynamics.set(trajectory, part_of("dynamics", saved))
        with self._supervision.interruptible(False):
            self._unsaved = False
            try:
                for phase in range(int(saved.get("phase", 0)), len(integrators)):
                    place = {"attempt": attempt, "numerics": numerics, "phase": phase}
                    self._position = _Position(trajectory, place, len(integrators))
                    self._run_phase(self._position, integrators[phase], saved)
            finally:
                self._position = None
            self._conclude([trajectory])

    def _run_phase(self, position: _Position, begin: Callable[[], Integrator], saved: State) -> None:
        """It empties `saved`, which is for one phase only."""
        trajectory, place = position.trajectory, position.place
        with self._abandoned_on_stop(position):
            integrator = begin()
            numbers = remaining = integrator.numbers
            if "number" in saved:
                integrator.restore(part_of("motion", saved))
                remaining = range(int(saved["number"]) + 1, numbers.stop)
        place.update(number=remaining.start - 1, tasks=int(saved.get("tasks", 0)))
        saved.clear()
        position.integrator, position.steps = integrator, len(numbers)
        for number in remaining:
            place["number"] = number
            self._step(integrator, {trajectory: integrator}, place, position.share(number + 1 - numbers.start))
        integrator.finish()
        self._shares[trajectory], self._unsaved = position.share(len(numbers) + 1), True

    def carry_out(self, tasks: Sequence[Callable[[], None]]) -> None:
        """The work of an integrator's `finish`, less the tasks that its checkpoint has done.

        A task may be cut short and begun again. It leaves its outcome in the dynamics, and the integrator as it is.
        """
        position = self._position
        assert position is not None
        place, members = position.place, {position.trajectory: position.integrator}
        for done, task in enumerate(tasks[place["tasks"] :], start=place["tasks"] + 1):
            with self._abandoned_on_stop(position):
                task()
            place["tasks"] = done
            self._arrive(members, place, position.share(position.steps + done / len(tasks)))

    @contextmanager
    def _abandoned_on_stop(self, position: _Position) -> Iterator[None]:
        """For work of unknown length. A rank that works alone stops within it, and saves the position before it."""
        try:
            with self._supervision.interruptible(self._team.size == 1):
                yield
        except StoppedError:
            if self._store and self._unsaved:
                self._save(self._store, position.trajectory, position.place, position.integrator)
            raise

    def drive_batch(self, batch: Batch, attempt: tuple[int, ...]) -> dict[int, Exception]:
        """From the start. Each member has a checkpoint as if it were alone. Returns the batch's `failures`."""
        numerics = self._numerics(min(batch.members))
        with self._supervision.interruptible(False):
            for done, number in enumerate(batch.numbers, start=1):
                if batch.members:
                    place = {"attempt": attempt, "numerics": numerics, "phase": 0, "number": number}
                    self._step(batch, batch.members, place, done / (len(batch.numbers) + 1))
            for member in batch.members.values():
                member.finish()
            self._conclude(list(batch.members))
        return batch.failures

    def _step(self, motion: Integrator | Batch, members: Mapping[int, Integrator], place: State, share: float) -> None:
        begun = time.monotonic()
        motion.advance(place["number"])
        self._longest[0] = max(self._longest[0], time.monotonic() - begun)
        self._arrive(members, place, share)

    def _arrive(self, members: Mapping[int, Integrator | None], place: State, share: float) -> None:
        """At a place where each of the `members` has done this `share`, and can be saved."""
        self._shares.update(dict.fromkeys(members, share))
        self._unsaved = True
        self._report()
        reason, due = self._poll()
        if self._store and (reason or due):
            begun = time.monotonic()
            for trajectory, member in members.items():
                self._save(self._store, trajectory, place, member)
            self._saved_at, self._unsaved = time.monotonic(), False
            self._longest[1] = max(self._longest[1], self._saved_at - begun)
        if reason:
            raise StoppedError(reason)

    def _report(self) -> None:
        done = len(self.finished) + sum(self._shares.values())
        self._supervision.progress("dynamics", round(TICKS * done), TICKS * self._count)

    def _numerics(self, trajectory: int) -> Floats:
        return np.array([self.dynamics.time_step[trajectory], self.dynamics.window[trajectory]])

    def _conclude(self, trajectories: list[int]) -> None:
        self.waiting[:] = [trajectory for trajectory in self.waiting if trajectory not in trajectories]
        self.finished += trajectories
        self._shares = {n: share for n, share in self._shares.items() if n not in trajectories}
        self._report()

    def save_finished(self) -> None:
        """Write the finished trajectories that are not yet in the checkpoint."""
        if self._store and self._team.rank == 0:
            with self._supervision.interruptible(False):
                for trajectory in set(self.finished) - self._stored:
                    self._store.write_finished(trajectory, self.dynamics.of(trajectory))
                    self._stored.add(trajectory)

    def _poll(self) -> tuple[str | None, bool]:
        """Why to stop, and whether a checkpoint is due, as agreed in the team."""
        supervision = self._supervision
        local = (
            supervision.reason_to_stop(sum(self._longest)),
            time.monotonic() - self._saved_at >= supervision.interval,
        )
        reasons, due = zip(*self._team.collect(local), strict=True)
        return next(filter(None, reasons), None), any(due)

    def _read(self, trajectory: int, prefix: str = "") -> State:
        team, store = self._team, self._store
        generation = team.collect(store.generation(trajectory, team.size) if store else None)[0]
        if store is None or generation is None:
            return {}
        return store.read_state(trajectory, generation, (team.rank, team.size), prefix)

    def _save(self, store: Checkpoints, trajectory: int, place: State, integrator: Integrator | None) -> None:
        team = self._team
        self.save_finished()
        last = None
        if team.rank == 0:  # a generation that a killed run left incomplete must not be completed by this one
            last = store.generation(trajectory, team.size)
            if last is not None or team.size > 1:
                store.remove_older(trajectory, (last or 0, team.size))
        generation = (team.collect(last)[0] or 0) + 1
        state = place | {"share": self._shares[trajectory]} | nested("dynamics", self.dynamics.of(trajectory))
        if integrator is not None:
            state |= nested("motion", integrator.state())
        store.write_state(trajectory, generation, (team.rank, team.size), state)
        team.collect(None)  # all have written
        if team.rank == 0:
            store.remove_older(trajectory, (generation, team.size))
