"""Complex and quaternion matrices as stacks of real planes, whose products take fewer multiplications.

A complex product takes three real ones in place of four (Gauss), and a quaternion product eight in place of sixteen
(Howell and Lafon). The quaternion matrix A + Bj is the complex one

    |  A   B  |
    | −B*  A* |

which is the form of anything that is even under time reversal, between spinors in Kramers pairs.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.compiled.library import Loops, aligned
from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.threads import Threads

PANEL = {True: 80, False: 512}  # rows, on the host and on a GPU; thinner slices of a product run below the full rate
STRIPS = 96  # rows that the compiled product takes at once
SLAB = 8192  # numbers of each plane that NumPy mixes at once, within its cache


@dataclass(frozen=True, eq=False)
class Algebra:
    """The planes of a product are `gather` times the products of `left` and `right` times the factors' planes."""

    units: Complexes  # (plane, block, block): the complex matrix that each plane stands for
    left: Floats  # (product, plane)
    right: Floats
    gather: Floats  # (plane, product)


COMPLEX = Algebra(
    np.array([[[1]], [[1j]]]),
    np.array([[1.0, 0], [0, 1], [1, 1]]),
    np.array([[1.0, 0], [0, 1], [1, 1]]),
    np.array([[1.0, -1, 0], [-1, -1, 1]]),
)
_ONE, _I, _J, _K = np.eye(4)
QUATERNION = Algebra(
    np.array([[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, 1], [-1, 0]], [[0, 1j], [1j, 0]]]),
    np.array([_ONE + _I, _K - _J, _ONE - _I, _J + _K, _I + _K, _I - _K, _ONE + _J, _ONE - _J]),
    np.array([_ONE + _I, _J - _K, _J + _K, _ONE - _I, _I + _J, _I - _J, _ONE - _K, _ONE + _K]),
    np.hstack(
        [np.eye(4)[[1, 0, 2, 3]], 0.5 * np.array([[-1, -1, 1, 1], [-1, -1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])]
    ),
)


