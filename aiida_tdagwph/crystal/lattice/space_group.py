"""The space group of a crystal, with time reversal, as it acts on momenta."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import spglib

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.errors import InputError

PRECISION = 1e-4  # Å


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """An operation takes the wave exp(2πi p·x) to exp(2πi p·t) exp(2πi pM·x), or to its complex conjugate.

    The identity comes first.
    """

    matrices: Integers  # (operation, 3, 3): M, negated where time is reversed
    translations: Floats  # (operation, 3): t
    reverses: Mask  # (operation,)

    @classmethod
    def of(cls, lattice: Floats, positions: Floats, kinds: Floats | Integers) -> Self:
        """Atoms are alike where their `kinds`, such as masses, are equal."""
        cell = lattice, positions @ np.linalg.inv(lattice), np.unique(kinds, return_inverse=True)[1]
        with warnings.catch_warnings(action="ignore"):  # spglib announces that None will become an exception
            found = spglib.get_symmetry(cell, symprec=PRECISION)  # type: ignore[arg-type]
        if found is None:
            raise InputError("no symmetry can be found for this crystal; two of its atoms may be in one place")
        rotations, translations = np.asarray(found["rotations"], dtype=np.int64), np.asarray(found["translations"])
        order = np.argsort(np.abs(rotations - np.eye(3)).sum(axis=(1, 2)) + np.abs(translations).sum(axis=1))
        matrices = np.concatenate([rotations[order], -rotations[order]])
        return cls(matrices, np.tile(translations[order], (2, 1)), np.repeat([False, True], len(order)))

    def sources(self, known: Floats, wanted: Floats, name: str) -> tuple[Integers, Integers]:
        """For each `wanted` point, the `known` one and the operation that takes it there, up to a lattice vector."""
        images, found = (known @ self.matrices).reshape(-1, 3), []
        for point in wanted:
            offsets = images - point
            matches = np.abs(offsets - np.rint(offsets)).max(axis=1) < 1e-5
            if not matches.any():
                raise InputError(f"{name} has neither {format_point(point)} nor a point that is equivalent to it")
            found.append(matches.argmax())
        operation, source = np.divmod(found, len(known))
        return source, operation

    def representatives(self, points: Floats, grid: Grid) -> Floats:
        """Those of `points` that lie on `grid`, without any that is equivalent to an earlier one."""
        kept: list[Floats] = []
        seen: set[int] = set()
        for point in points:
            number = grid.find(point)
            if number is not None and int(number) not in seen:
                kept.append(point)
                seen.update(int(n) for n in map(grid.find, point @ self.matrices) if n is not None)
        return np.array(kept)
