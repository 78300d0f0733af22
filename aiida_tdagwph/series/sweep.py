"""A run file with a [sweep]: its runs, their table and their figure."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from aiida_tdagwph.analysis.columns import NUMBERS, axis_cell, sample_cells
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import find_backend, share_cards
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.errors import InputError, NumericalError, TdagwphError, TooLargeError, WriteError
from aiida_tdagwph.formats.atomic import check_folder, filling
from aiida_tdagwph.formats.inputs.run_file import check_labels, lower_keys, parse_settings, read_toml
from aiida_tdagwph.formats.inputs.sweep_table import (
    Point,
    crystal_of,
    point_text,
    points_of,
    read_axes,
    refuse_idle_axes,
    value_text,
    with_point,
)
from aiida_tdagwph.formats.spreadsheets.csv_export import write_text_table
from aiida_tdagwph.memory import memory_limit
from aiida_tdagwph.methods.solvers import DEFAULT
from aiida_tdagwph.preparation.geometry import check_geometry
from aiida_tdagwph.preparation.inputs import read_inputs
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import check_pump_strength, pose, stand_in_grid
from aiida_tdagwph.result import read_result
from aiida_tdagwph.series.runner import Runner, run_mark, stored_result
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.settings.solver_keys import foreign_keys, without_keys

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 1000
TABLE, FIGURES = "sweep.csv", ("overlay.png", "overlay.pdf")

Ending: TypeAlias = dict[str, Any] | TdagwphError


@dataclass(frozen=True)
class SweptRun:
    """The run at one point."""

    point: Point
    settings: Settings
    folder: Path  # from which its paths start
    file: Path
    kept: bool  # whether the file holds it already

    @property
    def label(self) -> str:
        return point_text(self.point)


@dataclass(frozen=True)
class SweepOutcome:
    """What is known once every point has been tried."""

    rows: list[dict[str, Any]]  # those of the table
    failures: list[TdagwphError]
    files: list[Path]  # the table and the figures


def simulate_sweep(run: str | Path | Mapping[str, Any], folder: str | Path = "sweep") -> "pd.DataFrame":
    """Run each point of the [sweep] of a run file or a mapping, and return the table.

    The `folder` gets the results, the table and the overlay, and the results that it has already are not run again.
    A point that fails gives a warning, and a row with its `cause`.
    """
    import pandas as pd

    runner = Runner()
    outcome = run_sweep(plan_sweep(run, Path(folder), runner), Path(folder), runner)
    assert outcome is not None
    return pd.DataFrame(outcome.rows)


def plan_sweep(run: str | Path | Mapping[str, Any], output: Path, runner: Runner) -> list[SweptRun]:
    """Its runs. Whatever the engine can refuse before its first step is refused here, for all of them."""
    path = None if isinstance(run, Mapping) else Path(run)
    source, folder = ("settings", Path()) if path is None else (str(path), path.parent)
    tables = lower_keys(run if isinstance(run, Mapping) else read_toml(Path(run)), source)
    if "sweep" not in tables:
        raise InputError(f"{source}: has no table [sweep]; add one, or give the file to `tdagwph run`")
    if "materials" in tables:
        raise InputError(f'{source}: "materials" is for `tdagwph campaign submit`; here, [sweep] takes "material"')
    check_folder(output)
    points = points_of(axes := read_axes(tables.pop("sweep"), source, MOST_POINTS))
    each = _for_their_solvers([with_point(tables, point) for point in points])
    runs = []
    for point, given in zip(points, each, strict=True):
        settings = parse_settings(given, place := f"{source}, with {point_text(point)}")
        with _naming(place):
            check_units(settings)
            file = output / f"{_stem(point)}_{run_mark(settings, folder)}.h5"
        if path is not None:
            check_labels(settings, path)
        runs.append(SweptRun(point, settings, folder, file, stored_result(settings, folder, file) is not None))
    refuse_idle_axes(axes, each, source)
    runs = [
        replace(one, kept=kept)
        for one, kept in zip(runs, runner.world.collect([one.kept for one in runs])[0], strict=True)
    ]
    _check(runs, source, runner)
    return runs


def _check(runs: list[SweptRun], source: str, runner: Runner) -> None:
    """The ranks share out the runs that are left to do. All raise the first error that any has met."""
    world, waiting, refusal = runner.world, [one for one in _by_crystal(runs) if not one.kept], None
    gpu, teams = _gpu(waiting, Path(), world), max(min(len(waiting), world.size), 1)
    for one in waiting[world.rank :: world.size]:
        runner.say(f"Checking {one.label}")
        try:
            with _naming(f"{source}, with {one.label}"), warnings.catch_warnings(action="ignore"):  # the run gives them
                _rehearse(one, gpu, world.size // teams, memory_limit() / world.local_size)
        except InputError as error:
            refusal = error
            break
    if refusals := list(filter(None, world.collect(refusal))):
        raise refusals[0]


def _gpu(runs: list[SweptRun], folder: Path, world: World) -> Backend | None:
    """This rank's, if any run may use one. Its memory is shared out once, since the runs do not begin together."""
    devices = {run.settings.solver.device for run in runs}
    with warnings.catch_warnings(action="ignore"):  # each run gives them
        backend = find_backend(next((x for x in ("cuda", "auto") if x in devices), "cpu"), folder, world.local_rank)
    backend = share_cards(backend, world).capped()
    return None if backend.card is None else backend


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error


