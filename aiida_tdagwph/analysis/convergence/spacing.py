"""Whether the grid resolves the valley of the direct gap.

One step of the grid from the gap raises the electron by Δ_e and the hole by Δ_h. The pair's levels are then Δ_e + Δ_h
apart, which must be less than the binding energy, or the exciton sits on a single k point. The levels of its centre of
mass are Δ_e Δ_h / (Δ_e + Δ_h) apart, which two phonons must bridge, or it cannot scatter within its valley.
"""

import math
from typing import Any

import numpy as np

from aiida_tdagwph.analysis.intensities import LATE
from aiida_tdagwph.crystal.lattice.grid import Grid, zone_distance
from aiida_tdagwph.datasets import StoredResult

PHONONS = 2  # of the highest energy, that may be needed for one step
UNBOUND = 0.01  # eV; a pair that is bound by less sets no limit
TOO_COARSE = "the grid is too coarse for the late dynamics"


def spacing_summary(result: StoredResult) -> dict[str, Any]:
    """The two spacings and the verdict, unless the grid is a single point."""
    grid = Grid(tuple(result.summary["grid"]))
    conduction, valence = result["energies/conduction"][:, 0], result["energies/valence"][:, -1]
    if len(grid) == 1:
        return {}
    gap = int((conduction - valence).argmin())
    distances = zone_distance(grid.points, grid.points[[gap]], result["lattice"])[:, 0]
    distances[gap] = np.inf
    neighbours = distances < 1.01 * distances.min()
    electron, hole = (float(np.abs(band[neighbours] - band[gap]).mean()) for band in (conduction, valence))
    spacings = {"pair_spacing_ev": electron + hole, "exciton_spacing_ev": electron * hole / max(electron + hole, 1e-12)}
    return spacings | {"grid_too_coarse": _excess(result.summary | spacings) > 1}


def spacing_text(summary: dict[str, Any]) -> str:
    """The numbers and the verdict of a summary that has them."""
    pair, binding = 1e3 * summary["pair_spacing_ev"], 1e3 * summary["binding_energy_ev"]
    text = f"a step from the gap costs a pair {pair:.0f} meV, against {binding:.0f} meV of binding"
    if "highest_phonon_ev" in summary:
        exciton, phonons = 1e3 * summary["exciton_spacing_ev"], 1e3 * PHONONS * summary["highest_phonon_ev"]
        text += f", and an exciton {exciton:.0f} meV, against {phonons:.0f} meV from two phonons"
    if not summary["grid_too_coarse"]:
        return f"{text}; that resolves the valley"
    factor, multiple = math.sqrt(_excess(summary)), 6 if "q_minus_k_ev" in summary else 1
    finer = Grid(tuple(multiple * math.ceil(n * factor / multiple) if n > 1 else 1 for n in summary["grid"]))
    return f"{text}; that is too coarse, and needs at least {finer}"


def spacing_warnings(result: StoredResult) -> list[str]:
    """Only for a run that is long enough to report a late ratio, and whose grid is the user's to choose."""
    long_run = result["time"][-1] >= LATE and result.settings["phonons"]["enabled"] and "material" in result.settings
    if not (long_run and result.summary.get("grid_too_coarse")):
        return []
    return [f"{TOO_COARSE}: {spacing_text(result.summary)}; tdagwph converge shows what a finer one changes"]


def _excess(summary: dict[str, Any]) -> float:
    """The larger of the spacings over its limit. It falls with the square of the grid's side."""
    ratios = [0.0]
    if summary["binding_energy_ev"] > UNBOUND:
        ratios.append(summary["pair_spacing_ev"] / summary["binding_energy_ev"])
    if summary.get("highest_phonon_ev"):
        ratios.append(summary["exciton_spacing_ev"] / (PHONONS * summary["highest_phonon_ev"]))
    return max(ratios)
