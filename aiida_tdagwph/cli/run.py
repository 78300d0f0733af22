"""`tdagwph run`."""

from pathlib import Path

import click

from aiida_tdagwph.analysis.report import format_summary
from aiida_tdagwph.cli.progress import progress_bars
from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.result_file import read_result, write_result
from aiida_tdagwph.formats.run_file import read_run_file
from aiida_tdagwph.preparation.problem import input_files
from aiida_tdagwph.simulation import extend_run, run_settings


@click.command()
@click.argument("run_file", type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default="result.h5", show_default=True)
@click.option(
    "--extend", type=click.Path(path_type=Path), help="An earlier result. Only the trajectories that it lacks are run."
)
@click.option("-q", "--quiet", is_flag=True, help="Print warnings and errors only.")
def run(run_file: Path, output: Path, extend: Path | None, quiet: bool) -> None:
    """Run the dynamics that RUN_FILE describes, and write the result as HDF5."""
    settings = read_run_file(run_file)
    check_writable(output, inputs=[run_file, *input_files(settings, run_file.parent)])
    with progress_bars(hidden=quiet) as progress:
        if extend is None:
            result = run_settings(settings, run_file.parent, progress)
        else:
            result = extend_run(settings, run_file.parent, read_result(extend), progress)
    write_result(result, output)
    if quiet:
        for warning in result.warnings:
            click.echo(f"Warning: {warning}", err=True)
    else:
        click.echo(f"{format_summary(result)}\n{'Result':<13}{output}")
