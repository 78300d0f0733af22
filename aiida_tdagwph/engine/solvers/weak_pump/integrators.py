"""Strang's splitting for a weak pump: the static part (`splitting.static`) alternates with kicks (`phonons.step`).

electrons = diag(P P†),    holes = diag(P† P)

The photoemission's orbitals are ψ_v = Uv(t, t0) and ψ_c = P Uv(t, t0). They give

G<_cc(t1, t2) = i P(t1) Uv(t1, t2) P†(t2)
"""

import math
from functools import cached_property, partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.engine.control import State, nested, part_of
from aiida_tdagwph.engine.instruments.absorption import Absorption
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.observables.photoemission import row_norms, with_norms
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.checks import refuse_overfilling
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex
from aiida_tdagwph.engine.solvers.splitting.recording import Recorder, WindowSpectrometer
from aiida_tdagwph.engine.solvers.splitting.trajectory import Handover, TooNarrow, Trajectory
from aiida_tdagwph.engine.solvers.weak_pump.kick import Kick, KickedPairs
from aiida_tdagwph.engine.terms.bands import band_phases
from aiida_tdagwph.methods.approximations import RIM, SAMPLING

MARKS = 24.0  # fs between them
MARKED_RIM = 0.75 * RIM.budget


def _step(trajectory: Trajectory, kick: Kick, number: int, pairs: Array) -> KickedPairs:
    """The static part and the kick, for P as (batch, electron, hole)."""
    if number > trajectory.excitons.pumped.start:
        return kick(number, trajectory.excitons(pairs, number - 1))
    return kick.idle(number, pairs)


