"""Photoemission between a grid's points, judged against a finer grid. `benchmarks/photoemission.py` uses it too."""

from dataclasses import replace

import numpy as np

from aiida_tdagwph.analysis.snapshots import smooth_path
from aiida_tdagwph.api import Result
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, on_grid, plane_basis
from aiida_tdagwph.formats.labelled.any_k import SpectraAt, map_tables


def errors(coarse: Result, fine: Result, manifold: str) -> list[Floats]:
    """By snapshot, ∫|difference| over ∫I at the points that only `fine` has: now, and with interpolated intensities.

    The replicas are moved by the difference of the two grids' excitons, which no interpolation can know.
    """
    grid, lattice, energies = Grid(tuple(coarse.summary["grid"])), coarse["lattice"], fine["arpes/energy"]
    between = ~on_grid(grid, fine["arpes/kpoints"])
    places, truth = (
        fine["arpes/kpoints"][between, :2] @ plane_basis(lattice),
        fine.mean(f"arpes/{manifold}")[:, between],
    )
    shift = (coarse.summary["photon_energy_ev"] - fine.summary["photon_energy_ev"]) * (manifold == "conduction")
    moved = np.apply_along_axis(
        lambda line: np.interp(energies + shift, coarse["arpes/energy"], line), -1, coarse.mean(f"arpes/{manifold}")
    )
    ways = (
        SpectraAt(map_tables(coarse), lattice, places)(manifold, energies + shift),
        ZoneMap(lattice, grid, coarse["arpes/kpoints"], places)(moved.swapaxes(1, 2)).swapaxes(1, 2),
    )
    return [np.abs(way - truth).sum(axis=(1, 2)) / truth.sum(axis=(1, 2)) for way in ways]


def without_mesh(result: Result) -> Result:
    """As an earlier release wrote it."""
    return replace(result, quantities={name: q for name, q in result.quantities.items() if "/mesh/" not in name})


def curvatures(result: Result, group: str = "arpes", reach: float = 0.08) -> list[float]:
    """eV Å²: of the last snapshot's replica as the figure of the path draws it, and of the top valence band.

    Both are parabolas within `reach` 1/Å of K. The replica's goes through the centres of its lines.
    """
    distances, replica, _ = smooth_path(result, group)
    offsets = distances - result["path/corners"][1]
    near = np.abs(offsets) < reach
    lines = replica[-1, near]
    centres = lines @ result["arpes/energy"] / lines.sum(axis=1)
    band = np.interp(distances[near], result["bands/distance"], result["bands/valence"][:, -1])
    return [2 * np.polyfit(offsets[near], curve, 2)[0] for curve in (centres, band)]