def _for_their_solvers(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each gets only the keys that its solver takes. One that no solver takes is left in, and so refused."""
    try:
        methods = [run.get("solver", {}).get("method") for run in runs]
        foreign = {method: foreign_keys(method or DEFAULT) for method in set(methods)}
    except (AttributeError, TypeError, ValueError):  # the schema says what is wrong
        return runs
    taken_by_none = set.intersection(*foreign.values())
    return [without_keys(run, foreign[method] - taken_by_none) for run, method in zip(runs, methods, strict=True)]


def _stem(point: Point) -> str:
    """Plain letters and digits, whatever the values are."""
    words = "_".join(f"{axis.rpartition('.')[2]}_{value_text(value)}" for axis, value in point.items())
    return re.sub(r"[^A-Za-z0-9.+-]+", "_", words)[:120].strip("_")


def _by_crystal(runs: list[SweptRun]) -> list[SweptRun]:
    """The shelf holds one crystal, so the runs of each follow one another."""
    groups: dict[Any, list[SweptRun]] = {}
    for run in runs:
        groups.setdefault((run.settings.material, run.settings.system, crystal_of(run.settings)), []).append(run)
    return [run for group in groups.values() for run in group]


def _rehearse(run: SweptRun, gpu: Backend | None, ranks: int, memory: float) -> None:
    """Only the run can tell whether its pump is too strong, if it has a stand-in or asks for a density."""
    inputs, device = read_inputs(run.settings, run.folder), run.settings.solver.device
    check_geometry(run.settings, inputs.crystal.lattice, inputs.sampling.grid)
    coarse = stand_in_grid(inputs)
    forecast = Forecast(posed := pose(inputs, coarse, exact_excitons=coarse is None))
    allocation = Allocation(ranks, memory, gpu.device_memory if gpu and device != "cpu" else None)
    if device == "cuda" or not forecast.has_room(replace(allocation, device=None)):
        forecast.teams(allocation)
    if coarse is None:
        check_pump_strength(posed)


def run_sweep(runs: list[SweptRun], output: Path, runner: Runner) -> SweepOutcome | None:
    """A point that fails stops no other, but a full disk does. Only rank 0 gets the outcome.

    The ranks form as many teams as there are runs left to do, if they can, and the teams take the runs in turn.
    """
    world, numbered = runner.world, list(enumerate(_by_crystal(runs), start=1))
    waiting, gpu = [(number, run) for number, run in numbered if not run.kept], None
    count = max(min(len(waiting), world.size), 1)
    turn, team = world.divided(count)
    if world.size > 1:
        gpu = _gpu([run for _, run in waiting], output, world)
    ours = [(number, run) for number, run in numbered if run.kept and world.rank == 0] + waiting[turn::count]
    ended: dict[Path, Ending] = {}
    with filling(output):
        for number, run in sorted(ours, key=lambda pair: pair[0]):
            ending = _ending(run, f"{run.label} ({number} of {len(runs)})", replace(runner, world=team, gpu=gpu))
            ended |= {run.file: ending} if ending is not None and team.rank == 0 else {}
        ended |= dict(world.send_to_root(list(ended.items())))
        if world.rank > 0:
            return None
        rows = [_row(run, ended[run.file]) for run in runs]
        files = [write_text_table(output / TABLE, list(rows[0]), (list(row.values()) for row in rows))]
        files += _draw([run for run in runs if isinstance(ended[run.file], dict)], output, runner)
    return SweepOutcome(rows, [end for run in runs if isinstance(end := ended[run.file], TdagwphError)], files)


def _ending(run: SweptRun, label: str, runner: Runner) -> Ending | None:
    """Its summary, or why it has none."""
    try:
        solve = replace(runner, world=World()).result if run.kept else runner.run
        result = solve(run.settings, run.folder, run.file, label)
        return None if result is None else result.summary | {"warnings": result.warnings}
    except WriteError:
        raise
    except (InputError, NumericalError, MemoryError) as error:
        kind = type(error) if isinstance(error, TdagwphError) else TooLargeError
        if kind is TooLargeError and runner.world.size > 1:  # the others of the team would wait for this rank for ever
            raise
        failure = kind(str(error) or "the memory ran out")
        if runner.world.rank == 0:
            runner.caution(f"the run with {run.label} failed: {failure}")
        return failure


def _row(run: SweptRun, outcome: Ending) -> dict[str, Any]:
    summary = outcome if isinstance(outcome, dict) else {}
    row = {axis: axis_cell(value) for axis, value in run.point.items()} | {"state": "done" if summary else "failed"}
    row["transfer"] = summary.get("transfer", "not measured" if summary else "")
    row |= {name: summary.get(name) for name in NUMBERS} | sample_cells(summary)
    row |= {"warnings": " | ".join(summary.get("warnings", ())), "cause": "" if summary else str(outcome)}
    return row | {"file": run.file.name if summary else ""}


def _draw(runs: list[SweptRun], output: Path, runner: Runner) -> list[Path]:
    """No figure of an earlier sweep stays beside the new table."""
    from aiida_tdagwph.analysis.figures.overlay import MOST_RUNS, draw_overlay

    files = [output / name for name in FIGURES]
    for file in files:
        file.unlink(missing_ok=True)
    if len(runs) > MOST_RUNS:
        runner.caution(f"an overlay takes {MOST_RUNS} runs, so none is drawn; give some to `tdagwph overlay`")
    elif runs:
        draw_overlay((read_result(run.file) for run in runs), files, [run.point for run in runs])
        return files
    return []
