"""The lattice vectors that pw.x gives each `ibrav`. qe-tools has another order for -9, which mirrors a crystal."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError

_PLAIN = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
# In halves of the conventional cell's edges.
_CENTRINGS = dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _PLAIN) | {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],  # since Quantum ESPRESSO 6.5
}


def bravais_cell(ibrav: int, a: float, shape: dict[int, float]) -> Floats:
    """Rows, in the unit of `a`. `shape` holds celldm(2) to celldm(6), as far as they are given."""
    if abs(ibrav) == 5:
        return a * _rhombohedron(ibrav, shape.get(4, 0))
    if ibrav not in _CENTRINGS:
        raise InputError(f"pw.x has no ibrav = {ibrav}")
    b, c = shape.get(2, 0) if abs(ibrav) > 7 else 1, shape.get(3, 0) if abs(ibrav) > 3 else 1
    if b <= 0 or c <= 0:
        raise InputError(f"ibrav = {ibrav} needs {'celldm(2) or B' if b <= 0 else 'celldm(3) or C'}")
    cos_ab = {4: -0.5, 12: shape.get(4, 0), 13: shape.get(4, 0), 14: shape.get(6, 0)}.get(ibrav, 0)
    cos_ac, cos_bc = shape.get(5, 0) * (ibrav in (-12, -13, 14)), shape.get(4, 0) * (ibrav == 14)
    try:
        directions = np.linalg.cholesky([[1, cos_ab, cos_ac], [cos_ab, 1, cos_bc], [cos_ac, cos_bc, 1]])
    except np.linalg.LinAlgError:
        raise InputError(f"the cosines given for ibrav = {ibrav} make no cell") from None
    return np.array(_CENTRINGS[ibrav]) / 2 @ (a * np.array([[1], [b], [c]]) * directions)


def _rhombohedron(ibrav: int, cosine: float) -> Floats:
    if not -0.5 < cosine < 1:
        raise InputError(f"the cosine given for ibrav = {ibrav} makes no cell")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if ibrav == 5:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
