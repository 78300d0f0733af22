"""Σ_b K_ab(lag) w_b X_b(lag): what the phonons bring to each element from all the crystal's excitons."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias, cast

import numpy as np

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal

ROWS = 4  # of a packed K that lie side by side, as in two_time.c
CHUNK = 6  # lags whose K is made in one product

# From X (element, 1, column) and the lags of its first columns. The other columns of the outcome are zero.
LagSums: TypeAlias = Callable[[Array, range], Array]


class PhononSums:
    """Holds the strengths by line. A real potential makes K symmetric, and the compiled loop then keeps half of it."""

    def __init__(self, model: FanMigdal, backend: Backend) -> None:
        self.model, self._backend = model, backend
        self._real: Any = np.float64 if backend.double else np.float32
        self._symmetric = model.emission is model.absorption
        self._loops = backend.compiled("two_time", backend.double) if self._symmetric else None
        parts = [model.absorption] if self._symmetric else [model.absorption, model.emission]
        if self._loops is not None:
            self._strengths = _packed(model.absorption, self._loops.lanes).astype(self._real, copy=False)
        else:
            strengths, weights, low = np.concatenate(parts), cast(Floats, model.weights.astype(self._real)), model.low
            to_doorways = strengths[..., low:].swapaxes(1, 2) * weights[:low]
            self._to_low, self._to_doorways = map(self._put, (strengths * weights, to_doorways))

    def _put(self, host: Floats) -> Array:
        return self._backend.put_as_is(np.ascontiguousarray(host, dtype=self._real))

    def at(self, absorbed: Complexes, emitted: Complexes) -> LagSums:
        """For some lags, from the two parts of D as (lag, line)."""
        model, backend, both = self.model, self._backend, absorbed + emitted
        shared = both @ model.among_doorways
        if self._loops is not None:
            return partial(self._compiled_sums, self._loops, self._planes(both), backend.put(shared))
        forth, back = (
            (both, both) if self._symmetric else (np.hstack([absorbed, emitted]), np.hstack([emitted, absorbed]))
        )
        among = backend.put(shared[:, None, None] * model.weights * (np.arange(len(model.weights)) >= model.low))
        return partial(
            self._plain_sums, (self._matrices(forth, self._to_low), self._matrices(back, self._to_doorways), among)
        )

    def one_by_one(self, absorbed: Complexes, emitted: Complexes) -> Callable[[int, Complexes], Complexes]:
        """The sum at one lag, from and to (element,) on the host. Only the K of a few adjacent lags is held."""
        backend = self._backend

        @lru_cache(maxsize=1)
        def chunk(start: int) -> LagSums:
            return self.at(absorbed[start : start + CHUNK], emitted[start : start + CHUNK])

        def sums(lag: int, values: Complexes) -> Complexes:
            within = range(lag % CHUNK, lag % CHUNK + 1)
            return backend.get(chunk(lag - within.start)(backend.put(values[:, None, None]), within))[:, 0, 0]

        return sums

    def _matrices(self, factors: Complexes, strengths: Array) -> Array:
        """(lag, row, column)."""
        backend, xp, (lines, *shape) = self._backend, self._backend.xp, strengths.shape
        matrices, flat = backend.zeros(len(factors), *shape), xp.reshape(strengths, (lines, shape[0] * shape[1]))
        for start in range(0, len(factors), CHUNK):
            some = factors[start : start + CHUNK]
            real, imaginary = (
                xp.reshape(self._put(part) @ flat, (len(some), *shape)) for part in (some.real, some.imag)
            )
            matrices[start : start + len(some), ...] = xp.astype(imaginary, backend.dtype) * 1j + real
        return matrices

    def _plain_sums(self, matrices: tuple[Array, Array, Array], values: Array, lags: range) -> Array:
        xp, columns = self._backend.xp, values.shape[2]
        if len(lags) < matrices[0].shape[0]:
            matrices = tuple(matrix[lags.start : lags.stop, ...] for matrix in matrices)
        to_low, to_doorways, among = matrices
        kets = xp.permute_dims(values if len(lags) == columns else values[..., : len(lags)], (2, 0, 1))
        sums = xp.concat([to_low @ kets, to_doorways @ kets[:, : self.model.low, :] + among @ kets], axis=1)
        if len(lags) < columns:
            sums = xp.concat([sums, self._backend.zeros(columns - len(lags), *sums.shape[1:])])
        return xp.permute_dims(sums, (1, 2, 0))

    def _planes(self, factors: Complexes) -> Floats:
        """(lag, real or imaginary part, packed)."""
        parts = np.stack([factors.real, factors.imag], axis=1).reshape(-1, factors.shape[1]).astype(self._real)
        return (parts @ self._strengths).reshape(len(factors), 2, self._strengths.shape[1])

    def _compiled_sums(
        self, loops: Loops, planes: Floats, shared: Complexes, values: Complexes, lags: range
    ) -> Complexes:
        sums, threads, at = np.zeros(values.shape, values.dtype), self._backend.threads, slice(lags.start, lags.stop)
        arrays = sums, np.ascontiguousarray(values), len(values), values.shape[2], self.model.low
        kernel = self._put(self.model.weights), planes[at], planes.shape[2], shared[at]
        parts = threads.parts(len(lags), 50 * planes[at].size)
        threads.map(lambda part: loops("phonon_sums", *arrays, *kernel, part.start, part.stop), parts)
        return sums


def _packed(strengths: Floats, lanes: int) -> Floats:
    """(line, packed): T with K = T + Tᵀ, in the order of two_time.c."""
    lines, low, count = strengths.shape
    width, groups = -(-count // lanes) * lanes, []
    for row in range(0, low, ROWS):
        first, rows = row // lanes * lanes, np.arange(row, min(row + ROWS, low))[:, None]
        group = np.zeros((lines, ROWS, width - first), dtype=strengths.dtype)
        group[:, : len(rows), : count - first] = strengths[:, row : row + ROWS, first:]
        near = group[:, : len(rows), : lanes + ROWS]
        near *= (1 + np.sign(first + np.arange(near.shape[2]) - rows)) / 2
        groups.append(group.reshape(lines, ROWS, -1, lanes).swapaxes(1, 2).reshape(lines, -1))
    return np.hstack(groups)
