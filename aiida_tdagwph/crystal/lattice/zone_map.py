"""The plane k3 = 0 of the Brillouin zone in 1/Å, and smooth maps of an intensity that is known on its grid.

The square root of the intensity is a sum of equal Gaussians on the periodic grid, weighted so that it passes through
every grid point. Such a map is never negative, has the symmetry of the lattice, and hardly rings around a sharp peak.
"""

import numpy as np
from scipy import fft, sparse
from scipy.spatial import Voronoi

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors, reciprocal
from aiida_tdagwph.errors import InputError

MARGIN = 1.3  # a map reaches this many times as far as the zone's corners
SPREAD = 1.8  # the Gaussians' covariance over that of a grid cell's corners; σ is 0.55 steps of a hexagonal grid
REACH = 3  # steps of the grid, beyond which a Gaussian counts as zero


def plane_basis(lattice: Floats) -> Floats:
    """(2, 2), 1/Å: the first two reciprocal lattice vectors, within their plane."""
    basis = reciprocal(lattice)[:2]
    return basis[:, :2] if np.allclose(basis[:, 2], 0) else np.linalg.cholesky(basis @ basis.T)


def plane_cell(basis: Floats) -> Floats:
    """(corner, 2): the Wigner-Seitz cell of a plane lattice."""
    points = plane_vectors(12)[:, :2]
    diagram = Voronoi(points @ basis)
    return diagram.vertices[diagram.regions[diagram.point_region[len(points) // 2]]]


def map_reach(lattice: Floats) -> float:
    """1/Å: half the side of a square that holds the first zone, and the valleys on its rim."""
    return MARGIN * float(np.linalg.norm(plane_cell(plane_basis(lattice)), axis=1).max())


def in_first_zone(points: Floats, lattice: Floats) -> Floats:
    """(point, 2), 1/Å: the shortest image of each of the `points` (point, 3)."""
    images = (points[:, None, :2] - np.rint(points[:, None, :2]) + plane_vectors(2)[:, :2]) @ plane_basis(lattice)
    return images[np.arange(len(points)), np.linalg.norm(images, axis=-1).round(9).argmin(axis=1)]


def on_grid(grid: Grid, points: Floats, tolerance: float = 1e-7) -> Mask:
    """Which of the `points` (point, 3) are the grid's."""
    return np.abs(points - np.rint(points * grid.size) / grid.size).max(axis=-1) <= tolerance


def interpolation_text(grid: Grid) -> str:
    """For a caption."""
    return f"Maps are interpolated between the points of the {grid} grid, by Gaussians that fit √I at each of them."


class ZoneMap:
    """From values at some `points` (point, 3) of a grid to values at any `places` (..., 2) in 1/Å."""

    def __init__(self, lattice: Floats, grid: Grid, points: Floats, places: Floats) -> None:
        self._plane, self._shape = Grid((*grid.size[:2], 1)), places.shape[:-1]
        steps, around = plane_basis(lattice) / np.array(grid.size[:2])[:, None], plane_vectors(REACH)
        rows = np.full(len(self._plane), -1)
        in_plane = np.flatnonzero((points[:, 2] == 0) & on_grid(grid, points))
        if len(in_plane) == 0:
            raise InputError("a map needs k points in the plane k3 = 0, and this run probed none")
        rows[self._plane.nearest(points[in_plane])] = in_plane
        self._rows = self._filled(rows)

        corners = plane_cell(steps)
        whitening = np.linalg.cholesky(np.linalg.inv(SPREAD * corners.T @ corners / len(corners)))

        def gaussian(offsets: Floats) -> Floats:
            return np.exp(-0.5 * ((offsets @ whitening) ** 2).sum(axis=-1))

        overlaps = np.bincount(self._plane.number(around), gaussian(around[:, :2] @ steps), len(self._plane))
        self._spectrum = np.fft.rfft2(overlaps.reshape(grid.size[:2])).real
        places = places.reshape(-1, 1, 2)
        near = np.pad(np.rint(places @ np.linalg.inv(steps)).astype(int), ((0, 0), (0, 0), (0, 1))) + around
        offsets, numbers = near[..., :2] @ steps - places, self._plane.number(near)
        weights = gaussian(offsets)
        weights *= overlaps.sum() / weights.sum(axis=1, keepdims=True)  # so that a constant stays one
        starts = np.arange(len(places) + 1) * len(around)
        self.gaussians = sparse.csr_array((weights.ravel(), numbers.ravel(), starts), (len(places), len(self._plane)))
        nearest = numbers[np.arange(len(places)), np.linalg.norm(offsets, axis=-1).argmin(axis=1)]
        self.nearest: Integers = rows[nearest].reshape(self._shape)  # among the `points`, or −1 if it is none of them

    def __call__(self, values: Floats) -> Floats:
        """(..., *places) from `values` (..., point). Where `nearest` is −1, this only continues the values nearby."""
        roots = np.sqrt(values.clip(0)).reshape(-1, values.shape[-1])
        return (self.linear(roots.T).T.clip(0) ** 2).reshape(*values.shape[:-1], *self._shape)

    def linear(self, values: Floats) -> Floats:
        """(place, ...) from `values` (point, ...) of either sign, in their precision. The places are in one row."""
        heights = self.heights(values)
        return (self.gaussians.astype(heights.dtype, copy=False) @ heights).reshape(-1, *values.shape[1:])

    def heights(self, values: Floats) -> Floats:
        """(point of the plane, column): what the `gaussians` (place, point of the plane) are multiplied by."""
        size = self._plane.size[:2]
        waves = fft.rfft2(values[self._rows].reshape(*size, -1), axes=(0, 1))
        waves /= self._spectrum[..., None]
        return fft.irfft2(waves, size, axes=(0, 1)).reshape(len(self._plane), -1)

    def _filled(self, rows: Integers) -> Integers:
        """A grid point without a value takes a neighbour's, so that the rim of a probed region is not pulled down."""
        neighbours = self._plane.number(self._plane.steps[:, None] + plane_vectors(1)[[1, 3, 5, 7]])
        while (rows < 0).any():
            rows = np.where(rows < 0, rows[neighbours].max(axis=1), rows)
        return rows
