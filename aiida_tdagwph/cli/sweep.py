"""`tdagwph sweep`."""

from pathlib import Path

import click
from tabulate import tabulate

from aiida_tdagwph.analysis.columns import PINNED, printed_numbers
from aiida_tdagwph.analysis.report import format_rows
from aiida_tdagwph.cli.options import PATH, output_option
from aiida_tdagwph.cli.progress import printing_runner
from aiida_tdagwph.engine.runtime.ranks import join_world
from aiida_tdagwph.formats.inputs.sweep_table import value_text
from aiida_tdagwph.series.sweep import plan_sweep, run_sweep


@click.command()
@click.argument("run_file", type=PATH)
@output_option("sweep", "The folder for the results, the table and the figure.")
@click.option("--dry-run", is_flag=True, help="Run nothing. Check every run, and list those that are left to do.")
@click.pass_context
def sweep(context: click.Context, run_file: Path, output: Path, dry_run: bool) -> None:
    """Run RUN_FILE at every point of its table [sweep], and compare the results in a table and a figure.

    The runs follow one another outside AiiDA, and under mpirun the ranks or their GPUs share them out. Those that the
    output folder already holds are not run again, and one that fails does not stop the others.
    """
    world = context.meta["world"] = join_world()
    runs = plan_sweep(run_file, output, runner := printing_runner(world))
    if dry_run and world.rank > 0:
        return
    lines = [{axis: value_text(value) for axis, value in run.point.items()} for run in runs]
    if dry_run:
        for line, run in zip(lines, runs, strict=True):
            line |= {"state": "done" if run.kept else "to run", "file": str(run.file)}
        click.echo(f"{tabulate(lines, 'keys', disable_numparse=True)}\n\nNothing was run.")
        return
    if (outcome := run_sweep(runs, output, runner)) is None:
        return
    notes = [PINNED] * any(row["pinned"] for row in outcome.rows)
    for line, run, row in zip(lines, runs, outcome.rows, strict=True):
        line |= printed_numbers(row, outcome.rows)
        notes += [("Failed", f"{run.label}: {row['cause']}")] * bool(row["cause"])
    if any(row["late_ratio_error"] or row["transfer_time_fs_error"] for row in outcome.rows):
        notes.append(("±", "The standard error over trajectories, or a converged run's numerical error."))
    if warned := sum(bool(row["warnings"]) for row in outcome.rows):
        notes.append(("Warnings", f"in {warned} of the {len(runs)} runs, which the table's file lists"))
    notes += zip(("Table", "Figure", "Figure"), map(str, outcome.files), strict=False)
    click.echo(f"{tabulate(lines, 'keys', disable_numparse=True)}\n\n{format_rows(notes)}")
    if failures := outcome.failures:
        raise type(failures[0])(f"{len(failures)} of the {len(runs)} runs failed; the same command tries them again")
