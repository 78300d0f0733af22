"""The reference solver: Runge-Kutta steps on `equation`, at any field."""

import math
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.engine.control import Control, State, nested, part_of
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, Workload, probe_buffers, steps
from aiida_tdagwph.engine.observables.bandwidth import strong_bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer, all_rows
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.checks import divergence
from aiida_tdagwph.engine.solvers.reference.equation import EquationOfMotion
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_radius
from aiida_tdagwph.engine.terms.phonons import Oscillators
from aiida_tdagwph.methods.approximations import RUNGE_KUTTA_STEP
from aiida_tdagwph.units import HBAR


class Reference(Solver):
    """It is slow, and simple enough to be checked by eye."""

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        if not control.waiting:
            return
        equation = EquationOfMotion(problem, backend)
        step = _time_step(problem, numerics, spectral_radius(equation.electron_hole_potential.kernel, backend))
        for trajectory in list(control.waiting):
            control.dynamics.time_step[trajectory] = step
            control.drive(trajectory, [partial(_RungeKutta, equation, control.dynamics, trajectory)])

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        """Divergence shows as it goes."""

    def cost(self, problem: Problem, numerics: Numerics, points: int, double: bool) -> Workload:
        system, step = problem.system, _time_step(problem, numerics, 0.0)
        conduction, valence = system.conduction.shape[1], system.valence.shape[1]
        counts, pairs = StateCounts(points, points * conduction, points * valence), points * conduction * valence
        states, stack = counts.electrons + counts.holes, 1 + bool(problem.probe)
        buffers = [
            Buffer("kernel", (points, pairs, pairs)),
            Buffer("ρ, H and Runge-Kutta's stages", (12, stack, states, states)),
        ]
        if problem.moving and system.vibrations is not None:
            modes = system.vibrations.energies.shape[1]
            buffers.append(Buffer("couplings", (points, points, modes, conduction**2 + valence**2)))
        if problem.probe is not None:
            interval = step * strong_bandwidth(problem, problem.probe.pulse).stride(step)
            buffers += probe_buffers(problem, counts, states, interval, 16)
        growth = dict.fromkeys(("set-up", "steps"), (points / len(system.grid)) ** 3)
        return Workload(buffers, counts, steps(problem, step), growth, f"no window, {states} states")


def _time_step(problem: Problem, numerics: Numerics, kernel: float) -> float:
    """A step at which Runge-Kutta's phase error, ωt (ω dt)⁴/120, stays within bounds over the whole run.

    `kernel` is its largest eigenvalue in eV.
    """
    system, pump, rabi = problem.system, problem.pump, 2 * problem.interband_coupling(0.0)
    optical = (max(pump.photons[1], system.gap) + rabi) / HBAR
    width = system.conduction.max() - system.valence.min() + kernel
    duration = problem.interval * (problem.outputs - 1)
    accurate = (120 * numerics[RUNGE_KUTTA_STEP] / (optical * duration)) ** 0.25 / optical
    damping = problem.damping.shortest_time / 10
    longest = numerics.time_step or min(accurate, HBAR / (width + rabi), damping, HBAR / (8 * pump.beat))
    if problem.probe is not None:
        longest = min(longest, strong_bandwidth(problem, problem.probe.pulse).limit)
    return problem.interval / step_count(problem.interval, longest)


class _RungeKutta:
    """The `Integrator` of one trajectory."""

    def __init__(self, equation: EquationOfMotion, dynamics: Dynamics, trajectory: int) -> None:
        self._equation, self._dynamics, self._trajectory = equation, dynamics, trajectory
        problem, backend, self._step = equation.problem, equation.backend, float(dynamics.time_step[trajectory])
        self._phonons, self._spectrometer, size = None, None, len(equation.energies)
        if problem.amplitudes is not None and problem.system.vibrations is not None:
            self._phonons = Oscillators(problem.amplitudes[trajectory], problem.system.vibrations.energies, backend)
        self._per_output, self._state = round(problem.interval / self._step), backend.zeros(1, size, size)
        first = math.floor((problem.pump.start - problem.start) / self._step) + 1
        last = self._per_output * (problem.outputs - 1)
        if problem.probe is not None:
            orbitals = Orbitals(all_rows(problem.system), size, strong_bandwidth(problem, problem.probe.pulse))
            clock = problem.start, self._step
            self._spectrometer = Spectrometer(problem.probe, orbitals, clock, (dynamics, trajectory), backend)
            first, last = min(first, self._spectrometer.first), max(last, self._spectrometer.last)
            self._state = backend.put(np.array([np.zeros((size, size)), np.eye(size)]))
        self.numbers = range(first, last + 1)

    def advance(self, number: int) -> None:
        equation, problem = self._equation, self._equation.problem
        time, (output, remainder) = problem.start + number * self._step, divmod(number, self._per_output)
        self._state = equation.runge_kutta(time - self._step, self._step, self._state, self._phonons)
        if remainder == 0 or number == self.numbers[-1]:
            density = equation.backend.get(self._state[0, ...])
            if not np.abs(density).max() < 1.01:
                raise divergence(time)
            if remainder == 0 and 0 <= output < problem.outputs:
                self._record(density, (self._trajectory, output))
        if self._spectrometer is not None and self._spectrometer.wants(number):
            self._spectrometer.record(number, partial(self._rows, equation.orbitals(time, self._state)))

    def _rows(self, orbitals: dict[Manifold, Array], manifold: Manifold, rows: Array) -> Array:
        return self._equation.backend.xp.take(orbitals[manifold], rows, axis=0)

    def _record(self, density: np.ndarray, at: tuple[int, int]) -> None:
        problem, electrons, dynamics = self._equation.problem, self._equation.electrons, self._dynamics
        occupations, coherence = density.diagonal().real, density[:electrons, electrons:]
        vertical = problem.system.pairs(0)
        dynamics.electrons[at].flat = occupations[:electrons]
        dynamics.holes[at].flat = -occupations[electrons:]
        dynamics.polarization[at] = problem.system.polarization(*vertical, coherence[vertical])
        dynamics.coherences[at] = coherence[tuple(problem.tracked.T)]

    def finish(self) -> None:
        if self._spectrometer is not None:
            self._spectrometer.finish()

    def state(self) -> State:
        probe = {} if self._spectrometer is None else nested("probe", self._spectrometer.state())
        return {"state": self._equation.backend.get(self._state)} | probe

    def restore(self, state: State) -> None:
        self._state = self._equation.backend.put(state["state"])
        if self._spectrometer is not None:
            self._spectrometer.restore(part_of("probe", state))
