"""The paper's equation of motion as it stands: dense, nonlinear, and slow.

    iħ dρ/dt = [H, ρ] − damping,    H = | Hc  D  |,    Hc = εc + V + V†,    D = E(t)·r + K ρ_cv
                                        | D†  Hv |

Rows and columns run over all conduction states, then all valence states. The variable is ρ − ρ(start),
so that the holes of a weak pump are not lost in rounding 1 − ρ_vv.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exponential import spectral_radius
from aiida_tdagwph.engine.phonons import PhononPotential, advance
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.units import HBAR


class EquationOfMotion:
    """The right-hand side, for a batch of trajectories."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        system, count = problem.system, len(problem.system.grid)
        self.problem, self.backend = problem, backend
        self.electrons, self.holes = system.conduction.size, system.valence.size
        self.levels = [backend.put(np.diag(bands.ravel())[None]) for bands in (system.conduction, system.valence)]

        pairs = [system.pairs(q) for q in range(count)]
        self.kernel = backend.zeros(count, len(pairs[0][0]), len(pairs[0][0]))
        for q in range(count):
            self.kernel[q, ...] = backend.put(system.kernel.block(q, pairs[q], pairs[q]))
        by_momentum = np.concatenate([electrons * self.holes + holes for electrons, holes in pairs])
        self.by_momentum, self.by_state = backend.put(by_momentum), backend.put(np.argsort(by_momentum))

        dipole = np.zeros((self.electrons, self.holes, 3), dtype=complex)
        dipole[pairs[0]] = system.pair_dipoles(*pairs[0])
        self.dipole = backend.put(dipole)

        occupied = np.arange(self.electrons + self.holes) >= self.electrons
        self.ground_state = backend.put(occupied)
        self.decay_rates = backend.put(np.where(occupied[:, None] == occupied, 1, 0.5) / problem.lifetime)

        self.potentials = []
        if problem.amplitudes is not None and system.vibrations is not None:
            couplings = (system.vibrations.conduction, self.electrons), (system.vibrations.valence, self.holes)
            self.potentials = [PhononPotential(system.grid, g, np.arange(size), backend) for g, size in couplings]

    def band_hamiltonians(self, time: float, amplitudes: Complexes | None) -> list[Array]:
        """Hc and Hv: the bands, and the paper's electron-phonon term in M."""
        vibrations = self.problem.system.vibrations
        if amplitudes is None or vibrations is None:
            return self.levels
        now = advance(amplitudes, vibrations.energies, time)
        return [levels + potential(now) for levels, potential in zip(self.levels, self.potentials, strict=True)]

    def electron_hole_potential(self, coherence: Array) -> Array:
        """The paper's δV^{e-h} = K ρ_cv, which is block diagonal in q."""
        xp = self.backend.xp
        vectors = xp.reshape(self.backend.gather(coherence, self.by_momentum), (-1, *self.kernel.shape[:2], 1))
        return xp.reshape(self.backend.gather(self.kernel @ vectors, self.by_state), coherence.shape)

    def hamiltonian(self, time: float, change: Array, amplitudes: Complexes | None) -> Array:
        """The paper's H^{aGW}(t)."""
        backend, xp = self.backend, self.backend.xp
        conduction, valence = self.band_hamiltonians(time, amplitudes)
        light = self.dipole @ backend.put(self.problem.pump.field(time))
        interband = light + self.electron_hole_potential(change[:, : self.electrons, self.electrons :])
        rows = [conduction, interband], [backend.adjoint(interband), valence]
        return xp.concat([xp.concat(row, axis=2) for row in rows], axis=1)

    def rate(self, time: float, change: Array, amplitudes: Complexes | None) -> Array:
        """dρ/dt, from the paper's central equation of motion."""
        hamiltonian = self.hamiltonian(time, change, amplitudes)
        product, ground = hamiltonian @ change, hamiltonian * self.ground_state
        commutator = (product - self.backend.adjoint(product)) + (ground - self.backend.adjoint(ground))
        return commutator * (-1j / HBAR) - self.decay_rates * change

    def runge_kutta(self, time: float, step: float, change: Array, amplitudes: Complexes | None) -> Array:
        """One classical fourth-order step."""
        first = self.rate(time, change, amplitudes)
        second = self.rate(time + step / 2, change + step / 2 * first, amplitudes)
        third = self.rate(time + step / 2, change + step / 2 * second, amplitudes)
        fourth = self.rate(time + step, change + step * third, amplitudes)
        return change + step / 6 * (first + 2 * (second + third) + fourth)


def memory(system: System, modes: int, numerics: Numerics) -> float:
    """The whole kernel, the couplings, and a dozen density matrices."""
    electrons, holes = system.conduction.size, system.valence.size
    kernel = (electrons * holes) ** 2 / len(system.grid)
    return 16 * (kernel + modes * (electrons**2 + holes**2) + 12 * (electrons + holes) ** 2)


def solve(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
    """Integrate one trajectory after the other."""
    equation = EquationOfMotion(problem, backend)
    steps = math.ceil(problem.interval / (numerics.time_step or _time_step(equation, numerics.tight)) - 1e-9)
    step = problem.interval / steps
    dynamics = Dynamics.zeros(problem)
    dynamics.numerics["time_step_fs"] = step
    for trajectory in range(problem.trajectories):
        amplitudes = None if problem.amplitudes is None else problem.amplitudes[trajectory : trajectory + 1]
        change = backend.zeros(1, *equation.decay_rates.shape)
        for output, start in enumerate(problem.times[:-1].tolist(), start=1):
            if start + problem.interval > -problem.pump.duration / 2:
                for number in range(steps):
                    change = equation.runge_kutta(start + number * step, step, change, amplitudes)
            _record(equation, change[0, ...], dynamics, (trajectory, output))
            intervals = problem.outputs - 1
            progress("dynamics", trajectory * intervals + output, problem.trajectories * intervals)
    return dynamics


def _time_step(equation: EquationOfMotion, tight: bool) -> float:
    """A step at which Runge-Kutta's phase error, ωt (ω dt)⁴/120, stays within bounds over the whole run."""
    problem, system = equation.problem, equation.problem.system
    rabi = 2 * problem.pump.amplitude * np.linalg.norm(system.dipole, axis=-1).max()
    optical = (max(problem.pump.photon_energy, system.gap) + rabi) / HBAR
    width = np.ptp([system.conduction.max(), system.valence.min()]) + spectral_radius(equation.kernel, equation.backend)
    duration = problem.interval * (problem.outputs - 1)
    accurate = (120 * (2e-5 if tight else 1e-2) / (optical * duration)) ** 0.25 / optical
    return float(min(accurate, HBAR / (width + rabi), problem.lifetime / 10, problem.pump.duration / 50))


def _record(equation: EquationOfMotion, change: Array, dynamics: Dynamics, at: tuple[int, int]) -> None:
    density = equation.backend.get(change)
    problem, electrons = equation.problem, equation.electrons
    occupations, coherence = density.diagonal().real, density[:electrons, electrons:]
    if not np.abs(density).max() < 1.01:
        raise NumericalError(f"the density matrix diverged by {problem.times[at[1]]:g} fs; lower [solver] time_step_fs")
    vertical = problem.system.pairs(0)
    dynamics.electrons[at].flat = occupations[:electrons]
    dynamics.holes[at].flat = -occupations[electrons:]
    dynamics.polarization[at] = problem.system.polarization(*vertical, coherence[vertical])
    dynamics.coherences[at] = coherence[tuple(problem.tracked.T)]
