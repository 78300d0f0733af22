"""The Coulomb interaction of a layer that does not feel its periodic images."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import reciprocal
from aiida_tdagwph.units import COULOMB


def slab_coulomb(lattice: Floats, momenta: Floats) -> Floats:
    """(p,), eV Å³, for `momenta` in crystal coordinates: cut off at half the cell's height, and zero at p = 0."""
    vectors, sign = momenta @ reciprocal(lattice), 1 - 2 * (np.rint(momenta[:, 2]) % 2)
    decay = np.expm1(-np.linalg.norm(vectors[:, :2], axis=1) * abs(lattice[2, 2]) / 2)
    return 4 * np.pi * COULOMB * (1 - sign - sign * decay) / np.maximum((vectors**2).sum(axis=1), 1e-30)
