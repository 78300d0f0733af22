"""The potential of classical phonons.

a_qν(t) = a_qν(0) exp(−iω_qν t/ħ),    thermal: a_qν(0) = sqrt(n_qν + 1/2) exp(iφ_qν)
V[m k+q, n k] = Nq^(−1/2) Σ_ν g[q, k, ν, m, n] a_qν(t),    and the Hamiltonian gains V + V†
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.units import BOLTZMANN, HBAR


def thermal_amplitudes(energies: Floats, temperature: float, seed: int, trajectories: range) -> Complexes:
    """a(0): (trajectory, q, mode). Trajectory n depends on the seed and n alone."""
    active = energies > 0
    with np.errstate(divide="ignore", over="ignore"):
        occupation = 1 / np.expm1(np.where(active, energies, 1.0) / (BOLTZMANN * temperature))
    # NumPy promises a stable stream for its bit generators, but not for the methods of Generator.
    streams = (np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(n,))) for n in trajectories)
    turns = np.array([stream.random_raw(energies.shape) for stream in streams]) / 2.0**64
    return np.where(active, np.sqrt(occupation + 0.5), 0.0) * np.exp(2j * np.pi * turns)


def advance(amplitudes: Complexes, energies: Floats, time: float) -> Complexes:
    """The amplitudes (..., q, mode) after `time` fs of free motion."""
    return amplitudes * np.exp(-1j * energies * time / HBAR)


def mean_square_potential(grid: Grid, coupling: Complexes, amplitudes: Complexes) -> Floats:
    """(state, state), eV²: |V + V†|² of each element, averaged over time, for amplitudes (q, mode)."""
    weights = np.abs(amplitudes) ** 2 / len(grid)
    by_q = np.array([np.tensordot(w, g.real**2 + g.imag**2, (0, 1)) for w, g in zip(weights, coupling, strict=True)])
    square = by_q[grid.minus, np.arange(len(grid))].swapaxes(1, 2).reshape(len(grid) * coupling.shape[-1], -1)
    return square + square.T


class PhononPotential:
    """V + V† between some states of one manifold."""

    def __init__(self, grid: Grid, coupling: Complexes, states: Integers, backend: Backend) -> None:
        bands = coupling.shape[-1]
        k, band = np.divmod(states, bands)
        q = grid.minus[np.ix_(k, k)]
        # Only the columns of kept states are stored: (q, mode, column · m).
        self._coupling = backend.zeros(len(grid), coupling.shape[2], len(states) * bands)
        for number, at_q in enumerate(coupling):
            columns = at_q[k, :, :, band].swapaxes(0, 1).reshape(coupling.shape[2], -1)
            self._coupling[number, ...] = backend.put(columns / np.sqrt(len(grid)))
        self._elements = backend.put(((q * len(states) + np.arange(len(states))) * bands + band[:, None]).ravel())
        self._backend = backend
        self.size = len(states)

    def __call__(self, amplitudes: Complexes) -> Array:
        """(batch, state, state), eV, for amplitudes (batch, q, mode)."""
        backend, xp = self._backend, self._backend.xp
        by_q = backend.put(amplitudes.swapaxes(0, 1)) @ self._coupling
        elements = backend.gather(xp.permute_dims(by_q, (1, 0, 2)), self._elements)
        potential = xp.reshape(elements, (-1, self.size, self.size))
        return potential + backend.adjoint(potential)
