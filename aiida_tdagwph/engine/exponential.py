"""exp(−iH) from matrix products alone, which is several times faster than diagonalising H."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from aiida_tdagwph.engine.backend import Array, Backend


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
        lengths = xp.sqrt(xp.sum(xp.abs(vectors) ** 2, axis=-2, keepdims=True))
        vectors = vectors / (lengths + 1e-30)
    return float(xp.max(lengths))


def unitary(matrices: Array, radius: float, backend: Backend) -> Array:
    """exp(−iH) for a batch of Hermitian H with no |eigenvalue| above `radius`, to the backend's precision.

    A polynomial is summed in powers of H³ (Paterson and Stockmeyer), after halving H until the sum no
    longer loses digits to cancellation.
    """
    halvings = math.ceil(math.log2(max(radius / 2, 1.0)))
    terms = _polynomial(max(radius / 2**halvings, 1e-3), 1e-14 if backend.double else 1e-6)
    terms = [term / 2 ** (halvings * n) for n, term in enumerate(terms)]
    identity = backend.xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=backend.device)
    square = matrices @ matrices
    cube = square @ matrices
    result = cube * terms[-1]
    for n in range(len(terms) - 4, -1, -3):
        result += square * terms[n + 2]
        result += matrices * terms[n + 1]
        result += identity * terms[n]
        if n > 0:
            result = cube @ result
    for _ in range(halvings):
        result = result @ result
    return result


def _polynomial(radius: float, tolerance: float) -> list[complex]:
    """The coefficients of xⁿ in the Chebyshev series of exp(−ix) on [−radius, radius], to a degree 3m."""
    degree = 6  # small radii come with many steps, over which the error of degree 3 would add up
    while 2 * special.jv(degree + 1, radius) > tolerance:
        degree += 3
    orders = np.arange(degree + 1)
    series = np.where(orders == 0, 1, 2) * (-1j) ** orders * special.jv(orders, radius)
    return [complex(term) for term in chebyshev.cheb2poly(series) / radius**orders]
