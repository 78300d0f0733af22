"""Any pump on clamped nuclei, by exponential collocation with error control.

All that is linear in the field is exact, so a step must resolve only the sources of `vertical_equation`. It may
span many outputs. A step is halved until two estimates of its error pass: what the polynomial misses of the
sources, and what further iterations would still change.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons
from aiida_tdagwph.crystal.excitons.window import rim_share
from aiida_tdagwph.engine.control import State
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.checks import divergence
from aiida_tdagwph.engine.solvers.full.accuracy import clamped_step
from aiida_tdagwph.engine.solvers.full.collocation import COUNT, NODES, Convolution, tail_weights
from aiida_tdagwph.engine.solvers.full.rotation import Density, purity_error
from aiida_tdagwph.engine.solvers.full.vertical_equation import VerticalEquation
from aiida_tdagwph.engine.terms.pump import Pulse
from aiida_tdagwph.methods.approximations import BLOCKING_ERROR, CLAMPED_ERROR
from aiida_tdagwph.units import HBAR

ITERATIONS = 8  # of one step, at most
SHORTEST = 1e-9  # fs; a step that fails even then has diverged
BRIEF = 0.005  # fs; only a jump in the field needs shorter steps, and each may use a tenth of the run's tolerance
ROUNDING = 1e-13  # an error that no step need be below
SPARE = 0.01  # of the allowed error; a step that uses less is doubled


@dataclass(frozen=True, eq=False)
class _Step:
    """The weights for steps of one length. The terms are the variables before it, and the sources at each node."""

    length: float  # fs
    excitons: Convolution  # to the nodes and the outputs
    places: Integers  # of the nodes, and then of the outputs, among its times
    nodes: Array  # (term, node, variable)
    amplitudes: Array  # (exciton, output, term)
    occupations: Array  # (output, term)
    tails: list[Array]  # `tail_weights` for the excitons, and for the carriers


class ClampedIntegrator:
    """Its numbers count the longest steps, each of which it halves `level` times."""

    def __init__(
        self, problem: Problem, numerics: Numerics, excitons: VerticalExcitons, dynamics: Dynamics, backend: Backend
    ) -> None:
        self._problem, self._numerics, self._dynamics, self._backend = problem, numerics, dynamics, backend
        self._equation, self._longest = VerticalEquation(problem, excitons, backend), clamped_step(problem, numerics)
        self._end, self._carrier = float(problem.times[-1]), sum(problem.pump.photons) / (2 * HBAR)
        self._foreseen, self._variables = self._linear_peak(), backend.zeros(1, len(self._equation.rates))
        self._level, self._duration = 0, max(self._end - problem.pump.start, self._longest)
        # The largest norms so far: of a, and of δc with δh. They begin well below what even a blocked pump will reach.
        least = 0.1 * min(self._foreseen, 0.1 / problem.pump.amplitude)
        self._peaks = np.array([least, least**2 / math.sqrt(self._equation.count)])
        self._diagonal, self._steps = backend.put(self._equation.diagonal), dict[int, _Step]()
        self._step(0)
        (electrons, holes), bands = problem.tracked.T, problem.system.valence.shape[1]
        self._tracked = electrons * bands + holes % bands, problem.system.momentum(electrons, holes) == 0
        self._pairs = problem.system.pairs(0)
        first = max(math.floor((problem.pump.start - problem.start) / self._longest), 0)
        self.numbers = range(first + 1, math.ceil((self._end - problem.start) / self._longest - 1e-9) + 1)

    def _linear_peak(self) -> float:
        """The largest norm that a would have in the middle or at the end of a pulse, if nothing blocked it."""
        pump, equation = self._problem.pump, self._equation
        times = {min(time, self._end) for part in pump.parts for time in (sum(part.span) / 2, part.span[1])}
        responses = (pump.response(equation.levels, pump.start, time).T * equation.dipoles for time in times)
        return float(max(np.linalg.norm(response.sum(axis=0)) for response in responses))

    def advance(self, number: int) -> None:
        variables, self._level = self._variables, max(self._level - 1, 0)
        place, origin = 0, self._problem.start + (number - 1) * self._longest  # `place` counts the steps of a level
        while place < 2**self._level:
            step = self._steps.get(self._level) or self._step(self._level)
            start = origin + place * step.length
            if start > self._end - step.length / 2e3:
                break
            after, used = self._attempt(step, start, variables)
            if after is None:
                if step.length < SHORTEST:
                    raise divergence(start)
                self._level, place = self._level + 1, 2 * place
                continue
            variables, place = after, place + 1
            self._dynamics.time_step[0] = min(self._dynamics.time_step[0], max(step.length, BRIEF))
            if used < SPARE and place % 2 == 0:
                self._level, place = self._level - 1, place // 2
        self._variables = variables

    def _step(self, level: int) -> _Step:
        equation, pump, put = self._equation, self._problem.pump, self._backend.put
        length, count = self._longest / 2**level, equation.count
        outputs = max(round(length / self._problem.interval), 1)
        fractions = np.concatenate([NODES, np.arange(1, outputs + 1) / outputs])
        times, places = np.unique(length * fractions, return_inverse=True)
        excitons = Convolution(equation.rates[:count], times, (pump.photons[1] + 4 * pump.beat) / HBAR)
        amplitudes = excitons.weights(self._carrier)[:, places]
        rates, kinds = np.unique(equation.rates[count:], return_inverse=True)
        carriers = Convolution(rates, length * NODES, 0.0).weights()[..., kinds]
        occupations = Convolution(equation.rates[count : count + 1], times, 0.0).weights()[:, places[COUNT:], 0].T
        nodes = np.concatenate([amplitudes[:, :COUNT], carriers], axis=2)
        tails = [put(tail_weights(carrier, length)) for carrier in (self._carrier, 0.0)]
        step = _Step(length, excitons, places, put(nodes), put(amplitudes[:, COUNT:].T), put(occupations), tails)
        if length >= min(BRIEF, self._longest):
            self._steps[level] = step
        return step

    def _attempt(self, step: _Step, start: float, initial: Array) -> tuple[Array | None, float]:
        """The variables after a step, and the share of the allowed error that it used. If it fails they are None."""
        backend, xp, pump, count = self._backend, self._backend.xp, self._problem.pump, self._equation.count
        fields, driven = backend.zeros(COUNT, 3), None
        linear = step.nodes[0, ...] * initial
        if pump.is_on(start, start + step.length):
            fields = backend.put(pump.field(start + step.length * NODES))
            driven = backend.put(self._driven(step.excitons, start)[step.places])
            linear[:, :count] += driven[:COUNT, :]
        variables, added, last = linear, 0.0, math.inf
        for _ in range(ITERATIONS):
            sources, sizes = self._equation.sources(variables, fields)
            before, added = added, xp.sum(step.nodes[1:, ...] * sources[:, None, :], axis=0)
            variables = linear + added
            tails = xp.concat([step.tails[0] @ sources[:, :count], step.tails[1] @ sources[:, count:]], axis=1)
            rows = xp.concat([variables, sources, added - before, tails])
            squares = [self._backend.squared_lengths(part) for part in (rows[:, :count], rows[:, count:])]
            peaks, missed, change, remaining = self._errors(step.length, backend.get(xp.concat([*squares, sizes])))
            if not (missed <= 1 and change < last):
                break
            if remaining <= 1:
                self._peaks = peaks
                self._record(step, start, xp.concat([initial, sources]), driven)
                return variables[-1:, :], missed
            last = change
        return None, math.inf

    def _errors(self, length: float, measures: Floats) -> tuple[Floats, float, float, float]:
        """The new peaks, and three shares of the allowed error: the polynomial's, the last change, and that to come."""
        squares = np.maximum.reduceat(measures[:-3].reshape(2, -1), COUNT * np.arange(4), axis=1)
        norms, sources, changes, tails = np.sqrt(squares.T)  # each of the excitons and of the carriers
        coherence, occupation, potential = measures[-3:].tolist()
        problem, peaks = self._problem, np.maximum(self._peaks, norms)
        duration = self._duration / 10 if length < min(BRIEF, self._longest) else length
        scales = np.array([peaks[0], max(peaks[1], peaks[0] * coherence / problem.pump.amplitude)])
        allowed = scales * self._numerics[CLAMPED_ERROR] * duration / self._duration
        # Blocking must be right in itself, however weak it is. On the flanks of a pulse it counts by its peak.
        growth = max(self._foreseen / max(norms[0], 1e-9 * self._foreseen, 1e-300), 1.0) ** 3
        allowed[0] = min(allowed[0], self._numerics[BLOCKING_ERROR] * duration * sources[0] * growth)
        allowed = np.maximum(allowed, ROUNDING * scales) + 1e-300
        # 1/fs: how fast the sources pass a change of the variables on, which is how much an iteration shrinks it.
        rate = (2 * self._equation.kernel * occupation + 6 * potential * math.sqrt(max(occupation, 0.0))) / HBAR
        contraction = min(length * (rate + 4 * problem.damping.pure_dephasing_rate), 1.0)
        relative = allowed / (scales + 1e-300)
        change = float((changes / (scales + 1e-300)).max())
        return peaks, float((length * tails / allowed).max()), change, contraction * change / relative.min()

    def _driven(self, excitons: Convolution, start: float) -> Complexes:
        """(time, exciton): what the pump adds. Gauss's rule serves between a pulse's ends, where it is smooth."""
        equation, times, pump = self._equation, start + excitons.times, self._problem.pump
        gains = (excitons.pieces(pump.field(start + excitons.points)) * equation.dipoles).sum(axis=1) / (1j * HBAR)
        rough = np.zeros(len(gains), dtype=bool)
        for part in pump.parts:
            for begin, end in zip(part.span, part.span, strict=True) if isinstance(part, Pulse) else [part.span]:
                rough |= (begin < times[1:] - 1e-12) & (times[:-1] + 1e-12 < end)
        for n in np.flatnonzero(rough):
            gains[n] = (pump.response(equation.levels, times[n], times[n + 1]).T * equation.dipoles).sum(axis=0)
        return excitons.accumulate(gains)

    def _record(self, step: _Step, start: float, terms: Array, driven: Array | None) -> None:
        """The outputs that a step has reached."""
        problem, backend, count = self._problem, self._backend, self._equation.count
        system, dynamics, scale, outputs = problem.system, self._dynamics, problem.pump.amplitude, len(step.places)
        last = (start + step.length - problem.start) / problem.interval
        if abs(last - round(last)) * problem.interval > step.length / 4:
            return
        first = round(last) + 1 - (outputs - COUNT)
        at = 0, slice(first, min(round(last) + 1, problem.outputs))
        due = at[1].stop - first
        amplitudes = (step.amplitudes[:, :due, :] @ terms[:, :count].mT[..., None])[..., 0].mT
        if driven is not None:
            amplitudes += driven[COUNT : COUNT + due, :]
        excess = step.occupations[:due, :] @ backend.gather(terms[:, count:], self._diagonal)
        pairs = backend.get(self._equation.pairs(amplitudes)) * scale
        excess = backend.get(excess).real.reshape(due, -1, len(system.grid)) * scale**2
        weights, conduction = pairs.real**2 + pairs.imag**2, pairs.shape[1]
        dynamics.electrons[at] = (weights.sum(axis=2) + excess[:, :conduction]).swapaxes(1, 2)
        dynamics.holes[at] = (weights.sum(axis=1) + excess[:, conduction:]).swapaxes(1, 2)
        flat = np.moveaxis(pairs, 3, 1).reshape(due, -1)
        dynamics.polarization[at] = system.polarization(*self._pairs, flat)
        dynamics.coherences[at] = flat[:, self._tracked[0]] * self._tracked[1]

    def finish(self) -> None:
        problem, dynamics = self._problem, self._dynamics
        if not problem.damping.present:
            density = self._equation.density(self._variables)
            dynamics.purity_error[0] = purity_error(density, problem.pump.amplitude, self._backend)
        late = problem.times > min(part.span[1] for part in problem.pump.parts)
        if late.any():
            carriers = dynamics.electrons[0, late], dynamics.holes[0, late]
            dynamics.rim_share[0] = rim_share(problem.system, dynamics.window[0], *carriers)

    def state(self) -> State:
        get, density = self._backend.get, self._equation.density(self._variables)
        blocks = {name: get(block) for name, block in density._asdict().items()}
        return blocks | {"variables": get(self._variables), "level": self._level, "peaks": self._peaks}

    def restore(self, state: State) -> None:
        """ρ is what counts, since another machine may find excitons with other phases. Older states hold only ρ."""
        backend = self._backend
        found = backend.get(self._equation.variables(Density(*(backend.put(state[name]) for name in Density._fields))))
        saved = state.get("variables", found)
        self._variables = backend.put(saved if abs(saved - found).max() <= 1e-10 * abs(found).max() else found)
        self._level, self._peaks = int(state.get("level", 0)), state.get("peaks", self._peaks)
