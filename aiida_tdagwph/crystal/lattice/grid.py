"""The Γ-centred grid that k and q share, numbered in C order."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.errors import InputError

TYPED = 1e-3  # how far from a grid point one may be that was typed with three decimals


@dataclass(frozen=True)
class Grid:
    """The points (i1/N1, i2/N2, i3/N3); equally, the cells of the N1×N2×N3 supercell."""

    size: tuple[int, ...]

    def __post_init__(self) -> None:
        if len(self.size) != 3 or min(self.size) < 1:
            raise InputError(f"a grid is three positive whole numbers, not {list(self.size)}")

    def __len__(self) -> int:
        return math.prod(self.size)

    def __str__(self) -> str:
        return "×".join(str(n) for n in (self.size[:2] if self.size[2] == 1 else self.size))

    @cached_property
    def steps(self) -> Integers:
        """(point, 3): the whole numbers i1, i2, i3."""
        return np.indices(self.size).reshape(3, -1).T

    @cached_property
    def points(self) -> Floats:
        """(point, 3), in units of the reciprocal lattice vectors."""
        return self.steps / np.array(self.size)

    @cached_property
    def plus(self) -> Integers:
        """(a, b): the number of the point a + b."""
        return self._table(1)

    @cached_property
    def minus(self) -> Integers:
        """(a, b): the number of the point a − b."""
        return self._table(-1)

    def _table(self, sign: int) -> Integers:
        table = np.zeros((1, 1), dtype=np.int64)
        for side in self.size[::-1]:
            along = (np.arange(side)[:, None] + sign * np.arange(side)) % side * len(table)
            table = (along[:, None, :, None] + table[:, None]).reshape(side * len(table), -1)
        return table

    def number(self, steps: Integers) -> Integers:
        """The number of the point at `steps` (..., 3), wrapped around."""
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), self.size, mode="wrap"))

    def find(self, points: ArrayLike, tolerance: float = 1e-7) -> Integers | None:
        """The numbers of `points` (..., 3), or None if one of them is off the grid."""
        offsets = np.asarray(points) - np.rint(np.asarray(points) * self.size) / self.size
        return self.nearest(points) if np.abs(offsets).max() <= tolerance else None

    def nearest(self, points: ArrayLike) -> Integers:
        """The numbers of the grid points that `points` (..., 3) round to."""
        return self.number(np.rint(np.asarray(points) * self.size).astype(np.int64))


def reciprocal(lattice: Floats) -> Floats:
    """The reciprocal lattice vectors as rows, in 1/Å."""
    return 2 * np.pi * np.linalg.inv(lattice).T


def cell_area(lattice: Floats) -> float:
    """The area spanned by the first two lattice vectors, in Å²."""
    return float(np.linalg.norm(np.cross(lattice[0], lattice[1])))


def plane_vectors(reach: int) -> Integers:
    """(vector, 3): all (n1, n2, 0) with |n1|, |n2| ≤ reach, first index slowest."""
    side = 2 * reach + 1
    return Grid((side, side, 1)).steps - np.array([reach, reach, 0])


def zone_distance(points: Floats, centres: Floats, lattice: Floats) -> Floats:
    """(point, centre): the distance to the nearest periodic image of each centre, in 1/Å."""
    offset = points[:, None] - centres[None, :]
    images = (offset - np.rint(offset))[:, :, None] + plane_vectors(2)
    return np.linalg.norm(images @ reciprocal(lattice), axis=-1).min(axis=-1)


def format_point(point: Floats) -> str:
    """A k or q point for a message."""
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ")"
