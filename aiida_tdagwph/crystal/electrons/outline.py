"""What is known of a crystal before its bands are: enough to refuse a grid or a number of bands."""

from dataclasses import dataclass

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError


@dataclass(frozen=True, eq=False)
class Outline:
    """Of a Material, or of one that is yet to be computed."""

    name: str
    lattice: Floats  # (3, 3), rows, Å
    conduction: int  # its Wannier bands above the gap
    valence: int
    paired: bool = False  # whether each band is known to be twofold, as spinors are with a centre of inversion

    def check_bands(self, conduction: int, valence: int) -> None:
        """Refuse these numbers for a run."""
        for name, count, available in ("conduction", conduction, self.conduction), ("valence", valence, self.valence):
            if count > available:
                raise InputError(f"[bands] {name} = {count}, but {self.name} has only {available} such bands")
            if self.paired and count % 2:
                raise InputError(
                    f"[bands] {name} = {count} splits a degeneracy at every k, since {self.name} has a centre of "
                    f"inversion; try {name} = {count + 1}"
                )


def check_flat_grid(grid: Grid) -> None:
    """Refuse one that a Material cannot be sampled on."""
    if grid.size[2] != 1:
        raise InputError(f"a monolayer's grid has one point along its third axis, not {grid.size[2]}")