class PumpIntegrator:
    """P under the pump, in units of its amplitude.

    It marks P now and then while the window's rim is nearly empty. A wider window can go on from the latest mark
    that leaves no probe pulse half recorded.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        problem = trajectory.problem
        backend = trajectory.backend
        handover = trajectory.handover
        self._pairs, self._rows = backend.zeros(*trajectory.window.shape), backend.team.part(trajectory.window.shape[0])
        self._recorder = Recorder(problem, trajectory.window, trajectory.dynamics, trajectory.index, backend)
        self._per_output = round(problem.interval / trajectory.step)
        self._counts = backend.team.counts(trajectory.window.shape[0])
        self._marks: dict[int, Complexes] = {}  # by output, in ascending order
        self._marking = not trajectory.numerics.fixed_window and np.isfinite(trajectory.window.width)
        # The early spectra would lack the phonons in valence states that the probe sees.
        self._marking &= accuracy.valence_floor(problem, trajectory.window.width) is None
        self._begin(-1 if handover is None else handover.output)
        first, last = trajectory.excitons.pumped.start + 1, self._per_output * (problem.outputs - 1)
        if self._probe is not None:
            first, last = min(first, self._probe.spectrometer.first), max(last, self._probe.spectrometer.last)
        if handover is not None:
            self._marks[handover.output] = pairs = handover.widened(trajectory.window)
            self._pairs, first = backend.put(pairs), handover.output * self._per_output + 1
            if self._probe is not None and handover.extremes is not None:
                self._probe.spectrometer.extremes = handover.extremes
        self.numbers = range(first, last + 1)

    def _begin(self, output: int) -> None:
        """From this output on, or from the start if it is negative."""
        probe, self._begun = self._trajectory.problem.probe, output
        self._probe = None if probe is None else LinearOrbitals(self._trajectory, probe, self._just_after(output))

    def _just_after(self, output: int) -> float:
        return -math.inf if output < 0 else float(self._trajectory.problem.times[output]) + 1e-6

    @cached_property
    def _kick(self) -> Kick:
        return Kick(self._trajectory, self._trajectory.problem.start, probed=self._probe is not None)

    def advance(self, number: int) -> None:
        self.record(number, _step(self._trajectory, self._kick, number, self._pairs[None, ...]).of(0))

    def record(self, number: int, step: KickedPairs) -> None:
        """Take over a step's P, and record what is due."""
        trajectory, backend, before = self._trajectory, self._trajectory.backend, step.before
        self._pairs = backend.join(step.after, self._counts)
        if self._probe is not None:
            sides = before[self._rows, :], step.half, step.after
            self._probe.advance(number, step.valence, sides)
        output, remainder = divmod(number, self._per_output)
        if remainder == 0 and output < trajectory.problem.outputs and number > trajectory.excitons.pumped.start:
            self._recorder.record(output, [self._observed(pairs) for pairs in (before, self._pairs)])
            dynamics, at = trajectory.dynamics, (trajectory.index, output)
            refuse_overfilling(max(dynamics.electrons[at].max(), dynamics.holes[at].max()))
            trajectory.check_rim(partial(self._hand_over, output))
            self._mark(output)

    def _usable_marks(self, output: int) -> list[int]:
        time = float(self._trajectory.problem.times[output])
        limit = math.inf if self._probe is None else self._probe.spectrometer.complete_until(time)
        return [mark for mark in self._marks if self._just_after(mark) < limit]

    def _mark(self, output: int) -> None:
        trajectory, problem = self._trajectory, self._trajectory.problem
        due = output % math.ceil(MARKS / problem.interval) == 0 and problem.times[output] > self._recorder.settled
        if self._marking and due and trajectory.dynamics.rim_share[trajectory.index] <= MARKED_RIM:
            self._marks[output] = trajectory.backend.get(self._pairs).copy()  # not a view of a whole batch
            for outdated in self._usable_marks(output)[:-1]:
                del self._marks[outdated]

    def _hand_over(self, output: int) -> Handover | None:
        if not (usable := self._usable_marks(output)):
            return None
        extremes = None
        if self._probe is not None:
            self._probe.spectrometer.close(self._just_after(usable[-1]))
            extremes = self._probe.spectrometer.extremes
        return Handover(self._trajectory.window, usable[-1], self._marks[usable[-1]], extremes)

    def _observed(self, pairs: Array) -> tuple[Array, Array, Array]:
        backend, xp = self._trajectory.backend, self._trajectory.backend.xp
        squares = backend.squares(pairs[self._rows, :])
        return backend.join(xp.sum(squares, axis=1), self._counts), pairs, backend.total(xp.sum(squares, axis=0))

    def finish(self) -> None:
        if self._probe is not None:
            self._probe.spectrometer.finish()

    def state(self) -> State:
        state = {"pairs": self._trajectory.backend.get(self._pairs), "begun": self._begun}
        state |= {f"marks/{output}": pairs for output, pairs in self._marks.items()}
        return state if self._probe is None else state | self._probe.state()

    def restore(self, state: State) -> None:
        self._pairs = self._trajectory.backend.put(state["pairs"])
        self._marks = dict(sorted((int(output), pairs) for output, pairs in part_of("marks", state).items()))
        if (begun := int(state.get("begun", -1))) != self._begun:
            self._begin(begun)
        if self._probe is not None:
            self._probe.restore(state)


class PumpBatch:
    """Thermal trajectories that share each product of a step, on a rank that works alone. Each records itself."""

    def __init__(self, trajectories: list[Trajectory]) -> None:
        self._first, self._indices = trajectories[0], [trajectory.index for trajectory in trajectories]
        self.members = {trajectory.index: PumpIntegrator(trajectory) for trajectory in trajectories}
        self.failures: dict[int, Exception] = {}
        self.numbers = self.members[self._first.index].numbers
        self._kick = Kick(self._first, self._first.problem.start, self._indices, self._first.problem.probe is not None)
        self._pairs = self._first.backend.zeros(len(trajectories), *self._first.window.shape)

    def advance(self, number: int) -> None:
        step = _step(self._first, self._kick, number, self._pairs)
        self._pairs = step.after
        for place, index in enumerate(self._indices):
            if index in self.members:
                try:
                    self.members[index].record(number, step.of(place))
                except TooNarrow as failure:
                    self.failures[index] = failure
                    del self.members[index]


