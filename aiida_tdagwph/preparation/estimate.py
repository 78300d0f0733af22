"""The memory and the time of a run, in words."""

import math
import warnings
from pathlib import Path

from aiida_tdagwph.analysis.report import format_duration
from aiida_tdagwph.engine.runtime.devices import choose_backend, ranks_per_card, usable_memory
from aiida_tdagwph.memory import memory_budget, memory_limit
from aiida_tdagwph.preparation.checks import check_pump_strength, long_run_warning
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import pose_run, pose_stand_in
from aiida_tdagwph.preparation.problem import check_grid
from aiida_tdagwph.settings.schema import Settings


def timed_forecast(settings: Settings, folder: Path) -> Forecast:
    """It takes a few seconds on any grid."""
    if (run := pose_stand_in(settings, folder)) is None:
        run = pose_run(settings, folder, exact_excitons=False)
    else:
        check_grid(settings, folder)
    check_pump_strength(run)
    return Forecast(run, timed=True)


def estimate_rows(
    settings: Settings, folder: Path, ranks: int = 1, memory: float | None = None, gpu: float | None = None
) -> list[tuple[str, str]]:
    """`memory` and `gpu` are the bytes of each rank, and by default this machine's. What cannot fit is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backend = choose_backend("cpu" if gpu else settings.solver.device, Path())
        with memory_budget(host := memory or memory_limit() / ranks):
            forecast = timed_forecast(settings, folder)
    device = usable_memory(gpu) if gpu else backend.shared_by(ranks_per_card(backend, ranks)).device_memory
    allocation = Allocation(ranks, host, device)
    teams = forecast.teams(allocation)
    needs = forecast.needs(min(teams), gpu=device is not None)
    states, (setup, rest) = forecast.cost.states, forecast.seconds(teams, backend)
    width = forecast.cost.window or forecast.run.numerics.window
    window = f"window {width:.2f} eV" if width < 50 else "no window"
    basis = forecast.cost.basis or f"{window}, {states.electrons} electron and {states.holes} hole states"
    sampled = f", trajectories: {forecast.trajectories}" * forecast.run.capabilities.trajectories
    sizes = " or ".join(map(str, sorted(set(teams))))
    held = _share(needs.host + needs.device, allocation.host)
    if allocation.device is not None:
        held = f"{_share(needs.device, allocation.device)} on the GPU, "
        held += f"and {_share(needs.host, allocation.host)} on the host"
    notes = [*(str(warning.message) for warning in caught), long_run_warning(setup + rest)]
    whole, first = format_duration(setup + rest), format_duration(setup)
    return [
        ("Run", f"{forecast.grid} grid, {settings.solver.method}{sampled}"),
        ("Solver", f"step {forecast.cost.step:.3g} fs, {basis}"),
        *[("Ranks", f"{sizes} for each trajectory, {len(teams)} at a time")] * (ranks > 1),
        ("Memory", held + (", for each rank" if ranks > 1 else "")),
        ("Work", f"{forecast.cost.run.dense / 1e12:.3g} Tflop of matrix products for each trajectory"),
        ("Time", f"{whole}, with {first} of set-up, at this {backend.name}'s present speed"),
        *(("Warning", message) for message in dict.fromkeys(notes) if message),
    ]


def _share(needed: float, limit: float) -> str:
    return f"{needed / 1e9:.1f} GB" + f" of {limit / 1e9:.1f}" * math.isfinite(limit)
