"""A large matrix as a product of two thin ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph.crystal.arrays import adjoint

DRAWS = 8  # the fewest random mixtures of rows by which a basis grows


def low_rank(matrix: NDArray[Any], tolerance: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Factors (row, term) and (term, column), the second orthonormal, with the strongest term first.

    No row of their product is off by more than the `tolerance` times the longest row. There is at least one term.
    """
    scale = float(np.abs(matrix).max()) or 1.0
    rest, random = matrix / scale, np.random.default_rng(0)
    allowed = tolerance**2 * np.vecdot(rest, rest).real.max()
    left, right = rest[:, :0], rest[:0]
    while not len(right) or (np.vecdot(rest, rest).real.max() > allowed / 2 and len(right) < min(rest.shape)):
        count = min(max(DRAWS, len(right) // 3), min(rest.shape) - len(right))
        mixtures = random.standard_normal((count, len(rest))).astype(rest.dtype) @ rest
        basis = np.linalg.qr(np.vstack([right, mixtures]).T)[0].T[len(right) :]
        shares = rest @ adjoint(basis)
        rest -= shares @ basis
        left, right = np.hstack([left, shares]), np.vstack([right, basis])
    precise = left.astype(np.result_type(left, float))
    rotation = np.linalg.eigh(adjoint(precise) @ precise)[1][:, ::-1].astype(left.dtype)
    left, right = left @ rotation, adjoint(rotation) @ right
    dropped = np.cumsum(np.abs(left[:, ::-1]) ** 2, axis=1).max(axis=0)
    terms = max(1, np.count_nonzero(dropped > allowed / 2))
    return left[:, :terms] * scale, right[:terms]