def panels(size: float, on_host: bool = True) -> int:
    """The slices that a Hermitian product is made of."""
    return int(np.clip(size // PANEL[on_host], 1, 8))


def put_real(host: ArrayLike, backend: Backend) -> Array:
    """Copy to the device, in the backend's precision."""
    return backend.put_as_is(np.asarray(host, dtype=np.float64 if backend.double else np.float32, order="C"))


def mixed(table: Array, planes: Array, backend: Backend) -> Array:
    """Linear combinations along the first axis."""
    xp, flat = backend.xp, backend.xp.reshape(planes, (planes.shape[0], -1))
    if backend.compiled("products", backend.double) is None:
        return xp.reshape(table @ flat, (table.shape[0], *planes.shape[1:]))
    mix_into(
        sums := np.empty((len(table), flat.shape[1]), dtype=flat.dtype), table, np.ascontiguousarray(flat), backend
    )
    return sums.reshape(len(table), *planes.shape[1:])


def mix_into(sums: Array, table: Array, rows: Array, backend: Backend) -> None:
    """Fill the first of the `sums` with the `table` times some long `rows`. The threads share the columns."""
    loops, (count, terms), length = backend.compiled("products", backend.double), table.shape, rows.shape[1]
    width = SLAB if backend.card is None else length

    def fill(part: slice) -> None:
        if loops is not None:
            loops("mix", sums, rows, length, np.ascontiguousarray(table), count, terms, part.start, part.stop)
            return
        for slab in (slice(left, min(left + width, part.stop)) for left in range(part.start, part.stop, width)):
            sums[:count, slab] = table @ rows[:, slab]

    backend.threads.map(fill, backend.threads.parts(length, 8 * length * count * terms))


def as_complex(real: Array, imaginary: Array, backend: Backend) -> Array:
    if backend.on_host:
        matrix = np.empty(real.shape, dtype=backend.dtype)
        matrix.real, matrix.imag = real, imaginary
        return matrix
    matrix = backend.xp.astype(imaginary, backend.dtype)
    matrix *= 1j
    matrix += real
    return matrix


class PackedFactor:
    """The `planes` (..., row, column) of a right factor, or of its `conjugate`, as the compiled product needs them."""

    def __init__(self, planes: Sequence[Floats], algebra: Algebra, loops: Loops, conjugate: bool = False) -> None:
        *self._batch, self._depth, self._columns = planes[0].shape
        self._loops, self._left, self._gather = (
            loops,
            algebra.left.astype(loops.real),
            algebra.gather.astype(loops.real),
        )
        table = (algebra.right * np.where(conjugate & (np.arange(len(planes)) > 0), -1, 1)).astype(loops.real)
        width = math.ceil(self._columns / (2 * loops.lanes)) * 2 * loops.lanes
        self._packed = aligned((*self._batch, len(table), self._depth * width), loops.real)
        for member in np.ndindex(*self._batch):
            layout = self._layout([plane[member] for plane in planes])
            loops("pack_right", self._packed[member], layout, len(planes), table, len(table), *planes[0].shape[-2:])

    def _layout(self, planes: list[Floats]) -> Integers:
        """Each one's address and strides."""
        assert all(plane.dtype == self._loops.real for plane in planes)
        return np.array([(x.ctypes.data, x.strides[0] // x.itemsize, x.strides[1] // x.itemsize) for x in planes])

    def after(self, left: Sequence[Floats], threads: Threads | None = None, hermitian: bool = False) -> Floats:
        """(plane, ..., row, column): the product of the `left` planes with this one."""
        rows, loops = left[0].shape[-2], self._loops
        products = np.empty((*self._batch, len(left), rows, self._columns), dtype=loops.real)
        height = STRIPS if threads and threads.count > 1 else max(rows, 1)

        def fill(part: tuple[tuple[int, ...], int]) -> None:
            member, first = part
            factors = self._layout([plane[member] for plane in left]), len(left), self._left, len(self._left)
            sizes, which = (rows, self._columns, self._depth), (hermitian, first, min(first + height, rows))
            loops("product", products[member], *sizes, *factors, self._packed[member], self._gather, *which)

        parts = [(member, first) for member in np.ndindex(*self._batch) for first in range(0, rows, height)]
        (threads or Threads()).map(fill, parts)
        return np.moveaxis(products, -3, 0)


class ComplexFactor:
    """A complex matrix, or its `adjoint`, made ready to be the right factor of several products."""

    def __init__(self, real: Array, imaginary: Array, backend: Backend, adjoint: bool = False) -> None:
        planes, loops = (
            (real.mT, imaginary.mT) if adjoint else (real, imaginary),
            backend.compiled("products", backend.double),
        )
        self._packed = None if loops is None else PackedFactor(planes, COMPLEX, loops, adjoint)
        if loops is not None:
            return
        if adjoint:
            self._planes = real.mT, (-imaginary).mT, (real - imaginary).mT
        else:
            both = backend.xp.stack(planes)  # BLAS needs each in one piece
            self._planes = both[0, ...], both[1, ...], both[0, ...] + both[1, ...]

    def after(self, left: tuple[Array, Array]) -> tuple[Array, Array]:
        """The `left` matrix times this one. It and the product are a real and an imaginary part."""
        if self._packed is not None:
            real, imaginary = self._packed.after(left)
            return real, imaginary
        real, crossed = left[0] @ self._planes[0], left[1] @ self._planes[1]
        imaginary = (left[0] + left[1]) @ self._planes[2]
        imaginary -= real
        imaginary -= crossed
        real -= crossed
        return real, imaginary


def _signed_sum(terms: list[tuple[float, Array]]) -> Array:
    return reduce(operator.add, (plane if sign > 0 else -plane for sign, plane in terms if sign))


class Planes:
    """The matrices of one algebra on a device, as (plane, ..., row, column)."""

    def __init__(self, algebra: Algebra, backend: Backend) -> None:
        self.algebra, self.backend = algebra, backend
        self._loops = backend.compiled("products", backend.double)
        self._left, self._right, self._gather = (
            put_real(table, backend) for table in (algebra.left, algebra.right, algebra.gather)
        )
        self._signs = put_real(np.where(np.arange(len(algebra.units)), -1, 1), backend)

    def adjoint(self, planes: Array) -> Array:
        return planes.mT * self.backend.xp.reshape(self._signs, (-1,) + (1,) * (planes.ndim - 1))

    def as_matrix(self, planes: Array, lagging: Array | None = None) -> Array:
        """The complex matrix of the `planes`, less i times that of the `lagging` ones."""
        backend, xp, units, (_, *batch, size, _) = self.backend, self.backend.xp, self.algebra.units, planes.shape
        terms = [(unit, planes[n, ...]) for n, unit in enumerate(units)]
        if lagging is not None:
            terms += [(-1j * unit, lagging[n, ...]) for n, unit in enumerate(units)]
        matrix = backend.zeros(*batch, units.shape[1], size, units.shape[1], size)
        for row, column in np.ndindex(*units.shape[1:]):
            real, imaginary = (
                _signed_sum([(part(unit[row, column]), plane) for unit, plane in terms]) for part in (np.real, np.imag)
            )
            matrix[..., row, :, column, :] = as_complex(real, imaginary, backend)
        return xp.reshape(matrix, (*batch, units.shape[1] * size, -1))

    def product(self, left: Array, right: Array) -> Array:
        backend = self.backend
        if self._loops is not None:
            return PackedFactor(right, self.algebra, self._loops).after(left, backend.threads)
        return mixed(
            self._gather,
            backend.multiply(mixed(self._left, left, backend), mixed(self._right, right, backend)),
            backend,
        )

    def hermitian_product(self, left: Array, right: Array) -> Array:
        """A product that is known to be Hermitian, of which only one triangle is worked out."""
        backend, size = self.backend, left.shape[-2]
        if self._loops is not None:
            return PackedFactor(right, self.algebra, self._loops).after(left, backend.threads, hermitian=True)
        product = backend.xp.empty((*left.shape[:-1], size), dtype=left.dtype, device=backend.device)
        right = mixed(self._right, right, backend)

        def fill(rows: tuple[int, int]) -> None:
            start, stop = rows
            panel = mixed(
                self._gather, mixed(self._left, left[..., start:stop, :], backend) @ right[..., start:], backend
            )
            product[..., start:stop, start:] = panel
            if stop < size:
                product[..., stop:, start:stop] = self.adjoint(panel[..., stop - start :])

        backend.threads.map(
            fill, list(pairwise(np.linspace(0, size, 1 + panels(size, backend.on_host), dtype=int).tolist()))
        )
        return product
