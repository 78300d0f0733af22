"""`tdagwph estimate`."""

import time
from pathlib import Path

import click

from aiida_tdagwph.cli.options import FiniteRange, memory_option
from aiida_tdagwph.formats.inputs.run_file import read_run_file
from aiida_tdagwph.preparation.estimate import estimate_rows


@click.command()
@click.argument("run_file", type=click.Path(path_type=Path))
@click.option(
    "--ranks", type=click.IntRange(1, 100_000), default=1, show_default=True, help="The number of ranks in the MPI job."
)
@memory_option
@click.option("--gpu-gb", type=FiniteRange(min=0, min_open=True), help="Plan for a GPU of this size for each rank.")
def estimate(run_file: Path, ranks: int, memory: float | None, gpu_gb: float | None) -> None:
    """Predict the memory and the time that RUN_FILE needs. If it cannot fit, say what would."""
    start = time.thread_time()  # loading the libraries, as a run must too
    rows = estimate_rows(read_run_file(run_file), run_file.parent, ranks, memory, gpu_gb and 1e9 * gpu_gb, start)
    click.echo("\n".join(f"{name:<13}{text}" for name, text in rows))
