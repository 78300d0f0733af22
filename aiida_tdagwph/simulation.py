"""One run, from its settings to its Result."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from aiida_tdagwph import __version__
from aiida_tdagwph.analysis.assembly import assemble_quantities, assemble_summary, clamped_quantities
from aiida_tdagwph.analysis.convergence.errors import main_numbers
from aiida_tdagwph.analysis.derived import with_statistics
from aiida_tdagwph.analysis.ensemble import merge_results, missing_trajectories
from aiida_tdagwph.analysis.excitons.resonance import warn_of_missed_line
from aiida_tdagwph.analysis.sample import sample_summary
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.datasets import Quantity
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import find_backend, share_cards
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.engine.solvers.checks import check_linearity
from aiida_tdagwph.engine.solvers.dispatch import Dispatch
from aiida_tdagwph.errors import CheckpointError, InputError, StoppedError, TdagwphWarning, TooLargeError, warn
from aiida_tdagwph.formats.inputs.run_file import parse_settings, read_run_file
from aiida_tdagwph.formats.stored.checkpoint_folder import CheckpointFolder, discard, saved_files
from aiida_tdagwph.memory import memory_budget, memory_limit
from aiida_tdagwph.preparation.choice import Choice, faster_device
from aiida_tdagwph.preparation.companions import SHARES, companion, companion_names
from aiida_tdagwph.preparation.inputs import input_digest, read_inputs
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import PosedRun, check_pump_strength, pose, stand_in_grid
from aiida_tdagwph.preparation.pump import follows_line
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.preparation.timing import foresee_days
from aiida_tdagwph.preparation.tuning import tuned
from aiida_tdagwph.result import Result
from aiida_tdagwph.settings.schema import Settings


@dataclass(frozen=True)
class Execution:
    """Where and how a run is carried out. None of it changes the result beyond rounding."""

    supervision: Supervision = field(default_factory=Supervision)
    world: World = field(default_factory=World)
    folder: Path = Path()  # for CuPy's compiled kernels, if they have no lasting place
    checkpoint: Path | None = None
    memory: float | None = None  # bytes for each rank, in place of what the machine has
    backend: Backend | None = None  # in place of the run file's device
    gpu: Backend | None = None  # the one to use, for a run that shares it with others
    announce: Callable[[str], None] | None = None  # on rank 0, gets the warnings that are known before the first step
    frugal: int = 0  # how often the run has already run out of memory
    shelf: Shelf | None = None  # for a run that is one of several


def simulate(run: str | Path | Mapping[str, Any], extend: Result | None = None) -> Result:
    """Run a run file, or a mapping with the same tables whose paths start from the working folder.

    The trajectories that a result given as `extend` already has are taken from it.
    """
    return _simulate(*_read(run), extend, None)


def simulate_all(runs: Iterable[str | Path | Mapping[str, Any]]) -> list[Result]:
    """`simulate` each. Neighbours that differ only in temperature, pump or probe share their excitons and couplings."""
    checked, shelf = [_read(run) for run in runs], Shelf()
    return [_simulate(settings, folder, None, shelf) for settings, folder in checked]


def _read(run: str | Path | Mapping[str, Any]) -> tuple[Settings, Path]:
    return (parse_settings(run), Path()) if isinstance(run, Mapping) else (read_run_file(Path(run)), Path(run).parent)


def _simulate(settings: Settings, folder: Path, extend: Result | None, shelf: Shelf | None) -> Result:
    announced = set()

    def announce(message: str) -> None:
        announced.add(message)
        warn(message)

    job = Execution(announce=announce, shelf=shelf)
    result = run_settings(settings, folder, job) if extend is None else extend_run(settings, folder, extend, job)
    assert result is not None
    for message in result.warnings:
        if message not in announced:
            warn(message)
    return result


def run_settings(settings: Settings, folder: Path, job: Execution | None = None) -> Result | None:
    """Run checked settings, whose paths start from `folder`. Warnings go into the Result, which only rank 0 gets."""
    job, notes = job or Execution(), list[str]()
    with _collecting(notes):
        spare = None if settings.solver.device == "cpu" else job.gpu
        backend = job.backend or spare or find_backend(settings.solver.device, job.folder, job.world.local_rank)
    backend = share_cards(backend, job.world)
    with memory_budget(job.memory or memory_limit() / job.world.local_size), backend.guarded():
        return _run(settings, folder, job, backend, notes)


def _run(settings: Settings, folder: Path, job: Execution, backend: Backend, notes: list[str]) -> Result | None:
    """On the `backend` that was found, or for "auto" on the CPU if that is the faster."""
    begun, interruptible = time.perf_counter(), job.supervision.interruptible
    with _collecting(notes):
        digest = input_digest(settings, folder)
        settings = _as_begun(settings, digest, job)
        checkpoints = _checkpoints(settings, digest, job)
        supervision = replace(job.supervision, checkpoints=checkpoints)
        with interruptible(True):
            run, forecast, teams, choice = _prepare(settings, folder, backend, job)
            backend, allocation = choice.backend, choice.allocation
            run = replace(run, numerics=replace(run.numerics, batch=forecast.batch(allocation)))
        with interruptible(job.world.size == 1):
            check_pump_strength(run, backend)
            run = tuned(run, backend, supervision, job.world, teams)
            if settings.pump.density_per_cm2 is not None:  # its field is known only now
                check_pump_strength(run, backend)
        _discard_outdated(run, checkpoints, job.world)
        remedy = f"--frugal {job.frugal + 1}" if forecast.can_spare(allocation) else None
    if job.announce is not None and job.world.rank == 0:
        for message in filter(None, [*dict.fromkeys(notes), foresee_days(forecast, allocation, backend)]):
            job.announce(message)
    del forecast  # it may hold a stand-in's System
    problem, clamped, others = run.problem, run.clamped(), companion_names(run)
    ends = np.cumsum([1.0, *(SHARES[name] for name in others)])
    ends *= (0.95 if clamped else 1.0) / ends[-1]
    main = Dispatch(problem, supervision, job.world, teams, (0.0, ends[0]))
    with _keeping_finished(main, checkpoints if job.world.rank == 0 else None, notes):
        # Among several ranks, the others would wait for ever for one that was interrupted.
        with _collecting(notes), _running_out(backend, main, remedy), interruptible(job.world.size == 1):
            dynamics = main.solve(run.solver, run.numerics, replace(backend, double=run.double))
        notes += job.world.send_to_root(notes)
        if job.world.rank > 0:
            return None
        with _collecting(notes), interruptible(True):
            _check(run, dynamics)
            if run.context.lines is not None and not follows_line(settings):
                warn_of_missed_line(problem, run.context.lines, dynamics)
            quantities, numbers = _quantities(run, dynamics), {}
            with _running_out(backend, main, None):
                for name, stretch in zip(others, pairwise(ends), strict=True):
                    main.control.save_finished()
                    with warnings.catch_warnings(action="ignore"):  # it is meant to be too coarse
                        other = tuned(companion(run, name, job.shelf, backend), backend, supervision, World(), [1])
                        numbers[name] = _main_numbers(other, _beside(other, name, stretch, supervision, backend))
                if clamped is not None:
                    _check(clamped, at_rest := _beside(clamped, "clamped", (ends[-1], 1.0), supervision, backend))
                    quantities |= clamped_quantities(clamped.problem, at_rest, clamped.context)
    summary = _summary(run) | ({"companions": numbers} if numbers else {})
    summary.update(device=backend.name, ranks=teams, engine_version=__version__)
    summary.update({"device_choice": choice.reason} if choice.reason else {})
    summary.update(seconds=time.perf_counter() - begun, resumed=main.control.resumed, input_sha256=digest)
    summary.update(approximations=settings.solver.approximations(problem.moving))
    notes = list(dict.fromkeys(notes))
    return with_statistics(Result(quantities, summary, settings.in_effect(), problem.system.origin, notes))


def extend_run(settings: Settings, folder: Path, earlier: Result, job: Execution | None = None) -> Result | None:
    """Run those trajectories of the settings that an `earlier` result lacks, and join the two."""
    missing = missing_trajectories(settings, input_digest(settings, folder), earlier)
    phonons = settings.phonons.model_copy(update={"first_trajectory": missing.start, "trajectories": len(missing)})
    added = run_settings(settings.model_copy(update={"phonons": phonons}), folder, job)
    return added and merge_results([earlier, added])


@contextmanager
def _collecting(notes: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TdagwphWarning)
        try:
            yield
        finally:
            notes += [str(warning.message) for warning in caught]


@contextmanager
def _keeping_finished(main: Dispatch, checkpoints: CheckpointFolder | None, notes: list[str]) -> Iterator[None]:
    """Add to the `notes` those that an earlier stop kept. At a stop, keep the finished trajectories and their notes."""
    posed = len(notes)
    with _collecting(notes):
        kept = checkpoints.read_warnings() if checkpoints else []
    notes += kept
    try:
        yield
    except StoppedError:
        main.control.save_finished()
        if checkpoints and main.control.finished and notes[posed:]:
            checkpoints.write_warnings(list(dict.fromkeys(notes[posed:])))
        raise


@contextmanager
def _running_out(backend: Backend, main: Dispatch, remedy: str | None) -> Iterator[None]:
    """Keep the finished trajectories, and name the flag that would save memory. The work chain reads it too."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, TooLargeError) or backend.ran_out(error)):
            raise
        main.control.save_finished()
        reason = str(error) if isinstance(error, TooLargeError) else f"the memory ran out: {error}"
        advice = f". With {remedy} it would go on with less memory for each rank" * bool(remedy)
        raise TooLargeError(" ".join(reason.split()).rstrip(".") + advice) from error


