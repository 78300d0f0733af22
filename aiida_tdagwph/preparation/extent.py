"""The grid whose supercell holds a crystal's lowest excitons, found by solving for them on finer and finer ones."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import ground_levels
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.preparation.geometry import check_geometry
from aiida_tdagwph.settings.schema import Settings

STRIDE = 6  # points along an axis from one grid to the next, which keeps K and Q on all
COARSEST = 24  # that is chosen. Excitons must overlap with those at the next momentum
FINEST = 42  # that is chosen, for the sake of the couplings' memory
MEASURED = 12, 48  # the sides between which the excitons' extent is looked at

_LEVELS: dict[Hashable, list[Floats]] = {}


@dataclass(frozen=True)
class Extent:
    """The points along an axis that the excitons need, as far as they were looked for."""

    side: int
    change: float | None  # eV, by which six more move the lowest ones


def excitons_extent(material: Material, name: Hashable, sampling: Sampling, tolerance: float, largest: int) -> Extent:
    """The first side up to `largest` whose change is within `tolerance` eV. The `name` stands for the Material."""
    last, change = min(largest, MEASURED[1]) // STRIDE * STRIDE, None
    with suppress(InputError):  # the run itself says why, if it is true of its own grid
        for side in range(max(min(last, COARSEST), MEASURED[0]), last + 1, STRIDE):
            ours, finer = (_levels(material, name, sampling, n) for n in (side, side + STRIDE))
            changes = (abs(a - b) for channel in zip(ours, finer, strict=True) for a, b in zip(*channel, strict=False))
            change = float(max(changes, default=0.0))
            if change <= tolerance:
                return Extent(side, change)
    return Extent(min(largest, MEASURED[1] + STRIDE), change)


def _levels(material: Material, name: Hashable, sampling: Sampling, side: int) -> list[Floats]:
    sampling = replace(sampling, grid=Grid((side, side, 1)))
    if (name, sampling) not in _LEVELS:
        holes, pairs = side**2 * sampling.valence, side**2 * sampling.valence * sampling.conduction
        require_memory(32.0 * len(material.sites[0]) * holes**2 + 8 * pairs**2, f"the excitons on {sampling.grid}", "")
        with warnings.catch_warnings(action="ignore"):  # the run gives them
            _LEVELS[name, sampling] = ground_levels(InnerGrid(clamped_system(material, sampling), (1, 1, 1)))
    return _LEVELS[name, sampling]


def chosen_side(settings: Settings, material: Material, needed: int) -> int:
    """The `needed` one, unless it misses the run's own k points and another holds them."""
    for side in (*range(needed, FINEST + 1, STRIDE), *range(needed - STRIDE, COARSEST - 1, -STRIDE)):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            check_geometry(settings, material.lattice, Grid((side, side, 1)))
            return side
    return needed
