"""The errors of a run's main numbers, from its companions with coarser settings.

The first has a coarser grid and thicker shells. The second has a longer step and a shorter memory, and the third has a
lower cut-off and fewer doorways as well. The sizes of their three changes are added, so that none hides another.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from aiida_tdagwph.analysis.convergence.numbers import headline_numbers
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.datasets import StoredResult

SLOW = 3.0  # the cut-off and the doorways converge so slowly that their error is this many times their change
FLOOR = 0.1  # of the change that `converge` would mark; any of the three can be small by chance
FLAT = 5e-4  # of all valleys' intensity; a peak may lie anywhere that is this close to its height


def main_numbers(summary: Mapping[str, Any]) -> dict[str, float | None]:
    """What a run keeps of a companion's summary."""
    return {key: summary.get(key) for key in headline_numbers(summary) if key in summary}


def error_summary(result: StoredResult) -> dict[str, float | None]:
    """A number that a companion lacks has no error."""
    if "companions" not in (summary := result.summary):
        return {}
    errors: dict[str, float | None] = {}
    for key, number in headline_numbers(summary).items():
        if key not in summary:
            continue
        value, companions = summary[key], summary["companions"]
        grid, time = (companions.get(name, summary).get(key) for name in ("grid", "time"))
        states = companions["states"].get(key) if "states" in companions else time
        errors[f"{key}_error"] = None
        if None not in (value, grid, time, states):
            changes = abs(grid - value) + abs(time - value) + SLOW * abs(states - time)
            errors[f"{key}_error"] = changes + FLOOR * number.tolerance(value)
    for valley in result.valleys:
        key = f"{valley.lower()}_peak_time_fs"
        if error := errors.get(f"{key}_error"):
            intensity, total = (result.mean(f"intensities/{name}") for name in (valley, "sum"))
            errors[f"{key}_error"] = max(error, flat_top(result["intensities/time"], intensity, total, summary[key]))
    return errors


def flat_top(times: Floats, intensity: Floats, total: Floats, peak: float) -> float:
    """fs: the furthest from its `peak` that an intensity is as good as at its highest."""
    fine = np.union1d(np.linspace(times[0], times[-1], 20 * len(times)), peak)
    curve = CubicSpline(times, intensity)(fine)
    return float(np.abs(fine[curve >= curve.max() - FLAT * total.max()] - peak).max())


def unsettled_numbers(summary: Mapping[str, Any]) -> list[str]:
    """The titles of those that the run has and a companion lacks."""
    return [
        number.name
        for key, number in headline_numbers(summary).items()
        if summary.get(key) is not None and summary.get(f"{key}_error") is None
    ]
