"""The valleys, the path and the probed points of a run."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Mask
from aiida_tdagwph.crystal.excitons.mesh import SMALLEST_SIDE
from aiida_tdagwph.crystal.lattice.grid import TYPED, Grid, format_point, zone_distance
from aiida_tdagwph.crystal.lattice.path import HEXAGONAL_PATH, ZonePath, named_points, zone_path
from aiida_tdagwph.crystal.lattice.valleys import Valleys, find_valleys, is_hexagonal
from aiida_tdagwph.crystal.lattice.zone_map import on_grid
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.methods.solvers import first_solver
from aiida_tdagwph.settings.observables import PathTable, ValleysTable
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
        probe_points(settings, grid, discs, path)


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


def wants_mesh(settings: Settings, grid: Grid) -> bool:
    """Whether the run, or the one without phonons beside it, finds its snapshots between the grid's points too."""
    if (table := settings.probe) is None or table.kpoints == "none":
        return False
    listed = not isinstance(table.kpoints, str) and on_grid(grid, in_three_axes(table.kpoints), TYPED).all()
    moving = settings.phonons.enabled and not table.clamped_reference
    return not listed and _without_amplitudes(settings, grid, moving) is None


def _without_amplitudes(settings: Settings, grid: Grid, moving: bool) -> str | None:
    """Why a run has no excitons' amplitudes to take between the grid's points, or None if it has."""
    if settings.material is None:
        return "a System file has no orbitals"
    if settings.solver.capabilities.strong_fields:
        return f"the {settings.solver.method} solver has no excitons' amplitudes"
    if moving and settings.solver.capabilities.trajectories:
        return "trajectories are known only there"
    return f"it has fewer than {SMALLEST_SIDE} points a side" if min(grid.size[:2]) < SMALLEST_SIDE else None


def probe_points(settings: Settings, grid: Grid, discs: dict[str, Mask], path: ZonePath | None) -> Floats:
    """(point, 3): the k points that get snapshots. Those that were typed close to the grid's are moved onto them."""
    assert settings.probe is not None
    kpoints = settings.probe.kpoints
    if kpoints == "path" and path is not None:
        return grid.points[list(dict.fromkeys(path.numbers.tolist()))]
    if kpoints == "valleys":
        if not discs:
            raise InputError('[probe] kpoints = "valleys", but this run has no valleys; see [valleys]')
        return grid.points[np.any(list(discs.values()), axis=0)]
    if isinstance(kpoints, str):
        if kpoints == "none" and not discs:
            raise InputError('[probe] kpoints = "none" leaves nothing to compute in a run without valleys')
        return grid.points[: len(grid) if kpoints == "all" else 0]
    points = in_three_axes(kpoints)
    known = on_grid(grid, points, TYPED)
    for point in points[~known]:
        if reason := _without_amplitudes(settings, grid, settings.phonons.enabled):
            quantum = first_solver(lambda solver: solver.exciton_basis)
            raise InputError(
                f"[probe] kpoints: {format_point(point)} is not on the {grid} grid, and {reason}. Other points need "
                f'a material, and either [solver] method = "{quantum}" or a weak pump with [phonons] enabled = false'
            )
        if point[2] != 0:
            raise InputError(f"[probe] kpoints: {format_point(point)} is not in the layer's plane, k3 = 0")
    return np.where(known[:, None], grid.points[grid.nearest(points)], points)


def in_three_axes(points: tuple[tuple[float, ...], ...]) -> Floats:
    """(point, 3), from points that may leave out their last coordinate."""
    return np.array([(*point, 0.0)[:3] for point in points])
