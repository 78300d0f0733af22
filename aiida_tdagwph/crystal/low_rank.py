"""A large matrix as a product of two thin ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph.crystal.arrays import adjoint
from aiida_tdagwph.crystal.device import HOST, Array, Device

DRAWS = 8  # the fewest random mixtures of rows by which a basis grows


def low_rank(matrix: Array, tolerance: float, device: Device = HOST) -> tuple[NDArray[Any], NDArray[Any]]:
    """Factors (row, term) and (term, column), the second orthonormal, with the strongest term first.

    No row of their product is off by more than the `tolerance` times the longest row. There is at least one term.
    The `matrix` is on the device, and the factors are on the host.
    """
    xp, put, random = device.xp, device.put_as_is, np.random.default_rng(0)
    scale = float(xp.max(xp.abs(matrix))) or 1.0
    rest, right = matrix / scale, device.get(matrix[:1, :])[:0]

    def longest() -> float:
        return float(xp.max(device.squared_lengths(rest)))

    allowed, left = tolerance**2 * longest(), np.zeros((rest.shape[0], 0), dtype=right.dtype)
    while not len(right) or (longest() > allowed / 2 and len(right) < min(rest.shape)):
        count = min(max(DRAWS, len(right) // 3), min(rest.shape) - len(right))
        mixtures = device.get(put(random.standard_normal((count, rest.shape[0])).astype(right.dtype)) @ rest)
        basis = np.linalg.qr(np.vstack([right, mixtures]).T)[0].T[len(right) :]
        shares = rest @ put(adjoint(basis))
        rest -= shares @ put(basis)
        left, right = np.hstack([left, device.get(shares)]), np.vstack([right, basis])
    precise = left.astype(np.result_type(left, float))
    rotation = np.linalg.eigh(adjoint(precise) @ precise)[1][:, ::-1].astype(left.dtype)
    left, right = left @ rotation, adjoint(rotation) @ right
    dropped = np.cumsum(np.abs(left[:, ::-1]) ** 2, axis=1).max(axis=0)
    terms = max(1, np.count_nonzero(dropped > allowed / 2))
    return left[:, :terms] * scale, right[:terms]
