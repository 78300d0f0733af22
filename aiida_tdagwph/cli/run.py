"""`tdagwph run`."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import psutil

from aiida_tdagwph.analysis.report import format_summary
from aiida_tdagwph.cli.options import FiniteRange, memory_option, require_version
from aiida_tdagwph.cli.progress import progress_bars
from aiida_tdagwph.engine.runtime.control import Supervision
from aiida_tdagwph.engine.runtime.ranks import World, join_world
from aiida_tdagwph.errors import InputError, StoppedError
from aiida_tdagwph.formats.atomic import check_folder, check_writable
from aiida_tdagwph.formats.inputs.run_file import read_run_file
from aiida_tdagwph.formats.stored.checkpoint_folder import discard
from aiida_tdagwph.formats.stored.result_file import read_result, write_result
from aiida_tdagwph.preparation.problem import input_files
from aiida_tdagwph.simulation import Execution, extend_run, run_settings

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("run_file", type=_PATH)
@click.option("-o", "--output", type=_PATH, default="result.h5", show_default=True, help="The result file.")
@click.option("--extend", type=_PATH, help="An earlier result. Only the trajectories that it lacks are run.")
@click.option("--checkpoint", type=_PATH, help="The folder to save to and go on from.  [default: OUTPUT.checkpoint]")
@click.option(
    "--checkpoint-every",
    type=FiniteRange(min=0),
    default=600,
    show_default=True,
    help="The seconds between checkpoints.",
)
@click.option("--max-seconds", type=FiniteRange(min=0), help="Save and stop before this much wall time has passed.")
@click.option("--fresh", is_flag=True, help="Discard the checkpoint, and begin anew.")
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
    checkpoint = checkpoint or output.with_name(f"{output.name}.checkpoint")
    _prepare_checkpoint(checkpoint, output, fresh, world)
    announced = set()

    def announce(warning: str) -> None:
        if warning not in announced:
            announced.add(warning)
            click.echo(f"Warning: {warning}", err=True)

    with _reasons_to_stop(math.inf if max_seconds is None else max_seconds) as reason_to_stop:
        with progress_bars(hidden=quiet or world.rank > 0) as progress:
            supervision = Supervision(progress, interval=checkpoint_every, reason_to_stop=reason_to_stop)
            job = Execution(supervision, world, output.parent, checkpoint, memory, announce=announce, frugal=frugal)
            try:
                if extend is None:
                    result = run_settings(settings, run_file.parent, job)
                else:
                    result = extend_run(settings, run_file.parent, read_result(extend), job)
            except StoppedError as error:
                raise StoppedError(f"{error}. The same command goes on from {checkpoint}") from error
        if result is None:
            return
        write_result(result, output)
        discard(checkpoint)
    if quiet:
        for warning in result.warnings:
            announce(warning)
    else:
        click.echo(f"{format_summary(result)}\n{'Result':<13}{output}")


def _prepare_checkpoint(checkpoint: Path, output: Path, fresh: bool, world: World) -> None:
    check_folder(checkpoint)
    if checkpoint.resolve() == output.resolve():
        raise InputError(f"{output}: cannot be both the result and the checkpoint's folder")
    if fresh and world.rank == 0:
        discard(checkpoint)


@contextmanager
def _reasons_to_stop(max_seconds: float) -> Iterator[Callable[[float], str | None]]:
    """Signals only leave a note, so that no step and no file is cut short. A second Ctrl-C ends the run at once."""
    deadline, received = time.monotonic() + max_seconds - (time.time() - psutil.Process().create_time()), []

    def note(number: int, _: object) -> None:
        received.append(signal.Signals(number).name)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def reason_to_stop(pause: float) -> str | None:
        if received:
            return f"{received[0]} was received"
        return "the wall time is nearly over" if time.monotonic() + 2 * pause >= deadline else None

    previous = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield reason_to_stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