class ImpulseIntegrator:
    """The absorption's response. Impulse and readings fall halfway through static steps, which keeps the order."""

    def __init__(self, trajectory: Trajectory, absorption: Absorption) -> None:
        self._trajectory = trajectory
        self._absorption = absorption
        backend = trajectory.backend
        vertical = trajectory.excitons.vertical
        absorption.check_window(vertical.energies, vertical.dipoles)
        dipoles, half_step = vertical.dipoles @ absorption.polarization, trajectory.excitons.phases(0.5)
        start = np.zeros(math.prod(trajectory.window.shape), dtype=complex)
        start[vertical.pairs] = vertical.to_pairs(dipoles * half_step)
        self._pairs = backend.put(start.reshape(trajectory.window.shape))
        self._kick = Kick(trajectory, -trajectory.step / 2)
        self._positions = backend.put(vertical.pairs)
        self._reading = backend.put(vertical.to_pairs(dipoles * half_step.conj()).conj())
        self.numbers = range(1, len(absorption.times(trajectory.step)))
        self._response = backend.put(np.pad([np.vdot(dipoles, dipoles)], (0, len(self.numbers))))

    def advance(self, number: int) -> None:
        backend, rows = self._trajectory.backend, self._kick(number, self._pairs[None, ...]).after[0, ...]
        pairs = backend.join(rows, backend.team.counts(self._pairs.shape[0]))
        self._response[number] = backend.xp.sum(self._reading * backend.pick(pairs, self._positions))
        self._pairs = self._trajectory.excitons(pairs, None)

    def finish(self) -> None:
        trajectory = self._trajectory
        trajectory.dynamics.strength[trajectory.index] = self._absorption.strength(
            trajectory.backend.get(self._response), trajectory.step
        )

    def state(self) -> State:
        return {
            "pairs": self._trajectory.backend.get(self._pairs),
            "response": self._trajectory.backend.get(self._response),
        }

    def restore(self, state: State) -> None:
        self._pairs, self._response = (self._trajectory.backend.put(state[name]) for name in ("pairs", "response"))


class LinearOrbitals:
    """Carries Uv along, and hands ψ to the spectrometer."""

    def __init__(self, trajectory: Trajectory, probe: Probe, since: float) -> None:
        problem, window, self._backend = trajectory.problem, trajectory.window, trajectory.backend
        self._amplitude, potential = problem.pump.amplitude, trajectory.scales.potential
        bandwidth = weak_bandwidth(problem, probe.pulse, window.width, potential, trajectory.numerics[SAMPLING])
        self.spectrometer = WindowSpectrometer(trajectory, probe, len(window.holes), bandwidth, self._amplitude, since)
        levels = problem.system.valence.ravel()[window.holes]
        self._phases = self._backend.put(band_phases(levels, trajectory.step)[:, None])
        self._valence = self._backend.put(np.eye(len(levels)))

    def advance(self, number: int, kick: tuple[Array, Array], pairs: tuple[Array, Array, Array]) -> None:
        """One step. `pairs` are this member's rows of P before the kick, after its electron half, and after it."""
        if self.spectrometer.first <= number <= self.spectrometer.last:
            before = self._phases * self._valence
            self._valence = self._backend.product(as_complex(*kick, self._backend), before)
            self.spectrometer.record(number, partial(self._rows, before, pairs))

    def _rows(self, valence: Array, pairs: tuple[Array, Array, Array], manifold: Manifold, rows: Array) -> Array:
        """Halfway through the kick: the mean of both sides, with the occupations that the recorder stores."""
        backend, xp, (before, half, after) = self._backend, self._backend.xp, pairs
        if manifold == "conduction":
            before, half = xp.take(before, rows, axis=0), xp.take(half, rows, axis=0)
            electrons = (row_norms(before, backend) + row_norms(half, backend)) / 2
            return with_norms(backend.multiply(before + half, valence), electrons, backend)
        rank_rows = self.spectrometer.rank_rows["valence"]
        holes = backend.total(xp.sum(backend.squares(before) + backend.squares(after), axis=0))
        full = 1 - xp.take(holes[rank_rows], rows) * (self._amplitude**2 / 2)
        return with_norms(xp.take(valence[rank_rows, :] + self._valence[rank_rows, :], rows, axis=0), full, backend)

    def state(self) -> State:
        return {"valence": self._backend.get(self._valence)} | nested("probe", self.spectrometer.state())

    def restore(self, state: State) -> None:
        self._valence = self._backend.put(state["valence"])
        self.spectrometer.restore(part_of("probe", state))
