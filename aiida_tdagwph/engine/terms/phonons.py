"""The electron-phonon term: Eq. (7), with the classical phonons of Eq. (10).

h^{e-ph} = V + V†,    V[m k+q, n k] = Nq^(−1/2) Σ_ν g[q, k, ν, m, n] a_qν(t)
a_qν(t) = a_qν(0) exp(−iω_qν t/ħ),    thermal: a_qν(0) = sqrt(n_qν + 1/2) exp(iφ_qν)
"""

import math
from collections.abc import Iterable

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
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
    """V in one manifold, with the `kept` states first. A team's member holds the coupling out of `rank_states`."""

    def __init__(self, system: System, manifold: Manifold, kept: Integers, backend: Backend) -> None:
        assert system.vibrations is not None
        grid, bands, modes = system.grid, system.levels(manifold).shape[1], system.vibrations.energies.shape[1]
        self.states = np.concatenate([kept, np.setdiff1d(np.arange(len(grid) * bands), kept)])
        self.size, self.kept, self._backend = len(self.states), len(kept), backend
        self.rank_states = self.states[backend.team.part(self.size)]
        self._coupling = backend.zeros(len(grid), modes, len(self.rank_states) * bands)  # g*/√Nq: (q, mode, row · m)
        for start in range(0, len(self.rank_states), CHUNK):
            some = system.vibrations.coupling(manifold, self.rank_states[start : start + CHUNK]).reshape(
                len(grid), modes, -1
            )
            columns = slice(start * bands, start * bands + some.shape[2])
            self._coupling[..., columns] = backend.put(some.conj() / math.sqrt(len(grid)))
        k, band = np.divmod(self.states, bands)
        q = grid.minus[k, self.rank_states[:, None] // bands]
        self._elements = backend.put(
            ((q * len(self.rank_states) + np.arange(len(self.rank_states))[:, None]) * bands + band).ravel()
        )
        self._bands = bands

    def adjoint_rows(self, amplitudes: Array) -> Array:
        """(time, row, state), eV: this member's rows of V†, for amplitudes (q, time, mode)."""
        backend, xp = self._backend, self._backend.xp
        by_q = xp.permute_dims(xp.conj(amplitudes) @ self._coupling, (1, 0, 2))
        return xp.reshape(backend.gather(by_q, self._elements), (amplitudes.shape[1], len(self.rank_states), self.size))

    def adjoint(self, amplitudes: Array) -> Array:
        """(state, state), eV: V†, for amplitudes (q, 1, mode)."""
        return self._backend.join(self.adjoint_rows(amplitudes)[0, ...], self._backend.team.counts(self.size))

    def mean_squares(self, amplitudes: Complexes) -> tuple[Floats, Floats]:
        """eV²: the time average of |V|² from the `rank_states` to each, and its sum over the kept ones by (q, mode)."""
        backend, xp, weights = self._backend, self._backend.xp, np.abs(amplitudes[..., None]) ** 2
        kept = self._bands * min(max(self.kept - backend.team.part(self.size).start, 0), len(self.rank_states))
        by_element, by_mode = [], []
        for start in range(0, len(weights), CHUNK):
            at = slice(start, min(start + CHUNK, len(weights)))
            squares = backend.squares(self._coupling[at, ...])
            squares *= xp.astype(backend.put_as_is(weights[at]), squares.dtype)
            by_element.append(xp.sum(squares, axis=1))
            by_mode.append(backend.get(xp.sum(squares[..., :kept], axis=2)))
        elements = backend.get(backend.pick(xp.concat(by_element), self._elements))
        return elements.reshape(len(self.rank_states), self.size), np.concatenate(by_mode).astype(float)
