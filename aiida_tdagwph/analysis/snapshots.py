"""Cuts through the k-resolved photoemission."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.result_file import Result


def probed_rows(result: Result, points: Floats) -> Integers:
    """Where grid points (..., 3) are along the k axis of `arpes/*`, or −1 for those that were not probed."""
    grid = Grid(tuple(result.summary["grid"]))
    rows = np.full(len(grid), -1)
    rows[grid.nearest(result["arpes/kpoints"])] = np.arange(len(result["arpes/kpoints"]))
    return rows[grid.nearest(points)]


def covers_path(result: Result) -> bool:
    """Whether every grid point of the path was probed."""
    known = "arpes/kpoints" in result.quantities and "path/kpoints" in result.quantities
    return known and bool((probed_rows(result, result["path/kpoints"]) >= 0).all())


def constant_energy_cut(result: Result, energy: float) -> Floats:
    """(snapshot, probed k), 1/eV: the mean intensity at one energy."""
    energies = result["arpes/energy"]
    if not energies[0] - 1e-9 <= energy <= energies[-1] + 1e-9:
        raise InputError(f"{energy:g} eV is outside the probed energies, {energies[0]:g} to {energies[-1]:g} eV")
    weights = (1 - np.abs(np.arange(len(energies)) - np.interp(energy, energies, np.arange(len(energies))))).clip(0)
    conduction, valence = (result.mean(f"arpes/{name}") @ weights for name in ("conduction", "valence"))
    # A weak pump leaves the valence bands nothing so far up but rounding, which could outshine a faint replica.
    far_above = energy > result["energies/valence"].max() + result.summary["lowest_exciton_ev"] / 2
    return conduction if far_above and result.summary["solver"] == "weak-pump" else conduction + valence


def telling_energies(result: Result) -> list[float]:
    """The strongest of the excitons' replicas, and a cut through the top of the valence bands, if probed."""
    energies = result["arpes/energy"]
    replica = energies[result.mean("arpes/conduction").sum(axis=(0, 1)).argmax()]
    below = result["energies/valence"].max() - 0.2
    return [float(energy) for energy in (replica, below) if energies[0] <= energy <= energies[-1]]
