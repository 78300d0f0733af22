"""Strang's splitting for a weak pump: the static part (`exciton_step`) alternates with kicks (`phonon_step`).

The photoemission's orbitals are ψ_v = Uv(t, t0) and ψ_c = P Uv(t, t0), which gives
G<_cc(t1, t2) = i P(t1) Uv(t1, t2) P†(t2).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.absorption import Absorption
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.exciton_step import ExcitonStep
from aiida_tdagwph.engine.phonon_step import PhononKicks
from aiida_tdagwph.engine.photoemission import Orbitals, Spectrometer, with_norms
from aiida_tdagwph.engine.probe import Manifold, Probe
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.recorder import Recorder
from aiida_tdagwph.engine.window import Window, rim_share
from aiida_tdagwph.units import HBAR


def window_orbitals(problem: Problem, probe: Probe, window: Window, disorder: float, tight: bool) -> Orbitals:
    """ψ has a row for each kept state, and a column for each kept valence state."""
    system, bandwidth = problem.system, weak_bandwidth(problem, probe.pulse, window.width, disorder, tight)
    electrons, holes = window.electrons // system.conduction.shape[1], window.holes // system.valence.shape[1]
    return Orbitals({"conduction": electrons, "valence": holes}, len(holes), bandwidth, problem.pump.amplitude)


@dataclass(frozen=True, eq=False)
class SplitStep:
    """Propagates trajectories that have a window and a step in common. Each gets what it would get alone."""

    problem: Problem
    window: Window
    excitons: ExcitonStep
    kicks: PhononKicks
    dynamics: Dynamics
    tight: bool
    backend: Backend

    def pump(self, trajectories: list[int], rim_limit: float, report: Callable[[float], None]) -> list[int]:
        """Fill `dynamics`. Return the trajectories that were given up because they passed `rim_limit`."""
        problem, backend, xp, step = self.problem, self.backend, self.backend.xp, self.excitons.step
        per_output = round(problem.interval / step)
        recorder = Recorder(problem, self.window, self.dynamics, backend)
        probes = {n: _WeakProbe(self, problem.probe, n) for n in trajectories} if problem.probe else {}
        last = max([per_output * (problem.outputs - 1), *(probe.spectrometer.last for probe in probes.values())])
        numbers = range(min(self.excitons.pumped.start, last) + 1, last + 1)  # of the states after each step
        for probe in probes.values():
            probe.before_pump(numbers.start)
        kicks = {n: self.kicks.both(n, problem.start + step * np.array(numbers), step) for n in trajectories}
        pairs = {n: backend.zeros(*self.window.shape) for n in trajectories}
        for done, number in enumerate(numbers, start=1):
            output, remainder = divmod(number, per_output)
            moved = self.excitons(xp.stack(list(pairs.values())), number - 1)
            for place, n in enumerate(list(pairs)):
                before, (conduction, valence) = moved[place, ...], next(kicks[n])
                half = conduction @ before
                pairs[n] = half @ backend.adjoint(valence)
                if probes:
                    probes[n].advance(number, valence, (before, half, pairs[n]))
                if remainder == 0 and output < problem.outputs:
                    recorder.record(n, output, before, pairs[n])
                    if number > self.excitons.pumped.stop and self._rim_share(n, output) > rim_limit:
                        del pairs[n]
            report(done / len(numbers))
            if not pairs:
                break
        for n in set(probes) & set(pairs):
            probes[n].finish()
        return [n for n in trajectories if n not in pairs]

    def _rim_share(self, trajectory: int, output: int) -> float:
        """The largest so far."""
        dynamics, at = self.dynamics, (trajectory, output)
        share = rim_share(self.problem.system, self.window.width, dynamics.electrons[at], dynamics.holes[at])
        dynamics.rim_share[trajectory] = max(dynamics.rim_share[trajectory], share)
        return float(dynamics.rim_share[trajectory])

    def impulse(self, trajectory: int, absorption: Absorption) -> Floats:
        """The absorption's S. The impulse and the readings fall halfway through static steps, which keeps the order."""
        backend, xp, vertical, step = self.backend, self.backend.xp, self.excitons.vertical, self.excitons.step
        dipoles, half_step = vertical.dipoles @ self.problem.pump.polarization, self.excitons.phases(0.5)
        start = np.zeros(np.prod(self.window.shape), dtype=complex)
        start[vertical.pairs] = vertical.to_pairs(dipoles * half_step)
        pairs = backend.put(start.reshape(1, *self.window.shape))
        positions, reading = backend.put(vertical.pairs), backend.put(vertical.to_pairs(dipoles * half_step.conj()))
        response = [backend.put(np.vdot(dipoles, dipoles))]
        for conduction, valence in self.kicks.both(trajectory, absorption.times(step)[1:] - step / 2, step):
            pairs = conduction @ pairs @ backend.adjoint(valence)
            response.append(xp.vecdot(reading, backend.gather(pairs, positions)[0, :]))
            pairs = self.excitons(pairs, None)
        return absorption.strength(backend.get(xp.stack(response)), step)


