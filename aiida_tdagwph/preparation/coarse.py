"""A run on a fine grid, posed on a coarse one so that its cost can be foreseen in seconds."""

import math
import warnings
from pathlib import Path
from typing import Any

from aiida_tdagwph.analysis.assembly import Context
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.preparation.problem import pose_problem
from aiida_tdagwph.settings.schema import Settings

COARSE_PAIRS = 2304  # at q = 0, on the finest grid that is posed just for a forecast


def coarse_problem(settings: Settings, folder: Path) -> tuple[Problem, Context] | None:
    """A stand-in for a run on a fine grid, or None if its own problem is as quickly posed."""
    pairs = settings.bands.conduction * settings.bands.valence
    side = next((n for n in (24, 12) if n * n * pairs <= COARSE_PAIRS), 6)
    if settings.system is not None or math.prod(settings.grid.size) <= side**2:
        return None
    phonons = settings.phonons.model_copy(update={"amplitudes": None, "trajectories": 1})
    grid = settings.grid.model_copy(update={"size": (side, side, settings.grid.size[2])})
    changes: dict[str, Any] = {"grid": grid, "phonons": phonons, "path": None, "excitons": None}
    if settings.probe is not None and settings.probe.kpoints not in ("all", "valleys", "none"):
        changes["probe"] = settings.probe.model_copy(update={"kpoints": ((0.0, 0.0),)})
    with warnings.catch_warnings(action="ignore"):
        try:
            return pose_problem(settings.model_copy(update=changes), folder, exact_excitons=False)
        except InputError as error:
            if isinstance(error, TooLargeError) or settings.valleys is None:
                raise
            # The user's valleys may miss the coarse grid.
            changes |= {
                "valleys": None,
                "probe": settings.probe and settings.probe.model_copy(update={"kpoints": "all"}),
            }
            return pose_problem(settings.model_copy(update=changes), folder, exact_excitons=False)
