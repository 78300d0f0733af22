"""`tdagwph selftest`."""

from pathlib import Path

import click

from aiida_tdagwph.cli.options import PATH, FiniteRange
from aiida_tdagwph.engine.runtime.devices import find_backend
from aiida_tdagwph.engine.runtime.ranks import join_world
from aiida_tdagwph.engine.runtime.stopping import StopRequests
from aiida_tdagwph.errors import InputError, NumericalError, StoppedError
from aiida_tdagwph.formats.atomic import check_writable, replacing
from aiida_tdagwph.selftest.trial import DeviceTrial

REPORT = Path("selftest.txt")


@click.command()
@click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda"], case_sensitive=False),
    default="auto",
    help="The device to test. With auto, it is a GPU if there is one.",
)
@click.option("-o", "--output", type=PATH, help=f"The file for the report.  [default: {REPORT}]")
@click.option(
    "--max-seconds",
    type=FiniteRange(min=1),
    default=450,
    show_default=True,
    help="End the report before this much wall time has passed.",
)
@click.pass_context
def selftest(context: click.Context, device: str, output: Path | None, max_seconds: float) -> None:
    """Check every solver on a device against exact answers, time it beside the CPU, and write a short report.

    It needs neither AiiDA nor a network. WSe2 on a small grid is also compared with the reference solver on the CPU,
    and each timed run with the same run on the CPU. Under mpirun, each trajectory is split over the ranks.
    """
    world = context.meta["world"] = join_world()
    if output is not None:
        check_writable(output)
    backend, lines = find_backend(device, Path(), world.local_rank), []

    def say(line: str) -> None:
        if world.rank == 0:
            click.echo(line)
            lines.append(line)

    trial = DeviceTrial(backend, world, StopRequests(max_seconds), say)
    with trial.requests.listening(), backend.guarded():
        trial.run()
    if world.rank > 0:
        return
    try:
        with replacing(output or REPORT) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
        click.echo(f"\n{'Report':<15}{output or REPORT}")
    except InputError as error:
        if output is not None and not trial.wrong:
            raise
        click.echo(f"Warning: {error}", err=True)
    if trial.wrong:
        raise NumericalError(f"{backend.name} failed or was wrong in {trial.wrong} runs; do not use it")
    if trial.unchecked:
        raise StoppedError(f"{trial.unchecked} checks were left out; the same command is quicker the second time")
