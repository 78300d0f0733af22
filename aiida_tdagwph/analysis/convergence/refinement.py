"""The settings that repeat a run more finely, one thing at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.engine.solvers.registry import is_linear
from aiida_tdagwph.errors import InputError

SETTINGS = ("grid", "step", "window", "cutoff", "memory")
WIDER_WINDOW, HIGHER_CUTOFF = 0.3, 0.08  # eV


@dataclass(frozen=True)
class Refinement:
    """A run that differs from another in one setting."""

    label: str  # such as "grid 30×30"
    tables: dict[str, Any]  # its whole run file


def refinements(
    settings: Mapping[str, Any], summary: Mapping[str, Any], wanted: Sequence[str] = ()
) -> dict[str, Refinement]:
    """By the names in `SETTINGS`, from a result's settings and summary. By default, all that apply to the run."""

    def changed(label: str, table: str, **keys: Any) -> Refinement:
        return Refinement(label, dict(settings) | {table: settings[table] | keys})

    possible = {}
    if "system" not in settings and "amplitudes" not in settings["phonons"]:
        size = _finer_grid(settings)
        possible["grid"] = changed(f"grid {Grid(tuple(size))}", "grid", size=size)
    steps_between = summary["time_step_fs"] < settings["time"]["output_every_fs"]
    if settings["phonons"]["enabled"] or steps_between or not is_linear(settings["solver"]["method"]):
        step = summary["time_step_fs"] / 2
        # A solver may narrow its window to suit a given step, and only one thing is to change.
        window = {"window_ev": summary["window_ev"]} if "window_ev" in summary else {}
        possible["step"] = changed(f"step {step:.3g} fs", "solver", time_step_fs=step * (1 + 1e-9), **window)
    for name, key, unit, factor, addend in (
        ("window", "window_ev", "eV", 1, WIDER_WINDOW),
        ("cutoff", "cutoff_ev", "eV", 1, HIGHER_CUTOFF),
        ("memory", "memory_fs", "fs", 2, 0),
    ):
        if key in summary:
            value = round(factor * summary[key] + addend, 2)
            possible[name] = changed(f"{name.replace('cutoff', 'cut-off')} {value:g} {unit}", "solver", **{key: value})
    for name in wanted:
        if name not in possible:
            raise InputError(f'this run has no "{name}" that could be refined; it has {", ".join(possible) or "none"}')
    if not possible:
        raise InputError("this run has no setting that could be refined: its grid is fixed, and its nuclei are clamped")
    return {name: possible[name] for name in wanted or possible}


def _finer_grid(settings: Mapping[str, Any]) -> list[int]:
    """About a quarter more along each axis where that keeps K and Q on the grid. Twice as many keep any point on it."""
    size, path, probe = settings["grid"]["size"], settings.get("path", {}), settings.get("probe", {})
    chosen_points = "points" in path or not isinstance(probe.get("kpoints", ""), str)
    if chosen_points or size[0] != size[1] or size[0] % 6:
        return [2 * size[0], 2 * size[1], 1]
    return [size[0] + 6 * math.ceil(size[0] / 24)] * 2 + [1]
