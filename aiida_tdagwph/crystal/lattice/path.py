"""A path through the Brillouin zone, straight from corner to corner."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import TYPED, Grid, format_point, reciprocal
from aiida_tdagwph.crystal.lattice.valleys import is_hexagonal, valley_points
from aiida_tdagwph.errors import InputError

HEXAGONAL_PATH = ("M", "K", "Q", "Γ")


@dataclass(frozen=True, eq=False)
class ZonePath:
    """The corners of a path, and the grid points that lie on it."""

    labels: tuple[str, ...]
    corners: Floats  # (corner, 3), in reciprocal lattice vectors
    corner_distances: Floats  # (corner,), 1/Å from the start
    numbers: Integers  # (point,): on the grid
    distances: Floats  # (point,), 1/Å

    def points_at(self, distances: Floats) -> Floats:
        """(distance, 3): any points of the path, on the grid or not."""
        return np.column_stack([np.interp(distances, self.corner_distances, axis) for axis in self.corners.T])


def named_points(lattice: Floats, labels: tuple[str, ...]) -> Floats:
    """(label, 3): Γ on any lattice, and M, K and Q on a hexagonal one."""
    known = dict.fromkeys(("γ", "g", "gamma"), np.zeros(3))
    if is_hexagonal(lattice):
        midpoints = valley_points(lattice)[1][0]
        known |= {"k": 2 * midpoints[0], "q": midpoints[0], "m": midpoints[0] - midpoints[1]}
    for label in labels:
        if label.strip().lower() not in known:
            raise InputError(f'[path] the point "{label}" is not known on this lattice; give all corners as "points"')
    return np.array([known[label.strip().lower()] for label in labels])


def zone_path(lattice: Floats, grid: Grid, labels: tuple[str, ...], corners: Floats) -> ZonePath:
    """Every corner must be on the grid."""
    steps = np.rint(corners * grid.size).astype(np.int64)
    for label, corner in zip(labels, corners, strict=True):
        if grid.find(corner, TYPED) is None:
            raise InputError(f'[path] the {grid} grid misses the point "{label}" at {format_point(corner)}')
    walked, turns = [steps[0]], [0]
    for label, (start, stop) in zip(labels[1:], pairwise(steps), strict=True):
        count = math.gcd(*(stop - start))
        if count == 0:
            raise InputError(f'[path] the point "{label}" is the same as the one before it')
        walked += [start + (stop - start) // count * n for n in range(1, count + 1)]
        turns.append(len(walked) - 1)
    points = np.array(walked) / grid.size
    distances = np.cumsum([0.0, *np.linalg.norm(np.diff(points, axis=0) @ reciprocal(lattice), axis=1)])
    return ZonePath(labels, points[turns], distances[turns], grid.number(np.array(walked)), distances)