class _WeakProbe:
    """Carries Uv along for one trajectory, and hands ψ to its spectrometer."""

    def __init__(self, split: SplitStep, probe: Probe, trajectory: int) -> None:
        self._split, self._probe, self._trajectory, self._backend = split, probe, trajectory, split.backend
        problem, window, step = split.problem, split.window, split.excitons.step
        orbitals = window_orbitals(problem, probe, window, split.kicks.disorder[trajectory], split.tight)
        output = split.dynamics, trajectory
        self.spectrometer = Spectrometer(probe, orbitals, (problem.start, step), output, split.backend)
        levels = problem.system.valence.ravel()[window.holes]
        self._phases = split.backend.put(np.exp(-1j * levels * step / HBAR)[:, None])
        self._valence = split.backend.put(np.eye(len(levels)))

    def before_pump(self, stop: int) -> None:
        """The states up to number `stop`, while P is still zero."""
        split, numbers = self._split, range(self.spectrometer.first, stop)
        times = split.problem.start + split.excitons.step * np.array(numbers)
        empty = self._backend.zeros(*split.window.shape)
        kicks = split.kicks.propagators("valence", self._trajectory, times, split.excitons.step)
        for number, kick in zip(numbers, kicks, strict=True):
            self.advance(number, kick, (empty, empty, empty))

    def advance(self, number: int, kick: Array, pairs: tuple[Array, Array, Array]) -> None:
        """One step. `pairs` are P before the kick, after its electron half, and after all of it."""
        if self.spectrometer.first <= number <= self.spectrometer.last:
            before = self._phases * self._valence
            self._valence = kick @ before
            self.spectrometer.record(number, partial(self._rows, before, pairs))

    def _rows(self, valence: Array, pairs: tuple[Array, Array, Array], manifold: Manifold, rows: Array) -> Array:
        """Halfway through the kick: the mean of both sides, with the occupations that the recorder stores."""
        xp, (before, half, after) = self._backend.xp, pairs
        if manifold == "conduction":
            before, half = xp.take(before, rows, axis=0), xp.take(half, rows, axis=0)
            electrons = xp.real(xp.vecdot(before, before) + xp.vecdot(half, half)) / 2
            return with_norms((before + half) @ valence, electrons, self._backend)
        holes = xp.sum(xp.abs(before) ** 2 + xp.abs(after) ** 2, axis=0) * (self._split.problem.pump.amplitude**2 / 2)
        return with_norms(xp.take(valence + self._valence, rows, axis=0), 1 - xp.take(holes, rows), self._backend)

    def finish(self) -> None:
        """Add the valence states outside the window, which stay full and feel no phonons."""
        dynamics, valence = self._split.dynamics, self._split.problem.system.valence
        outside = ~np.isin(np.arange(valence.size), self._split.window.holes).reshape(valence.shape)
        for name, detector in self._probe.detectors.items():
            if detector.manifold == "valence":
                lines = self._probe.pulse.line(detector.energies - valence[..., None]) * outside[..., None]
                dynamics.spectra[name][self._trajectory] += detector.regions @ lines.sum(axis=1)
        dynamics.aliasing[self._trajectory] = self.spectrometer.aliasing
