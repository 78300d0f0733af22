"""exp(−iH) from matrix products alone, which is several times faster than diagonalising H."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.runtime.backend import Array, Backend

PANEL = 140  # rows; thinner slices of a product run below the full rate


def spectral_radius(matrices: Array, backend: Backend) -> float:
    """The largest |eigenvalue| in a batch of Hermitian matrices, with a margin."""
    return 1.15 * _power_iteration(matrices, 0.0, backend)


def spectral_top(matrices: Array, radius: float, backend: Backend) -> float:
    """The highest eigenvalue: exact if it stands apart, and else a little too low."""
    return _power_iteration(matrices, radius, backend) - radius


def _power_iteration(matrices: Array, shift: float, backend: Backend) -> float:
    xp = backend.xp
    vectors = backend.put(np.exp(1j * np.arange(matrices.shape[-1])[:, None] ** 2))
    for _ in range(14):
        vectors = matrices @ vectors + shift * vectors
        lengths = xp.sqrt(xp.sum(backend.squares(vectors), axis=-2, keepdims=True))
        vectors = vectors / (lengths + 1e-30)
    return float(backend.get(lengths).max())


class Exponential:
    """exp(−iH) = cos H − i sin H, for Hermitian H with no |eigenvalue| above `radius`.

    Both are polynomials whose powers are all Hermitian, so each product needs only one triangle. H is halved
    first until the sums lose no digits to cancellation. In single precision they may be off by `error`.
    """

    def __init__(self, radius: float, backend: Backend, error: float = 1e-8) -> None:
        self._backend, self._halvings = backend, math.ceil(math.log2(max(radius / 2, 1.0)))
        reach = math.ceil(max(radius / 2**self._halvings, 0.01) * 100) / 100
        terms = _polynomial(reach, 1e-15 if backend.double else error / 2**self._halvings)
        terms = (terms / 2.0 ** (self._halvings * np.arange(len(terms)))).reshape(-1, 2).T  # (cos or sin, power of H²)
        self._terms = backend.put(terms * [[1], [-1]])

    def __call__(self, matrix: Array) -> Array:
        backend, xp, size, count = self._backend, self._backend.xp, matrix.shape[0], self._terms.shape[1]
        powers = backend.zeros(count, size, size)
        powers[0, ...] = xp.eye(size, dtype=backend.dtype, device=backend.device)
        self._multiply(matrix, matrix, powers, 1)
        for n in range(2, count):
            self._multiply(powers[n - 1, ...], powers[1, ...], powers, n)
        sums = xp.reshape(self._terms @ xp.reshape(powers, (count, -1)), (2, size, size))
        self._multiply(matrix, sums[1, ...], powers, 0)
        result = powers[0, ...] * 1j
        result += sums[0, ...]
        for _ in range(self._halvings):
            result = result @ result
        return result

    def _multiply(self, left: Array, right: Array, stack: Array, place: int) -> None:
        """Set stack[place] to a product that is known to be Hermitian."""
        size = left.shape[0]
        for start, stop in pairwise(np.linspace(0, size, 1 + np.clip(size // PANEL, 1, 8), dtype=int).tolist()):
            panel = left[start:stop, :] @ right[:, start:]
            stack[place, start:stop, start:] = panel
            if stop < size:
                stack[place, stop:, start:stop] = self._backend.adjoint(panel[:, stop - start :])


@lru_cache
def _polynomial(radius: float, tolerance: float) -> Floats:
    """The coefficients of xⁿ in the Chebyshev series of cos x + sin x on [−radius, radius], to an odd degree."""
    degree = 5
    while 2 * special.jv(degree + 1, radius) > tolerance:
        degree += 2
    orders = np.arange(degree + 1)
    series = np.where(orders == 0, 1, 2) * (-1.0) ** (orders // 2) * special.jv(orders, radius)
    return chebyshev.cheb2poly(series) / radius**orders
