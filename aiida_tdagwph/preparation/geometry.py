"""The valleys, the path and the probed points of a run."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.lattice.grid import TYPED, Grid, format_point, zone_distance
from aiida_tdagwph.crystal.lattice.path import HEXAGONAL_PATH, ZonePath, named_points, zone_path
from aiida_tdagwph.crystal.lattice.valleys import Valleys, find_valleys, is_hexagonal
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.settings.observables import PathTable, ProbeTable, ValleysTable
from aiida_tdagwph.settings.schema import Settings


class Zone(NamedTuple):
    """All that is needed here of a System, and is known before its crystal is computed."""

    lattice: Floats
    grid: Grid


def check_geometry(settings: Settings, lattice: Floats, grid: Grid) -> None:
    """Refuse the valleys, the path or the probed points as the run itself would."""
    zone = Zone(lattice, grid)
    discs, _ = choose_valleys(settings, zone)
    path = choose_path(settings, zone)
    if settings.probe is not None:
        probe_points(settings.probe, grid, discs, path)


def choose_valleys(settings: Settings, system: System | Zone) -> tuple[dict[str, Mask], Valleys | None]:
    """The discs by name, and K and Q if these are they.

    Valleys that were asked for must exist. Otherwise they are given wherever lattice and grid allow.
    """
    table = settings.valleys or ValleysTable()
    if not table.enabled or (settings.valleys is None and not is_hexagonal(system.lattice)):
        return {}, None
    if table.discs is not None:
        return _named_discs(table, system), None
    try:
        valleys = find_valleys(system.lattice, system.grid, table.radius_per_angstrom)
    except InputError as error:
        if settings.valleys is not None:
            advice = "Name other valleys in [[valleys.discs]], or set [valleys] enabled = false"
            raise InputError(f"{error}. {advice}") from error
        warn(f"no valley populations or coherence factors: {error}")
        return {}, None
    return valleys.discs, valleys


def _named_discs(table: ValleysTable, system: System | Zone) -> dict[str, Mask]:
    discs = {}
    for disc in table.discs or ():
        distances = zone_distance(system.grid.points, in_three_axes(disc.centres), system.lattice).min(axis=1)
        discs[disc.name] = distances <= (disc.radius_per_angstrom or table.radius_per_angstrom)
        if not discs[disc.name].any():
            raise InputError(
                f'the valley "{disc.name}" holds no point of the {system.grid} grid; '
                f"the nearest is {distances.min():.3f} /Å from its centre"
            )
    for one, other in combinations(discs, 2):
        if (discs[one] & discs[other]).any():
            raise InputError(f'the valleys "{one}" and "{other}" overlap; lower radius_per_angstrom')
    return discs


def choose_path(settings: Settings, system: System | Zone) -> ZonePath | None:
    """The run file's path, or else M-K-Q-Γ where a probe can use it. A path that is needed must exist."""
    needed = settings.path or settings.excitons or (settings.probe and settings.probe.kpoints == "path")
    if not needed and settings.probe is None:
        return None
    table = settings.path or PathTable()
    labels = table.labels or HEXAGONAL_PATH
    try:
        corners = named_points(system.lattice, labels) if table.points is None else in_three_axes(table.points)
        return zone_path(system.lattice, system.grid, labels, corners)
    except InputError:
        if needed:
            raise
        return None


def probe_points(table: ProbeTable, grid: Grid, discs: dict[str, Mask], path: ZonePath | None) -> Integers:
    """The numbers of the k points that get snapshots."""
    if table.kpoints == "path" and path is not None:
        return np.array(list(dict.fromkeys(path.numbers.tolist())))
    if table.kpoints == "valleys":
        if not discs:
            raise InputError('[probe] kpoints = "valleys", but this run has no valleys; see [valleys]')
        return np.flatnonzero(np.any(list(discs.values()), axis=0))
    if isinstance(table.kpoints, str):
        if table.kpoints == "none" and not discs:
            raise InputError('[probe] kpoints = "none" leaves nothing to compute in a run without valleys')
        return np.arange(len(grid) if table.kpoints == "all" else 0)
    points = in_three_axes(table.kpoints)
    for point in points:
        if grid.find(point, TYPED) is None:
            raise InputError(f"[probe] kpoints: {format_point(point)} is not on the {grid} grid")
    return grid.nearest(points)


def in_three_axes(points: tuple[tuple[float, ...], ...]) -> Floats:
    """(point, 3), from points that may leave out their last coordinate."""
    return np.array([(*point, 0.0)[:3] for point in points])
