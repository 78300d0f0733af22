"""The rows of the phonon potential W = V + V† that a window needs, for any amplitudes."""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.phonons.fields import RealFields
from aiida_tdagwph.engine.solvers.splitting.phonons.kramers import Kramers
from aiida_tdagwph.engine.solvers.splitting.planes import COMPLEX, QUATERNION, Planes

CHUNK = 128  # states or momenta that are handled at once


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
