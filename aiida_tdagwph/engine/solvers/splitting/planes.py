"""Complex and quaternion matrices as stacks of real planes, whose products take fewer multiplications.

A complex product takes three real ones in place of four (Gauss), and a quaternion product eight in place of sixteen
(Howell and Lafon). The quaternion matrix A + Bj is the complex one

    |  A   B  |
    | −B*  A* |

which is the form of anything that is even under time reversal, between spinors in Kramers pairs.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.runtime.backend import Array, Backend

PANEL = 80  # rows; thinner slices of a product run below the full rate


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


def panels(size: float) -> int:
    """The slices that a Hermitian product is made of."""
    return int(np.clip(size // PANEL, 1, 8))


def put_real(host: ArrayLike, backend: Backend) -> Array:
    """Copy to the device, in the backend's precision."""
    return backend.put_as_is(np.asarray(host, dtype=np.float64 if backend.double else np.float32, order="C"))


def mixed(table: Array, planes: Array, backend: Backend) -> Array:
    """Linear combinations along the first axis."""
    xp = backend.xp
    return xp.reshape(table @ xp.reshape(planes, (planes.shape[0], -1)), (table.shape[0], *planes.shape[1:]))


def as_complex(real: Array, imaginary: Array, backend: Backend) -> Array:
    matrix = backend.xp.astype(imaginary, backend.dtype)
    matrix *= 1j
    matrix += real
    return matrix


def with_sum(real: Array, imaginary: Array) -> tuple[Array, Array, Array]:
    """A complex matrix as the right factor of a `complex_product`."""
    return real, imaginary, real + imaginary


def complex_product(left: tuple[Array, Array], right: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The left matrix and the product are a real and an imaginary part."""
    real, crossed = left[0] @ right[0], left[1] @ right[1]
    imaginary = (left[0] + left[1]) @ right[2]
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
        return mixed(
            self._gather,
            backend.multiply(mixed(self._left, left, backend), mixed(self._right, right, backend)),
            backend,
        )

    def hermitian_product(self, left: Array, right: Array) -> Array:
        """A product that is known to be Hermitian, of which only one triangle is worked out."""
        backend, size = self.backend, left.shape[-2]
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

        backend.threads.map(fill, list(pairwise(np.linspace(0, size, 1 + panels(size), dtype=int).tolist())))
        return product
