"""`tdagwph run`."""

import math
from collections.abc import Callable
from pathlib import Path

import click

from aiida_tdagwph.analysis.report import format_summary
from aiida_tdagwph.cli.options import PATH, FiniteRange, memory_option, output_option, require_version
from aiida_tdagwph.cli.progress import progress_bars
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.ranks import World, join_world
from aiida_tdagwph.engine.runtime.stopping import OUT_OF_TIME, StopRequests
from aiida_tdagwph.errors import InputError, StoppedError, WriteError
from aiida_tdagwph.formats.atomic import check_folder, check_writable
from aiida_tdagwph.formats.inputs.run_file import read_run_file
from aiida_tdagwph.formats.stored.checkpoint_folder import discard, saved_files
from aiida_tdagwph.formats.stored.exciton_file import check_exciton_file
from aiida_tdagwph.formats.stored.result_file import write_result
from aiida_tdagwph.preparation.inputs import input_files
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.result import read_result
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.simulation import Execution, extend_run, run_settings


@click.command()
@click.argument("run_file", type=PATH)
@output_option("result.h5", "The result file.")
@click.option("--extend", type=PATH, help="An earlier result. Only the trajectories that it lacks are run.")
@click.option("--checkpoint", type=PATH, help="The folder to save to and go on from.  [default: OUTPUT.checkpoint]")
@click.option(
    "--checkpoint-every",
    type=FiniteRange(min=0),
    default=600,
    show_default=True,
    help="The seconds between checkpoints.",
)
@click.option("--max-seconds", type=FiniteRange(min=0), help="Save and stop before this much wall time has passed.")
@click.option("--fresh", is_flag=True, help="Discard the checkpoint, and begin anew.")
@click.option(
    "--excitons",
    type=PATH,
    help="For a sweep with kadanoff-baym: a file of the crystal's excitons and couplings. The run takes them from it, "
    "or else writes them to it.",
)
@memory_option
@click.option(
    "--frugal",
    type=click.IntRange(0, 20),
    default=0,
    metavar="N",
    help="After the memory has run out: N times, double the ranks of each trajectory and halve a GPU's batch.",
)
@click.option(
    "--require-version",
    "required",
    metavar="X.Y",
    help="Fail unless the engine's version starts with these two numbers.",
)
@click.option("-q", "--quiet", is_flag=True, help="Print warnings and errors only.")
@click.pass_context
def run(
    context: click.Context,
    run_file: Path,
    output: Path,
    extend: Path | None,
    checkpoint: Path | None,
    checkpoint_every: float,
    max_seconds: float | None,
    fresh: bool,
    excitons: Path | None,
    memory: float | None,
    frugal: int,
    required: str | None,
    quiet: bool,
) -> None:
    """Run the dynamics that RUN_FILE describes, and write the result as HDF5.

    A run that was stopped or killed goes on from its checkpoint when the same command is given again.
    """
    world = context.meta["world"] = join_world()
    require_version(required)
    settings = read_run_file(run_file)
    check_writable(output, inputs=[run_file, *input_files(settings, run_file.parent)])
    shelf = None if excitons is None else _shelf(excitons, settings, output)
    checkpoint = checkpoint or output.with_name(f"{output.name}.checkpoint")
    _prepare_checkpoint(checkpoint, output, fresh, world)
    announced = set()

    def announce(warning: str) -> None:
        if warning not in announced:
            announced.add(warning)
            click.echo(f"Warning: {warning}", err=True)

    requests, before = StopRequests(math.inf if max_seconds is None else max_seconds), saved_files(checkpoint)
    with requests.listening():
        with progress_bars(hidden=quiet or world.rank > 0) as progress:
            supervision = Supervision(progress, None, checkpoint_every, requests.reason, requests.interruptible)
            job = Execution(
                supervision, world, output.parent, checkpoint, memory, announce=announce, frugal=frugal, shelf=shelf
            )
            try:
                if extend is None:
                    result = run_settings(settings, run_file.parent, job)
                else:
                    result = extend_run(settings, run_file.parent, read_result(extend), job)
            except StoppedError as error:
                advice = _way_on(checkpoint, before, fresh, OUT_OF_TIME in str(error))
                raise StoppedError(f"{error}. {advice}") from error
        if result is None:
            return
        write_result(result, output)
        discard(checkpoint)
        kept = _keep_excitons(shelf, excitons, announce) if shelf and excitons else ""
    if quiet:
        for warning in result.warnings:
            announce(warning)
    else:
        click.echo(f"{format_summary(result)}\n{kept}{'Result':<13}{output}")


def _shelf(file: Path, settings: Settings, output: Path) -> Shelf:
    if not settings.solver.capabilities.exciton_basis:
        raise InputError(f"--excitons: {settings.solver.method} has no excitons that runs could share")
    if file.resolve() == output.resolve():
        raise InputError(f"{output}: cannot hold both the result and the excitons")
    check_writable(file)
    check_exciton_file(file)
    return Shelf(file)


def _keep_excitons(shelf: Shelf, file: Path, announce: Callable[[str], None]) -> str:
    """A line for the summary. The result is safe by now, so a failure is only a warning."""
    if shelf.from_file:
        return f"{'Shared':<13}excitons and couplings taken from {file}\n"
    try:
        return f"{'Shared':<13}excitons and couplings written to {file}\n" * shelf.write(file)
    except WriteError as error:
        announce(f"the excitons were not kept: {error}")
        return ""


def _prepare_checkpoint(checkpoint: Path, output: Path, fresh: bool, world: World) -> None:
    check_folder(checkpoint)
    if checkpoint.resolve() == output.resolve():
        raise InputError(f"{output}: cannot be both the result and the checkpoint's folder")
    if fresh and world.rank == 0:
        discard(checkpoint)


def _way_on(checkpoint: Path, before: set[str], fresh: bool, out_of_time: bool) -> str:
    """What to do after a stop. The checkpoint had the files `before` at the start."""
    saved = saved_files(checkpoint)
    command = "Without --fresh, the same command" if fresh else "The same command"
    advice = f"{command} goes on from {checkpoint}" if saved else "There is no checkpoint yet"
    if out_of_time and saved <= before:
        advice += ". This time was too short to get any further, so raise --max-seconds"
    return advice
