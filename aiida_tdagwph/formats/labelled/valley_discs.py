"""Where a result's valleys are in the plane of kx and ky."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.valleys import valley_points
from aiida_tdagwph.crystal.lattice.zone_map import in_first_zone
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.settings.observables import ValleysTable


@dataclass(frozen=True, eq=False)
class ValleyDisc:
    """One of the discs whose electrons make up a valley."""

    name: str
    centre: Floats  # (2,), 1/Å, in the first zone
    radius: float  # 1/Å


def valley_discs(result: StoredResult) -> list[ValleyDisc]:
    """Two for K and six for Q, or those of the run file."""
    table, lattice = ValleysTable.model_validate(result.settings.get("valleys", {})), result["lattice"]
    if not result.valleys:
        return []
    if table.discs is None:
        found = [
            (name, points.reshape(-1, 3), table.radius_per_angstrom)
            for name, points in zip("KQ", valley_points(lattice), strict=True)
        ]
    else:
        found = [
            (disc.name, np.array([c[:2] for c in disc.centres]), disc.radius_per_angstrom or table.radius_per_angstrom)
            for disc in table.discs
        ]
    return [ValleyDisc(name, at, radius) for name, points, radius in found for at in in_first_zone(points, lattice)]
