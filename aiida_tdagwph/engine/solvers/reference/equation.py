"""The paper's equation of motion, Eq. (8), as it stands: dense, nonlinear, and slow.

    iħ dρ/dt = [H, ρ] − damping,    H = | Hc  D  |,    Hc = εc + V + V†,    D = E(t)·r + K ρ_cv
                                        | D†  Hv |

Rows and columns run over all conduction states, then all valence states. The variable is ρ − ρ(start),
so that the holes of a weak pump are not lost in rounding 1 − ρ_vv.

A probe sees G<(t1, t2) = i ρ^½(t1) U(t1, t2) ρ^½(t2), where U propagates under H. Without damping ρ is a
projector that U carries along, and this is exact. With damping it is a choice: it keeps the intensity
positive and its sum the occupation, and for a weak pump it is i P(t1) Uv(t1, t2) P†(t2).
"""

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.engine.observables.photoemission import density_root, with_norms
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.terms.bands import state_energies
from aiida_tdagwph.engine.terms.kernel import ElectronHolePotential
from aiida_tdagwph.engine.terms.phonons import Oscillators, PhononPotential
from aiida_tdagwph.engine.terms.pump import dipole_matrices
from aiida_tdagwph.units import HBAR


class EquationOfMotion:
    """The right-hand side. Its state is a stack: ρ − ρ(start), and for a probe exp(iεt/ħ) U as well."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        system = problem.system
        self.problem, self.backend = problem, backend
        self.electrons, self.holes = system.conduction.size, system.valence.size
        self.levels = [backend.put(np.diag(bands.ravel())[None]) for bands in (system.conduction, system.valence)]
        self.energies = state_energies(system)
        self.bands = backend.put(np.diag(self.energies))
        self.electron_hole_potential = ElectronHolePotential(system, backend)
        self.dipole = backend.put(dipole_matrices(system))

        occupied = np.arange(self.electrons + self.holes) >= self.electrons
        self.decay_rates = backend.put(problem.damping.rates(occupied))
        self.valence_projector = backend.put(np.diag(occupied))
        self.rates = backend.put(-1j * self.energies[:, None] / HBAR)

        self.potentials = [PhononPotential(system, name, backend) for name in MANIFOLDS if problem.moving]

    def band_hamiltonians(self, time: float, phonons: Oscillators | None) -> list[Array]:
        """Hc and Hv: the bands, and the paper's electron-phonon term in M."""
        if phonons is None:
            return self.levels
        now = phonons.at([time])
        halves = [potential.adjoint(now) for potential in self.potentials]
        return [levels + half + self.backend.adjoint(half) for levels, half in zip(self.levels, halves, strict=True)]

    def hamiltonian(self, time: float, change: Array, phonons: Oscillators | None) -> Array:
        """H^{aGW}(t) of Eq. (2)."""
        backend, xp = self.backend, self.backend.xp
        conduction, valence = self.band_hamiltonians(time, phonons)
        light = sum(
            self.dipole[axis, ...] * field for axis, field in enumerate(self.problem.pump.field(time).tolist()) if field
        )
        interband = light + self.electron_hole_potential(change[:, : self.electrons, self.electrons :])
        rows = [conduction, interband], [backend.adjoint(interband), valence]
        return xp.concat([xp.concat(row, axis=2) for row in rows], axis=1)

    def rate(self, time: float, state: Array, phonons: Oscillators | None) -> Array:
        """dρ/dt, from the paper's central equation of motion, and the rate of U in the interaction picture."""
        backend, change = self.backend, state[:1, ...]
        hamiltonian = self.hamiltonian(time, change, phonons)
        product = hamiltonian @ change
        product[..., self.electrons :] += hamiltonian[..., self.electrons :]  # H ρ(start)
        product *= -1j / HBAR
        rate = product + backend.adjoint(product)
        rate -= self.decay_rates * change
        if state.shape[0] == 1:
            return rate
        phases = backend.xp.exp(self.rates * time)
        driven = backend.xp.conj(phases) * ((hamiltonian - self.bands) @ (phases * state[1:, ...]))
        return backend.xp.concat([rate, driven * (-1j / HBAR)])

    def runge_kutta(self, time: float, step: float, state: Array, phonons: Oscillators | None) -> Array:
        """One classical fourth-order step."""
        first = self.rate(time, state, phonons)
        second = self.rate(time + step / 2, state + step / 2 * first, phonons)
        third = self.rate(time + step / 2, state + step / 2 * second, phonons)
        fourth = self.rate(time + step, state + step * third, phonons)
        return state + step / 6 * (first + 2 * (second + third) + fourth)

    def orbitals(self, time: float, state: Array) -> dict[Manifold, Array]:
        """ψ = ρ^½ U, with the occupations of ρ itself, whose eigenvalues the steps can push just past 0 and 1."""
        backend, xp = self.backend, self.backend.xp
        density = state[0, ...] + self.valence_projector
        rows = density_root(density, backend) @ (xp.exp(self.rates * time) * state[1, ...])
        rows = with_norms(rows, xp.real(xp.linalg.diagonal(density)), backend)
        return {"conduction": rows[: self.electrons, :], "valence": rows[self.electrons :, :]}
