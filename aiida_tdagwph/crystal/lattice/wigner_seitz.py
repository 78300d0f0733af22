"""Fourier interpolation from a coarse grid.

A quantity known on a coarse grid is known in real space only up to the grid's supercell. Each value
goes to the image of its cell that makes the bond shortest, and images that tie share it equally.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors

TIE = 1e-3  # Å; bonds that differ by less are equally long


def nearest_images(grid: Grid, lattice: Floats, offsets: Floats) -> tuple[Integers, Floats]:
    """Lattice vectors R (vector, 3) and their weights (vector, ...) for the bonds R + `offsets` (..., 3).

    For each bond, the weights of the images of one cell add up to one. Only the plane is periodic.
    """
    reach = 2 + int(np.abs(offsets @ np.linalg.inv(lattice) / grid.size)[..., :2].max())
    images = grid.steps[:, None] + plane_vectors(reach) * grid.size  # (cell, image, 3)
    bonds = (images @ lattice)[:, :, None, :2] + offsets.reshape(-1, 3)[:, :2]
    lengths = np.sqrt(bonds[..., 0] ** 2 + bonds[..., 1] ** 2)
    nearest = lengths < lengths.min(axis=1, keepdims=True) + TIE
    weights = nearest / nearest.sum(axis=1, keepdims=True)
    used = nearest.any(axis=-1)
    return images[used], weights[used].reshape(-1, *offsets.shape[:-1])


def pair_images(grid: Grid, lattice: Floats, centres: Floats) -> tuple[Integers, Floats]:
    """`nearest_images` for the bonds from centre m in cell 0 to centre n in cell R: weights (R, m, n)."""
    sites, site = np.unique(centres, axis=0, return_inverse=True)  # many orbitals may share a centre
    vectors, weights = nearest_images(grid, lattice, sites[None, :] - sites[:, None])
    return vectors, weights[:, site[:, None], site]


def bloch_phases(points: Floats, vectors: Integers) -> Complexes:
    """(point, vector): exp(i k·R)."""
    return np.exp(2j * np.pi * (points @ vectors.T))


def fourier_sum(points: Floats, vectors: Integers, values: Complexes) -> Complexes:
    """(point, ...): Σ_R exp(i k·R) values[R, ...]."""
    return np.tensordot(bloch_phases(points, vectors), values, axes=1)


def sum_on_grid(grid: Grid, vectors: Integers, values: Floats | Complexes) -> Complexes:
    """The `fourier_sum` at all points of a grid."""
    cells = np.zeros((len(grid), *values.shape[1:]), dtype=complex)
    np.add.at(cells, grid.number(vectors), values)
    return np.fft.ifftn(cells.reshape(*grid.size, -1), axes=(0, 1, 2), norm="forward").reshape(cells.shape)


def interpolated(values: Floats | Complexes, grid: Grid, lattice: Floats, places: Floats, points: Floats) -> Complexes:
    """(point, s, t): Σ_R exp(ip·R) values[R, s, t], with each cell of `grid` at its nearest image."""
    cells, weights = pair_images(grid, lattice, places)
    return fourier_sum(points, cells, values[grid.number(cells)] * weights + 0j)


def in_cells(grid: Grid, values: Complexes) -> Complexes:
    """(R, ...): the inverse of `fourier_sum`, from `values` (k, ...) at the points of `grid`."""
    return np.tensordot(bloch_phases(-grid.points, grid.steps).T, values, axes=1) / len(grid)