def _check(run: PosedRun, dynamics: Dynamics) -> None:
    if not run.capabilities.strong_fields:
        check_linearity(dynamics, bool(run.inputs.settings.pump.linear_response))
    run.solver.check(run.problem, dynamics)


def _checkpoints(settings: Settings, digest: str, job: Execution) -> CheckpointFolder | None:
    if len(set(job.world.collect((settings.model_dump_json(), digest)))) > 1:
        raise InputError("the ranks of one MPI job were given different runs; start each run as a job of its own")
    if job.checkpoint is None:
        return None
    checkpoints = CheckpointFolder(job.checkpoint, settings.in_effect(), digest)
    if job.world.rank == 0:
        checkpoints.verify()
    return checkpoints


def _discard_outdated(run: PosedRun, checkpoints: CheckpointFolder | None, world: World) -> None:
    """Steps that were taken with another gap or another pump must not be joined to this run's."""
    changed = follows_line(run.inputs.settings) or not run.problem.system.surroundings.is_vacuum
    if checkpoints is not None and changed and world.rank == 0 and checkpoints.predates_samples():
        warn("the checkpoint is from before a substrate or a resonant pump was corrected, so the run began anew")
        discard(checkpoints.path)
    world.collect(None)  # no rank reads the folder before this


def _as_begun(settings: Settings, digest: str, job: Execution) -> Settings:
    """A checkpoint from before runs chose their grids has the usual one, and its run is finished on that."""
    if settings.chooses_grid and job.checkpoint is not None and saved_files(job.checkpoint):
        fixed = parse_settings(settings.in_effect() | {"grid": {"size": settings.grid.size}})
        with suppress(CheckpointError):
            CheckpointFolder(job.checkpoint, fixed.in_effect(), digest).verify()
            warn(f"the checkpoint has the {Grid(fixed.grid.size)} grid, so the run keeps it; --fresh lets it converge")
            return fixed
    return settings


