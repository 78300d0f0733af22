"""The electron-phonon term: Eq. (7), with the classical phonons of Eq. (10).

h^{e-ph} = V + V†,    V[m k+q, n k] = Nq^(−1/2) Σ_ν g[q, k, ν, m, n] a_qν(t)
a_qν(t) = a_qν(0) exp(−iω_qν t/ħ),    thermal: a_qν(0) = sqrt(n_qν + 1/2) exp(iφ_qν)
"""

import math
from collections.abc import Iterable

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.units import BOLTZMANN, HBAR

CHUNK = 128  # states or momenta that are handled at once


def bose_occupations(energies: Floats, temperature: float) -> Floats:
    """n: (q, mode), at a temperature in K. It is zero for the modes without energy, which do not move."""
    active = energies > 0
    with np.errstate(divide="ignore", over="ignore"):
        return active / np.expm1(np.where(active, energies, 1.0) / (BOLTZMANN * temperature))


def thermal_amplitudes(energies: Floats, temperature: float, seed: int, trajectories: range) -> Complexes:
    """a(0): (trajectory, q, mode). Trajectory n depends on the seed and n alone."""
    active, occupation = energies > 0, bose_occupations(energies, temperature)
    # NumPy promises a stable stream for its bit generators, but not for the methods of Generator.
    streams = (np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(n,))) for n in trajectories)
    turns = np.array([stream.random_raw(energies.shape) for stream in streams]) / 2.0**64
    return np.where(active, np.sqrt(occupation + 0.5), 0.0) * np.exp(2j * np.pi * turns)


class Oscillators:
    """The amplitudes of one trajectory, on the device. They move freely, in double precision."""

    def __init__(self, amplitudes: Complexes, energies: Floats, backend: Backend) -> None:
        self._start, self._rates = backend.put_as_is(amplitudes + 0j), backend.put_as_is(-1j * energies / HBAR)
        self._backend = backend

    def at(self, times: Iterable[float]) -> Array:
        """a(t): (q, time, mode)."""
        xp = self._backend.xp
        amplitudes = xp.stack([self._start * xp.exp(self._rates * float(time)) for time in times], axis=1)
        return xp.astype(amplitudes, self._backend.dtype)


class PhononPotential:
    """V between all the states of one manifold."""

    def __init__(self, system: System, manifold: Manifold, backend: Backend) -> None:
        assert system.vibrations is not None
        (points, bands), modes, xp = system.levels(manifold).shape, system.vibrations.energies.shape[1], backend.xp
        states, self._backend, self._size = np.arange(points * bands), backend, points * bands
        self._coupling = backend.zeros(points, modes, len(states) * bands)  # g*/√Nq: (q, mode, state · m)
        for start in range(0, len(states), CHUNK):
            some = system.vibrations.coupling(manifold, states[start : start + CHUNK], backend)
            some = xp.astype(xp.reshape(xp.conj(some), (points, modes, -1)), backend.dtype) / math.sqrt(points)
            self._coupling[..., start * bands : start * bands + some.shape[2]] = some
        q = system.grid.minus[states // bands, states[:, None] // bands]
        self._elements = backend.put(((q * len(states) + states[:, None]) * bands + states % bands).ravel())

    def adjoint(self, amplitudes: Array) -> Array:
        """(state, state), eV: V†, for amplitudes (q, 1, mode)."""
        backend, xp = self._backend, self._backend.xp
        return xp.reshape(backend.pick(xp.conj(amplitudes) @ self._coupling, self._elements), (self._size, -1))
