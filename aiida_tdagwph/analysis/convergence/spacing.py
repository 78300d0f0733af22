"""Whether the grid resolves the valley of the direct gap.

One step of the grid from the gap raises the electron by Δ_e and the hole by Δ_h. The pair's levels are then Δ_e + Δ_h
apart, which must be less than the binding energy, or the exciton sits on a single k point. The levels of its centre of
mass are Δ_e Δ_h / (Δ_e + Δ_h) apart, which two phonons must bridge, or it cannot scatter within its valley.

Excitons that quantum phonons cool need more. The grid's sum of exp(−E/kT) over a valley is off by 6 exp(−4π²kT/3Δ),
where Δ is that last spacing, unless shells fill the grid's cells. And the supercell must hold the lowest excitons.
"""

import math
from typing import Any

import numpy as np

from aiida_tdagwph.analysis.intensities import LATE
from aiida_tdagwph.crystal.lattice.grid import Grid, zone_distance
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.methods.approximations import INNER_GRID
from aiida_tdagwph.units import BOLTZMANN

PHONONS = 2  # of the highest energy, that may be needed for one step
UNBOUND = 0.01  # eV; a pair that is bound by less sets no limit
THERMAL = 2.5  # Δ/kT, at which that sum is 3% off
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
    phonons = result.settings["phonons"]
    if phonons["enabled"] and phonons.get("statistics") == "quantum" and "numerics/shells" not in result.quantities:
        spacings["thermal_spacing_ev"] = THERMAL * BOLTZMANN * phonons["temperature_k"]
    summary = result.summary | spacings
    coarse = _excess(summary) > 1 and "numerics/shells" not in result.quantities
    return spacings | {"grid_too_coarse": coarse or _misses_cold(summary) or _squeezes(summary)}


def spacing_text(summary: dict[str, Any]) -> str:
    """The numbers and the verdict of a summary that has them."""
    if "shell_count" in summary:
        text = f"{summary['shell_count']} shells of equal energy fill its cells{_extent_text(summary)}"
        return text + f"; that is too coarse, and needs more than {Grid(tuple(summary['grid']))}" * _squeezes(summary)
    pair, binding = 1e3 * summary["pair_spacing_ev"], 1e3 * summary["binding_energy_ev"]
    text = f"a step from the gap costs a pair {pair:.0f} meV, against {binding:.0f} meV of binding"
    if "highest_phonon_ev" in summary:
        exciton, phonons = 1e3 * summary["exciton_spacing_ev"], 1e3 * PHONONS * summary["highest_phonon_ev"]
        text += f", and an exciton {exciton:.0f} meV, against {phonons:.0f} meV from two phonons"
    if "thermal_spacing_ev" in summary:
        text += f" and the {1e3 * summary['thermal_spacing_ev']:.0f} meV that the temperature allows"
    text += _extent_text(summary)
    if not summary["grid_too_coarse"]:
        return f"{text}; that resolves the valley"
    if _misses_cold(summary) or _squeezes(summary):
        return f"{text}; that is too coarse, and without [grid] the run converges by itself"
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


def _misses_cold(summary: dict[str, Any]) -> bool:
    return bool(summary["exciton_spacing_ev"] > summary.get("thermal_spacing_ev", math.inf))


def _squeezes(summary: dict[str, Any]) -> bool:
    """Whether the supercell is too small for the excitons."""
    return bool(summary.get("inner_grid_change_ev", 0.0) > INNER_GRID.default / 1e3)


def _extent_text(summary: dict[str, Any]) -> str:
    if "inner_grid_change_ev" not in summary:
        return ""
    return f"; more points inside the lowest excitons move them by {1e3 * summary['inner_grid_change_ev']:.1f} meV"