def _allocation(job: Execution, backend: Backend) -> Allocation:
    """That of the rank which has least."""
    world = job.world
    hosts, devices = zip(*world.collect((memory_limit(), backend.device_memory)), strict=True)
    return Allocation(world.size, min(hosts), min(filter(None, devices), default=None), job.frugal)


def _prepare(
    settings: Settings, folder: Path, backend: Backend, job: Execution
) -> tuple[PosedRun, Forecast, list[int], Choice]:
    """The run, its forecast, each team's size and the device. A fine grid that cannot fit is refused before posing."""
    inputs, choice = read_inputs(settings, folder), Choice(backend, _allocation(job, backend))
    undecided = job.backend is None and settings.solver.device == "auto" and all(job.world.collect(backend.card))
    coarse, lend = stand_in_grid(inputs), job.shelf.lend if job.shelf else lambda run: run
    together = replace(Backend() if undecided else backend, team=job.world)
    forecast = Forecast(lend(pose(inputs, coarse, exact_excitons=False) if coarse else pose(inputs, device=together)))
    if undecided:
        choice = faster_device(forecast, backend, choice.allocation, job.world)
    teams = forecast.teams(choice.allocation)
    run = lend(pose(inputs, device=replace(choice.backend, team=job.world))) if coarse else forecast.run
    return run, forecast, teams, choice


def _beside(
    run: PosedRun, part: str, stretch: tuple[float, float], supervision: Supervision, backend: Backend
) -> Dynamics:
    """A run that stands beside the main one, which rank 0 works out alone. A stop after it keeps it."""
    progress, checkpoints = supervision.progress, supervision.checkpoints
    assert checkpoints is None or isinstance(checkpoints, CheckpointFolder)
    stage = "errors" if run.numerics.companion else part
    supervision = replace(
        supervision,
        checkpoints=checkpoints and replace(checkpoints, part=part),
        progress=lambda _, *count: progress(stage, *count),
    )
    dispatch = Dispatch(run.problem, supervision, World(), [1], stretch)
    dynamics = dispatch.solve(run.solver, run.numerics, replace(backend, double=run.double))
    if run.numerics.companion:
        dispatch.control.save_finished()
    return dynamics


def _quantities(run: PosedRun, dynamics: Dynamics) -> dict[str, Quantity]:
    quantities = assemble_quantities(run.problem, dynamics, run.context, run.capabilities.records)
    return quantities | run.solver.datasets(run.problem, dynamics)


def _summary(run: PosedRun) -> dict[str, Any]:
    summary = assemble_summary(run.problem, run.context) | {"solver": run.method}
    tuning = run.inputs.tuning
    summary |= sample_summary(run.inputs.settings, run.problem, (tuning.moves, tuning.levels) if tuning else None)
    if (extent := run.inputs.extent) is not None and run.context.inner is not None:
        summary["inner_grid"] = list(run.context.inner.grid.size)
        summary |= {} if extent.change is None else {"inner_grid_change_ev": extent.change}
    return summary


def _main_numbers(run: PosedRun, dynamics: Dynamics) -> dict[str, float | None]:
    result = Result(_quantities(run, dynamics), _summary(run), run.inputs.settings.in_effect(), {}, [])
    return main_numbers(with_statistics(result).summary)
