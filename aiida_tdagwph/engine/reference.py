"""The reference solver: Runge-Kutta steps on `dense_equation`, at any field."""

import math
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.bandwidth import Bandwidth
from aiida_tdagwph.engine.dense_equation import EquationOfMotion
from aiida_tdagwph.engine.exponential import spectral_radius
from aiida_tdagwph.engine.photoemission import Orbitals, Spectrometer, all_rows, history_size
from aiida_tdagwph.engine.probe import Manifold, Probe
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress, step_count
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.units import HBAR


def memory(system: System, modes: int, numerics: Numerics) -> float:
    """The whole kernel, the couplings, and a dozen density matrices."""
    electrons, holes = system.conduction.size, system.valence.size
    kernel = (electrons * holes) ** 2 / len(system.grid)
    return 16 * (kernel + modes * (electrons**2 + holes**2) + 12 * (electrons + holes) ** 2)


def probe_memory(problem: Problem, probe: Probe, moving: bool, numerics: Numerics) -> float:
    """ψ's recent past, at the most frequent sampling that a step can force."""
    orbitals = _orbitals(problem, probe)
    return 16 * history_size(probe, orbitals, orbitals.bandwidth.limit / 2)


def solve(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
    """Integrate one trajectory after the other."""
    equation, dynamics = EquationOfMotion(problem, backend), Dynamics.zeros(problem)
    longest = numerics.time_step or _time_step(equation, numerics.tight)
    if problem.probe is not None:
        longest = min(longest, _orbitals(problem, problem.probe).bandwidth.limit)
    dynamics.time_step[:] = problem.interval / step_count(problem.interval, longest)
    for trajectory in range(problem.trajectories):
        _integrate(equation, dynamics, trajectory, progress)
    return dynamics


def _integrate(equation: EquationOfMotion, dynamics: Dynamics, trajectory: int, progress: Progress) -> None:
    problem, backend, step = equation.problem, equation.backend, float(dynamics.time_step[trajectory])
    amplitudes = None if problem.amplitudes is None else problem.amplitudes[trajectory : trajectory + 1]
    per_output, size = round(problem.interval / step), len(equation.energies)
    first, last = math.floor((-problem.pump.duration / 2 - problem.start) / step), per_output * (problem.outputs - 1)
    state, spectrometer = backend.zeros(1, size, size), None
    if problem.probe is not None:
        orbitals, clock = _orbitals(problem, problem.probe), (problem.start, step)
        spectrometer = Spectrometer(problem.probe, orbitals, clock, (dynamics, trajectory), backend)
        first, last = min(first, spectrometer.first - 1), max(last, spectrometer.last)
        state = backend.put(np.array([np.zeros((size, size)), np.eye(size)]))
    for number in range(first + 1, last + 1):
        time, (output, remainder) = problem.start + number * step, divmod(number, per_output)
        state = equation.runge_kutta(time - step, step, state, amplitudes)
        if remainder == 0 or number == last:
            density = _checked(backend.get(state[0, ...]), time)
            if remainder == 0 and 0 <= output < problem.outputs:
                _record(equation, density, dynamics, (trajectory, output))
            progress("dynamics", trajectory * (last - first) + number - first, problem.trajectories * (last - first))
        if spectrometer is not None and spectrometer.wants(number):
            _checked(backend.get(state[0, ...]), time)
            spectrometer.record(number, partial(_rows, equation.orbitals(time, state), backend))
    if spectrometer is not None:
        dynamics.aliasing[trajectory] = spectrometer.aliasing


def _rows(orbitals: dict[Manifold, Array], backend: Backend, manifold: Manifold, rows: Array) -> Array:
    return backend.xp.take(orbitals[manifold], rows, axis=0)


def _orbitals(problem: Problem, probe: Probe) -> Orbitals:
    """A strong pump makes replicas of all bands, so the samples resolve three photons beyond them."""
    system = problem.system
    margin = 3 * (problem.pump.photon_energy + _rabi(problem)) + 5 * probe.pulse.resolution + 1.0
    band = float(system.valence.min() - margin), float(system.conduction.max() + margin)
    columns = system.conduction.size + system.valence.size
    return Orbitals(all_rows(system), columns, Bandwidth({"conduction": band, "valence": band}))


def _rabi(problem: Problem) -> float:
    """eV: the largest splitting that the field can cause."""
    return float(2 * problem.pump.amplitude * np.linalg.norm(problem.system.dipole, axis=-1).max())


def _time_step(equation: EquationOfMotion, tight: bool) -> float:
    """A step at which Runge-Kutta's phase error, ωt (ω dt)⁴/120, stays within bounds over the whole run."""
    problem, system = equation.problem, equation.problem.system
    rabi = _rabi(problem)
    optical = (max(problem.pump.photon_energy, system.gap) + rabi) / HBAR
    width = np.ptp([system.conduction.max(), system.valence.min()]) + spectral_radius(equation.kernel, equation.backend)
    duration = problem.interval * (problem.outputs - 1)
    accurate = (120 * (2e-5 if tight else 1e-2) / (optical * duration)) ** 0.25 / optical
    return float(min(accurate, HBAR / (width + rabi), problem.lifetime / 10, problem.pump.duration / 50))


def _checked(density: Complexes, time: float) -> Complexes:
    if not np.abs(density).max() < 1.01:
        raise NumericalError(f"the density matrix diverged by {time:g} fs; lower [solver] time_step_fs")
    return density


def _record(equation: EquationOfMotion, density: Complexes, dynamics: Dynamics, at: tuple[int, int]) -> None:
    problem, electrons = equation.problem, equation.electrons
    occupations, coherence = density.diagonal().real, density[:electrons, electrons:]
    vertical = problem.system.pairs(0)
    dynamics.electrons[at].flat = occupations[:electrons]
    dynamics.holes[at].flat = -occupations[electrons:]
    dynamics.polarization[at] = problem.system.polarization(*vertical, coherence[vertical])
    dynamics.coherences[at] = coherence[tuple(problem.tracked.T)]
