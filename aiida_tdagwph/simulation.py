"""One run, from its settings to its Result."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida_tdagwph import __version__
from aiida_tdagwph.analysis.assembly import assemble_quantities, assemble_summary
from aiida_tdagwph.engine import reference, weak_pump
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.problem import Numerics, Progress, Solver, silent
from aiida_tdagwph.errors import TdagwphWarning, warn
from aiida_tdagwph.formats.result_file import Result
from aiida_tdagwph.formats.run_file import parse_settings, read_run_file
from aiida_tdagwph.formats.settings import Settings
from aiida_tdagwph.preparation import pose_problem

SOLVERS: dict[str, Solver] = {"weak-pump": weak_pump, "reference": reference}


def simulate(run: str | Path | Mapping[str, Any]) -> Result:
    """Run a run file, or a mapping with the same tables whose paths start from the working folder."""
    if isinstance(run, Mapping):
        result = run_settings(parse_settings(run), Path())
    else:
        result = run_settings(read_run_file(Path(run)), Path(run).parent)
    for message in result.warnings:
        warn(message)
    return result


def run_settings(settings: Settings, folder: Path, progress: Progress = silent) -> Result:
    """Run checked settings, whose paths start from `folder`. Warnings go into the Result."""
    begun = time.perf_counter()
    name = "reference" if settings.solver.method == "full" else settings.solver.method
    numerics = Numerics(settings.solver.accuracy == "tight", settings.solver.time_step_fs, settings.solver.window_ev)
    backend = Backend(double=numerics.double(settings.phonons.enabled) or name == "reference")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TdagwphWarning)
        if name != settings.solver.method:
            warn('method = "full" is run by the reference solver, which solves the same equation but slowly')
        if settings.probe is not None:
            warn(f"[probe] is ignored: aiida-tdagwph {__version__} computes no photoemission")
        problem, valleys = pose_problem(settings, folder, SOLVERS[name], numerics)
        dynamics = SOLVERS[name].solve(problem, numerics, backend, progress)
    quantities = assemble_quantities(problem, dynamics, valleys)
    summary = assemble_summary(problem, quantities, valleys) | dynamics.numerics
    summary.update(solver=name, seconds=time.perf_counter() - begun, engine_version=__version__)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    return Result(quantities, summary, settings.in_effect(), problem.system.origin, notes)
