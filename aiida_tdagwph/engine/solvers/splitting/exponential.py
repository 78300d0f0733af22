"""exp(−iH) from matrix products alone, which is several times faster than diagonalising H."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from aiida_tdagwph.crystal.arrays import Floats, Mask
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.planes import COMPLEX, Algebra, Planes, mixed, put_real

MARGIN = 1.15


def spectral_radius(matrices: Array, backend: Backend) -> float:
    """The largest |eigenvalue| in a batch of Hermitian matrices, with a margin."""
    return MARGIN * float(_power_iteration(matrices, np.ones(matrices.shape[-1]), 0.0, backend).max())


def spectral_ranges(matrices: Array, sizes: list[int], backend: Backend) -> tuple[Floats, Floats]:
    """For each of a batch of matrices, which are padded beyond their `sizes`: that radius, and its highest eigenvalue.

    The latter is exact if it stands apart, and else a little too low.
    """
    filled = np.arange(matrices.shape[-1]) < np.array(sizes)[:, None]
    radii = MARGIN * _power_iteration(matrices, filled, 0.0, backend)
    return radii, _power_iteration(matrices, filled, put_real(radii[:, None, None], backend), backend) - radii


def _power_iteration(matrices: Array, filled: Floats | Mask, shift: Array, backend: Backend) -> Floats:
    xp = backend.xp
    vectors = backend.put((filled * np.exp(1j * np.arange(matrices.shape[-1]) ** 2))[..., None])
    for _ in range(14):
        vectors = matrices @ vectors + shift * vectors
        lengths = xp.sqrt(xp.sum(backend.squares(vectors), axis=-2, keepdims=True))
        vectors = vectors / (lengths + 1e-30)
    return backend.get(lengths)[..., 0, 0].astype(float)


class Exponential:
    """exp(−iH) = cos H − i sin H, for Hermitian H with no |eigenvalue| above `radius`.

    Both are polynomials whose powers are all Hermitian. H is halved first until the sums lose no digits to
    cancellation. In single precision the size of an eigenvalue may be off by `errors[0]`, and its phase by `errors[1]`.
    """

    def __init__(
        self, radius: float, backend: Backend, errors: tuple[float, float] = (1e-8, 1e-8), algebra: Algebra = COMPLEX
    ) -> None:
        self._backend, self._planes = backend, Planes(algebra, backend)
        self._halvings, terms = series(radius, backend.double, errors)
        self._constants, self._terms = terms[:, 0].tolist(), put_real(terms[:, 1:], backend)

    def __call__(self, matrix: Array) -> Array:
        """Of complex matrices."""
        xp = self._backend.xp
        return self._planes.as_matrix(*self.cosine_and_sine(xp.stack([xp.real(matrix), xp.imag(matrix)])))

    def cosine_and_sine(self, planes: Array) -> tuple[Array, Array]:
        """As planes of the algebra."""
        backend, xp, product = self._backend, self._backend.xp, self._planes.hermitian_product
        powers = [product(planes, planes)]
        while len(powers) < self._terms.shape[1]:
            powers.append(product(powers[-1], powers[0]))
        size = planes.shape[-1]
        sums = xp.reshape(mixed(self._terms, xp.stack(powers), backend), (2, planes.shape[0], -1, size * size))
        del powers
        for row, constant in enumerate(self._constants):
            sums[row, 0, :, :: size + 1] += constant
        sums = xp.reshape(sums, (2, *planes.shape))
        cosine, sine = sums[0, ...], product(planes, sums[1, ...])
        for _ in range(self._halvings):
            cosine, sine = product(cosine + sine, cosine - sine), product(cosine * 2, sine)
        return cosine, sine


def series(radius: float, double: bool, errors: tuple[float, float]) -> tuple[int, Floats]:
    """How often H is halved, and the coefficients of the powers of H² in the cosine and in the sine over H."""
    halvings = math.ceil(math.log2(max(radius / 2, 1.0)))
    reach = math.ceil(max(radius / 2**halvings, 0.01) * 100) / 100
    terms = _chebyshev(reach, 1e-15 if double else errors[0] / 2**halvings)
    while not double and len(terms) > 6:
        fewer = _nearly_unitary(reach, len(terms) - 3, errors[0] / 2**halvings, errors[1] / 2**halvings)
        if fewer is None:
            break
        terms = fewer
    return halvings, (terms / 2.0 ** (halvings * np.arange(len(terms)))).reshape(-1, 2).T


@lru_cache
def _chebyshev(radius: float, tolerance: float) -> Floats:
    """The coefficients of xⁿ in the Chebyshev series of cos x + sin x on [−radius, radius], to an odd degree."""
    degree = 5
    while 2 * special.jv(degree + 1, radius) > tolerance:
        degree += 2
    orders = np.arange(degree + 1)
    terms = np.where(orders == 0, 1, 2) * (-1.0) ** (orders // 2) * special.jv(orders, radius)
    return chebyshev.cheb2poly(terms) / radius**orders


@lru_cache
def _nearly_unitary(radius: float, degree: int, size_error: float, phase_error: float) -> Floats | None:
    """Likewise, by least squares with most of the error in the phase; or None if this degree is too low."""
    x, orders = radius * np.cos(np.linspace(0, np.pi / 2, 64)), np.arange(degree + 1)
    ratios = x[:, None] ** orders * 1j ** (orders % 2) * np.exp(-1j * x)[:, None]  # of each term to exp(ix)
    basis = np.concatenate([ratios.real / size_error, ratios.imag / phase_error])
    terms = np.linalg.lstsq(basis, np.repeat([1 / size_error, 0], len(x)))[0]
    found = ratios @ terms
    return terms if np.abs(np.abs(found) - 1).max() <= size_error and np.abs(found.imag).max() <= phase_error else None
