"""The rows of the phonon potential W = V + V† that a window needs, for any amplitudes.

W is one sum over q, so that its columns need only the coupling out of their own states:

    W[m k+q, n k] = Nq^(−1/2) Σ_f g[q, k, f, m, n] u_qf,    u_q = F a_q + F′ a*_−q

For a coupling that is interpolated from a real potential, the fields f are the modes again. A stored one may lack
that symmetry, and has its adjoint as a second set of fields.

Time reversal is used as far as W itself shows it, with nothing assumed about spin or gauge:

    W[ȳ, x̄] = φ_y W[y, x]* φ_x*,    and for spinors    φ_ȳ = −φ_y

So the rows of one state of each Kramers pair hold the whole potential.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations, Vibrations, WannierVibrations
from aiida_tdagwph.crystal.symmetry import Operation, kernel_phases
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.planes import COMPLEX, QUATERNION, Planes
from aiida_tdagwph.engine.terms.phonons import CHUNK

SAMPLES = 24  # states whose coupling to all the others is compared with their partners'


class RealFields:
    """`sources` is F beside F′, as (q, field, 2 × mode)."""

    def __init__(self, system: System) -> None:
        vibrations = system.vibrations
        assert isinstance(vibrations, StoredVibrations | WannierVibrations)
        self.system, self.energies, (points, modes) = system, vibrations.energies, vibrations.energies.shape
        self._parts: list[Vibrations] = [vibrations]
        self.sources: Complexes = np.tile(np.eye(2 * modes, dtype=complex), (points, 1, 1))
        if isinstance(vibrations, StoredVibrations):
            self._parts.append(vibrations.emitting(system.grid))
        else:
            self.sources = np.concatenate([self.sources[:, :modes, :modes], vibrations.conjugates()], axis=2)

    def coupling(self, manifold: Manifold, states: Integers, backend: Backend) -> Array:
        """(q, field, state, m), eV."""
        return backend.xp.concat([part.coupling(manifold, states, backend) for part in self._parts], axis=1)


def field_count(system: System) -> int:
    """At each q."""
    vibrations = system.vibrations
    return 0 if vibrations is None else vibrations.energies.shape[1] * (1 + isinstance(vibrations, StoredVibrations))


@dataclass(frozen=True, eq=False)
class Kramers:
    """For each state of a manifold."""

    partners: Integers
    phases: Complexes  # φ


def find_kramers(
    fields: RealFields, manifold: Manifold, kept: Integers, operations: list[Operation], backend: Backend
) -> Kramers | None:
    """None unless one of the `operations` pairs all states, the `kept` among themselves, and the coupling too."""
    grid, states = fields.system.grid, np.arange(fields.system.levels(manifold).size)
    reversal = next((operation for operation in operations if np.array_equal(operation.points, grid.minus[0])), None)
    if reversal is None:
        return None
    partners = reversal.electrons if manifold == "conduction" else reversal.holes
    if (partners == states).any() or (partners[partners] != states).any() or not np.isin(partners[kept], kept).all():
        return None
    columns = np.unique(kept[(np.arange(SAMPLES) * (np.sqrt(5) - 1) / 2 % 1 * len(kept)).astype(int)])
    ours, theirs = np.split(_sample(fields, manifold, np.concatenate([columns, partners[columns]]), backend), 2, axis=1)
    match = kernel_phases(ours, theirs[partners][None], columns)[0]
    if match is None or not match[1] or (match[0][partners] * match[0].conj()).real.max() > -0.9:
        return None
    return Kramers(partners, np.exp(1j * np.angle(match[0] - match[0][partners])))


def _sample(fields: RealFields, manifold: Manifold, columns: Integers, backend: Backend) -> Complexes:
    """(state, column): a potential in which every mode takes part, each with its zero-point amplitude."""
    grid, energies, bands = fields.system.grid, fields.energies, fields.system.levels(manifold).shape[1]
    amplitudes = np.exp(2j * np.pi * np.sqrt(2) * np.arange(energies.size).reshape(energies.shape) ** 2) * (
        energies > 0
    )
    values = fields.sources @ np.hstack([amplitudes, amplitudes[grid.minus[0]].conj()])[..., None]
    by_q = (backend.get(fields.coupling(manifold, columns, backend)) * values[..., None]).sum(axis=1)
    by_point = by_q[grid.minus[:, columns // bands], np.arange(len(columns))]
    return by_point.swapaxes(1, 2).reshape(-1, len(columns))


class WindowCoupling:
    """The rows are the `kept` states, or the first of each Kramers pair among them. A team shares them out.

    `columns` (block, state) has the rows and then the states outside, and their partners in a second block.
    Each column's state is multiplied by its entry in `phases`, which gives W the form of the algebra of `planes`.
    """

    def __init__(
        self, fields: RealFields, manifold: Manifold, kept: Integers, kramers: Kramers | None, backend: Backend
    ) -> None:
        grid, (points, bands) = fields.system.grid, fields.system.levels(manifold).shape
        states = np.concatenate([kept, np.setdiff1d(np.arange(points * bands), kept)])
        self.columns, self.phases = states[None], np.ones((1, len(states)), dtype=complex)
        if kramers is not None:
            first = states[states < kramers.partners[states]]
            self.columns = np.stack([first, kramers.partners[first]])
            self.phases = np.stack([np.ones(len(first)), kramers.phases[first]])
        self.planes, self._backend = Planes(COMPLEX if kramers is None else QUATERNION, backend), backend
        self.rows, self.energies = len(kept) // len(self.columns), fields.energies
        self.rank_states = ours = self.columns[0, : self.rows][backend.team.part(self.rows)]
        self._opposite, self._sources = grid.minus[0], backend.put(fields.sources.swapaxes(1, 2) / math.sqrt(points))
        self._from_opposite, self._phases = backend.put(self._opposite), backend.put(self.phases.conj())
        self._coupling = backend.zeros(points, fields.sources.shape[1], len(ours) * bands)  # (q, field, row · m)
        for start in range(0, len(ours), CHUNK):
            some = fields.coupling(manifold, ours[start : start + CHUNK], backend)
            some = backend.xp.astype(backend.xp.reshape(some, (*some.shape[:2], -1)), backend.dtype, copy=False)
            self._coupling[..., start * bands : start * bands + some.shape[2]] = some
        k, band = np.divmod(self.columns.ravel(), bands)
        q = grid.minus[k, ours[:, None] // bands]
        self._elements = backend.put(((q * len(ours) + np.arange(len(ours))[:, None]) * bands + band).ravel())

    def conjugate_rows(self, amplitudes: Array) -> Array:
        """(time, row, block, state), eV: this member's rows of W*, for amplitudes (q, time, mode)."""
        backend, xp = self._backend, self._backend.xp
        both = xp.concat([amplitudes, xp.conj(xp.take(amplitudes, self._from_opposite, axis=0))], axis=2)
        by_q = xp.permute_dims(both @ self._sources @ self._coupling, (1, 0, 2))
        shape = amplitudes.shape[1], len(self.rank_states), *self.columns.shape
        rows = xp.reshape(backend.gather(by_q, self._elements), shape)
        return rows if len(self.columns) == 1 else rows * self._phases

    def mean_squares(self, amplitudes: Complexes) -> tuple[Floats, Floats]:
        """eV²: the time average of |W|² as (rank state, block, state), and its sum by (q, mode)."""
        backend, xp = self._backend, self._backend.xp
        sizes, by_element, by_mode = np.abs(np.hstack([amplitudes, amplitudes[self._opposite]])), [], []
        for start in range(0, len(sizes), CHUNK):
            at = slice(start, min(start + CHUNK, len(sizes)))
            sources = self._sources[at, ...] * backend.put(sizes[at, :, None])
            squares = backend.squares(sources @ self._coupling[at, ...])
            by_element.append(xp.sum(squares, axis=1))
            by_mode.append(backend.get(xp.sum(squares, axis=2)))
        elements = backend.get(backend.pick(xp.concat(by_element), self._elements))
        absorbed, emitted = np.split(np.concatenate(by_mode).astype(float), 2, axis=1)
        return elements.reshape(len(self.rank_states), *self.columns.shape), absorbed + emitted[self._opposite]
