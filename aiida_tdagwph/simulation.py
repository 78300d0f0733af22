"""One run, from its settings to its Result."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_tdagwph import __version__
from aiida_tdagwph.analysis.assembly import assemble_quantities, assemble_summary, clamped_quantities
from aiida_tdagwph.analysis.derived import with_statistics
from aiida_tdagwph.analysis.ensemble import merge_results, missing_trajectories
from aiida_tdagwph.engine import reference, weak_pump
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.problem import Numerics, Progress, Solver, silent
from aiida_tdagwph.errors import TdagwphWarning, warn
from aiida_tdagwph.formats.result_file import Result
from aiida_tdagwph.formats.run_file import parse_settings, read_run_file
from aiida_tdagwph.formats.settings import Settings
from aiida_tdagwph.preparation.problem import input_digest, pose_problem

SOLVERS: dict[str, Solver] = {"weak-pump": weak_pump, "reference": reference}


def simulate(run: str | Path | Mapping[str, Any], extend: Result | None = None) -> Result:
    """Run a run file, or a mapping with the same tables whose paths start from the working folder.

    The trajectories that a result given as `extend` already has are taken from it.
    """
    if isinstance(run, Mapping):
        settings, folder = parse_settings(run), Path()
    else:
        settings, folder = read_run_file(Path(run)), Path(run).parent
    result = run_settings(settings, folder) if extend is None else extend_run(settings, folder, extend)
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
        problem, context = pose_problem(settings, folder, SOLVERS[name], numerics)
        digest = input_digest(settings, folder)
        dynamics = SOLVERS[name].solve(problem, numerics, backend, progress)
        quantities = assemble_quantities(problem, dynamics, context, settings)
        if settings.probe is not None and settings.probe.clamped_reference and settings.phonons.enabled:
            at_rest = replace(problem, amplitudes=None, absorption=None)
            clamped = SOLVERS[name].solve(
                at_rest, replace(numerics, window=None), Backend(), lambda _, *count: progress("clamped", *count)
            )
            quantities |= clamped_quantities(at_rest, clamped, context)
    summary = assemble_summary(problem, context)
    summary.update(solver=name, seconds=time.perf_counter() - begun, engine_version=__version__, input_sha256=digest)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    return with_statistics(Result(quantities, summary, settings.in_effect(), problem.system.origin, notes))


def extend_run(settings: Settings, folder: Path, earlier: Result, progress: Progress = silent) -> Result:
    """Run those trajectories of the settings that an `earlier` result lacks, and join the two."""
    missing = missing_trajectories(settings, input_digest(settings, folder), earlier)
    phonons = settings.phonons.model_copy(update={"first_trajectory": missing.start, "trajectories": len(missing)})
    return merge_results([earlier, run_settings(settings.model_copy(update={"phonons": phonons}), folder, progress)])
