"""`tdagwph estimate`."""

import warnings
from pathlib import Path

import click

from aiida_tdagwph.analysis.report import format_duration
from aiida_tdagwph.cli.options import FiniteRange, memory_option
from aiida_tdagwph.engine.devices import choose_backend
from aiida_tdagwph.formats.run_file import read_run_file
from aiida_tdagwph.memory import memory_limit
from aiida_tdagwph.preparation.coarse import coarse_problem
from aiida_tdagwph.preparation.plan import Forecast, Resources
from aiida_tdagwph.preparation.problem import pose_problem


@click.command()
@click.argument("run_file", type=click.Path(path_type=Path))
@click.option("--ranks", type=click.IntRange(1, 100_000), default=1, show_default=True, help="Of the MPI job.")
@memory_option
@click.option("--gpu-gb", type=FiniteRange(min=0, min_open=True), help="Plan for a GPU of this size for each rank.")
def estimate(run_file: Path, ranks: int, memory: float | None, gpu_gb: float | None) -> None:
    """Predict the memory and the time that RUN_FILE needs, in a few seconds. If it cannot fit, say what would."""
    settings, folder = read_run_file(run_file), run_file.parent
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backend = choose_backend("cpu" if gpu_gb else settings.solver.device, Path())
        problem = coarse_problem(settings, folder) or pose_problem(settings, folder, exact_excitons=False)[0]
    resources = Resources(ranks, memory or memory_limit() / ranks, 1e9 * gpu_gb if gpu_gb else backend.own_memory)
    forecast = Forecast(settings, problem, folder, timed=True)
    teams = forecast.teams(resources)
    needs, own, (setup, rest) = forecast.needs(min(teams)), forecast.survey.outline, forecast.seconds(teams, backend)
    window = f"window {own.width:.2f} eV" if own.width < 50 else "no window"
    sizes = " or ".join(map(str, sorted(set(teams))))
    held = f"{(needs.host + needs.device) / 1e9:.1f} GB of {resources.host / 1e9:.1f}"
    if resources.device is not None:
        held = (
            f"{needs.device / 1e9:.1f} GB of {resources.device / 1e9:.1f} on the GPU, "
            f"and {needs.host / 1e9:.1f} GB of {resources.host / 1e9:.1f} on the host"
        )
    whole, first = format_duration(setup + rest), format_duration(setup)
    rows = [
        ("Run", f"{forecast.grid} grid, {settings.solver.method}, trajectories: {forecast.trajectories}"),
        ("Solver", f"step {forecast.cost.step:.3g} fs, {window}, {own.electrons} electron and {own.holes} hole states"),
        *[("Ranks", f"{sizes} for each trajectory, {len(teams)} at a time")] * (ranks > 1),
        ("Memory", held + (", for each rank" if ranks > 1 else "")),
        ("Work", f"{forecast.cost.run.dense / 1e12:.3g} Tflop of matrix products for each trajectory"),
        ("Time", f"{whole}, with {first} of set-up, at this {backend.name}'s present speed"),
        *(("Warning", message) for message in dict.fromkeys(str(warning.message) for warning in caught)),
    ]
    click.echo("\n".join(f"{name:<13}{text}" for name, text in rows))
