"""`tdagwph campaign`. Each command imports only what it needs, so that `status` answers at once."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

import click

from aiida_tdagwph.cli.options import PATH, FiniteRange, profile_option
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.atomic import check_writable


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Searching AiiDA's modules for garbage, as they load and again at the exit, takes a third of a short command."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@click.group()
def campaign() -> None:
    """Run materials over temperatures, pumps, substrates and any other key, through AiiDA's daemon."""


@campaign.command()
@click.argument("file", type=PATH)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Submit nothing. Show the remaining jobs, their disk and memory, and what would fail.",
)
@click.option(
    "--retry",
    is_flag=True,
    help="Also submit what has failed. A Material continues from its finished stages, GW by Yambo from its "
    "screening, and a run that ran out of time from its checkpoint.",
)
@click.option("--once", is_flag=True, help="Fill the free places and return, for use from cron.")
@click.option(
    "--every",
    type=FiniteRange(0.1, 86400),
    default=5,
    show_default=True,
    help="The seconds between checks on the running tasks.",
)
@profile_option
@click.pass_context
def submit(
    context: click.Context, file: Path, dry_run: bool, retry: bool, once: bool, every: float, profile: str | None
) -> None:
    """Submit what is missing of the campaign in FILE, and keep doing so until all has ended.

    Ctrl-C leaves the running jobs to the daemon, and the same command goes on from there.
    """
    from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file

    described = read_campaign_file(file)
    from aiida_tdagwph.profile.computer import open_profile

    open_profile(profile)
    from aiida_tdagwph.campaign.forecast import format_forecast, format_refusals
    from aiida_tdagwph.campaign.sweep import Sweep

    sweep = Sweep(described)
    if dry_run:
        click.echo(format_forecast(sweep, retry))
        return
    from aiida_tdagwph.campaign.controller import Controller
    from aiida_tdagwph.campaign.ledger import format_status
    from aiida_tdagwph.campaign.sources import format_sources

    click.echo("\n".join([format_sources(sweep.sources), *format_refusals(sweep), ""]))
    controller = Controller(sweep, click.echo)
    if retry:
        click.echo(f"Failed tasks that are tried again: {controller.retry()}")
    ledger = controller.step() if once else controller.run(every)
    click.echo(format_status(ledger))
    if ledger.tasks("failed") and not once:
        click.echo("\nMend the cause, and give the command again with --retry.")
        context.exit(1)


@campaign.command()
@click.argument("source")
@profile_option
@_without_collecting()
def status(source: str, profile: str | None) -> None:
    """Count what waits, runs and is done, and list the failures. SOURCE is a campaign's file or its name."""
    from aiida_tdagwph.campaign.ledger import format_status, open_ledger
    from aiida_tdagwph.profile.computer import open_profile
    from aiida_tdagwph.profile.daemon import started_at

    open_profile(profile, create=False)
    ledger, changed = open_ledger(source)
    click.echo(format_status(ledger))
    if changed:
        click.echo(f"\n{source} has changed since it was last submitted, and this is the campaign as it was.")
    if ledger.tasks("running") and started_at() is None:
        click.echo("\nThe daemon is down, so nothing moves. `tdagwph campaign submit` starts it.")
    elif ledger.tasks("waiting"):
        click.echo("\nWaiting tasks are started by `tdagwph campaign submit`.")


@campaign.command()
@click.argument("source")
@click.option("--csv", "csv_file", type=PATH, help="Also write the table to this file.")
@click.option("--figure", type=PATH, help="Also draw the comparison, as .png, .pdf or .svg.")
@click.option("--overlay", type=PATH, help="Also draw the rows' curves over one another, as .png, .pdf or .svg.")
@profile_option
def results(source: str, csv_file: Path | None, figure: Path | None, overlay: Path | None, profile: str | None) -> None:
    """Print the table of a campaign, with its unfinished rows. SOURCE is the campaign's file or its name."""
    from aiida_tdagwph.campaign.table import format_table, load_table, write_table
    from aiida_tdagwph.profile.computer import open_profile

    if csv_file is not None:
        check_writable(csv_file, [Path(source)])
    for path in filter(None, (figure, overlay)):
        from aiida_tdagwph.campaign.figure import check_figure_path, overlay_campaign, save_comparison

        check_figure_path(path)
    files = {name: path for name, path in (("table", csv_file), ("figure", figure), ("overlay", overlay)) if path}
    for one, other in combinations(files, 2):
        if files[one].resolve() == files[other].resolve():
            raise InputError(f"{files[other]}: cannot be both the {one} and the {other}")
    open_profile(profile, create=False)
    table = load_table(source)
    click.echo(format_table(table))
    if csv_file is not None:
        write_table(table, csv_file)
        click.echo(f"\nTable: {csv_file}")
    if figure is not None:
        save_comparison(table, figure)
        click.echo(f"Figure: {figure}")
    if overlay is not None:
        overlay_campaign(source, overlay)
        click.echo(f"Overlay: {overlay}")
