"""`tdagwph dvscf`, which a work chain runs between ph.x and epw.x."""

from pathlib import Path

import click

from aiida_tdagwph.cli.options import version_option
from aiida_tdagwph.formats.espresso.dvscf import gather_dvscf


@click.command(hidden=True)
@click.argument("jobs", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
@click.option("--add-cutoff-term", is_flag=True, help="For an epw.x that leaves it out.")
@version_option
def dvscf(jobs: tuple[Path, ...], output: Path, add_cutoff_term: bool) -> None:
    """Copy what epw.x needs out of the folders of ph.x JOBS."""
    gather_dvscf(jobs, output, add_cutoff_term)
    click.echo(f"Gathered {len(jobs)} q points, {'with' if add_cutoff_term else 'without'} the cut-off's ionic term")
