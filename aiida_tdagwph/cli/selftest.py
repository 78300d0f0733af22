"""`tdagwph selftest`."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import choose_backend, product_rate
from aiida_tdagwph.engine.runtime.ranks import join_world
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.methods.solvers import REFERENCE, SOLVERS
from aiida_tdagwph.result import Result
from aiida_tdagwph.simulation import Execution, run_settings

TOLERANCE = {"default": 2e-2, "tight": 1e-3}  # of each dataset's peak
DATASETS = "electrons", "holes", "polarization", "arpes/conduction", "arpes/valence"
SAME_STEPS = {"time_step_fs": 0.5, "memory_fs": 100}  # at either accuracy


def _cases() -> dict[tuple[float, bool], list[tuple[str, str]]]:
    """For each field in V/Å, with moving nuclei or not: the methods and accuracies that are tried."""
    cases = defaultdict(list)
    for method in SOLVERS:
        for case in SOLVERS[method].selftest:
            cases[case.field, case.moving].append((method, case.accuracy))
    return cases


def _small(field: float, moving: bool, **solver: Any) -> dict[str, Any]:
    """WSe2 on a grid that the reference solver does in seconds."""
    return {
        "material": "wse2",
        "grid": {"size": [3, 3]},
        "valleys": {"enabled": False},
        "phonons": {"enabled": moving},
        "pump": {"duration_fs": 10, "field_v_per_angstrom": field, "polarization": "sigma+"},
        "damping": {"lifetime_fs": 100},
        "time": {"stop_fs": 8, "output_every_fs": 2},
        "probe": {"fwhm_fs": 3, "times_fs": [1], "energy_step_ev": 0.05, "clamped_reference": False},
        "solver": solver,
    }


def _on_cpu(tables: dict[str, Any]) -> Result | None:
    return run_settings(parse_settings(tables), Path(), Execution(backend=Backend()))


def _error(ours: Result, theirs: Result) -> float:
    return float(np.max([np.abs(ours[name] - theirs[name]).max() / np.abs(theirs[name]).max() for name in DATASETS]))


@click.command()
@click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda"], case_sensitive=False),
    default="auto",
    help="The device to test.",
)
@click.pass_context
def selftest(context: click.Context, device: str) -> None:
    """Compare every solver on a device with the reference solver on the CPU, and print the device's speed.

    A solver without trajectories has no counterpart there, and is compared with itself in double precision on the CPU.
    Under mpirun, each trajectory is split over the ranks.
    """
    world = context.meta["world"] = join_world()
    backend = choose_backend(device, Path(), world.local_rank)
    job, failures = Execution(world=world, backend=backend), 0
    say = click.echo if world.rank == 0 else str
    say(f"Device       {backend.name}, ranks: {world.size}")
    for (field, moving), solvers in _cases().items():
        exact = _on_cpu(_small(field, moving, method=REFERENCE, time_step_fs=0.04)) if world.rank == 0 else None
        for method, accuracy in solvers:
            solver: dict[str, Any] = {"method": method, "accuracy": accuracy}
            expected, limit = exact, TOLERANCE[accuracy]
            if moving and not SOLVERS[method].trajectories:
                solver, limit = solver | SAME_STEPS, TOLERANCE["tight"]
                expected = exact and _on_cpu(_small(field, moving, **solver | {"accuracy": "tight"}))
            result = run_settings(parse_settings(_small(field, moving, **solver)), Path(), job)
            if result is not None and expected is not None:
                error = _error(result, expected)
                failures += not error < limit
                case = f"{accuracy}, {field:g} V/Å" + ", clamped" * (not moving)
                say(
                    f"{method:<14}{case:<28}error {error:.1e}, limit {limit:.0e}   {'ok' if error < limit else 'WRONG'}"
                )
    size = 1000 if backend.device_memory is None else 4000
    single, double = (product_rate(replace(backend, double=precise), size) / 1e9 for precise in (False, True))
    say(f"Speed        matrix products at {single:,.0f} Gflop/s in single precision, and {double:,.0f} in double")
    tables = {"material": "wse2", "grid": {"size": [12, 12]}, "time": {"stop_fs": 100}}
    if (timed := run_settings(parse_settings(tables), Path(), job)) is not None:
        say(f"{'':<13}100 fs of WSe2 on 12×12 in {timed.summary['seconds']:.1f} s, set-up included")
    if failures:
        raise NumericalError(f"{backend.name} disagrees with the reference solver in {failures} cases; do not use it")
