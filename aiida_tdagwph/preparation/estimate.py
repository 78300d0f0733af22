"""The memory and the time of a run, in words."""

import math
import warnings
from pathlib import Path

from aiida_tdagwph.analysis.report import format_duration
from aiida_tdagwph.engine.cost.stopwatch import lap, timing
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import find_backend, ranks_per_card, usable_memory
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.memory import memory_budget, memory_limit
from aiida_tdagwph.preparation.choice import Choice, faster_device
from aiida_tdagwph.preparation.inputs import examine_material, read_inputs
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import check_pump_strength, pose, stand_in_grid
from aiida_tdagwph.preparation.timing import Timing, growth, long_run_warning, measure_time
from aiida_tdagwph.settings.schema import Settings


def foresee(settings: Settings, folder: Path, backend: Backend, finest: int = 24) -> tuple[Forecast, float]:
    """The forecast from a grid of at most `finest` points along an axis, and the seconds for posing the run."""
    with timing(backend.wait) as stopwatch:
        inputs = read_inputs(settings, folder)
        lap("posing")
        run = pose(inputs, coarse := stand_in_grid(inputs, finest), device=backend)
        if coarse:
            examine_material(inputs)
        forecast = Forecast(run)
        lap("posing")
        check_pump_strength(run, backend)
        lap("optical")
    stand_in = sum(stopwatch.seconds.values()) if coarse else 0.0  # the run poses one too
    return forecast, stand_in + sum(stopwatch.scaled(growth(run, forecast.cost)).values())


def estimate_rows(
    settings: Settings,
    folder: Path,
    ranks: int = 1,
    memory: float | None = None,
    gpu: float | None = None,
    start: float = 0.0,
) -> list[tuple[str, str]]:
    """`memory` and `gpu` are the bytes of each rank, and by default this machine's. What cannot fit is an error.

    `start` is the seconds that the program takes to load.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backend = find_backend("cpu" if gpu else settings.solver.device, Path())
        with memory_budget(host := memory or memory_limit() / ranks), backend.guarded():
            forecast, posing = foresee(settings, folder, backend)
    device = usable_memory(gpu) if gpu else backend.shared_by(ranks_per_card(backend, ranks)).device_memory
    choice = Choice(backend, Allocation(ranks, host, device))
    if settings.solver.device == "auto" and backend.card is not None:
        choice = faster_device(forecast, backend, choice.allocation, Team())
    backend, allocation = choice.backend, choice.allocation
    teams = forecast.teams(allocation)
    needs = forecast.needs(min(teams), gpu=allocation.device is not None)
    with backend.guarded():
        time = measure_time(forecast, allocation, backend, posing)
    step, duration = "", f"not measured, since {time}"
    if isinstance(time, Timing):
        whole, first = format_duration(start + time.setup + time.rest), format_duration(start + time.setup)
        step = f"step {time.step:.3g} fs, "
        duration = f"{whole}, with {first} of set-up, at this {backend.name}'s present speed"
        duration += f", scaled from {time.grid}" * (len(time.grid) < len(forecast.grid))
    sampled = f", trajectories: {forecast.trajectories}" * forecast.run.capabilities.trajectories
    sizes = " or ".join(map(str, sorted(set(teams))))
    held = _share(needs.host + needs.device, allocation.host)
    if allocation.device is not None:
        held = f"{_share(needs.device, allocation.device)} on the GPU, "
        held += f"and {_share(needs.host, allocation.host)} on the host"
    notes = [*(str(warning.message) for warning in caught), long_run_warning(time)]
    return [
        ("Run", f"{forecast.grid} grid, {settings.solver.method}{sampled}"),
        ("Solver", step + forecast.cost.basis),
        *[("Ranks", f"{sizes} for each trajectory, {len(teams)} at a time")] * (ranks > 1),
        *([("Device", choice.reason)] if choice.reason else []),
        ("Memory", held + (", for each rank" if ranks > 1 else "")),
        ("Time", duration),
        *(("Warning", message) for message in dict.fromkeys(notes) if message),
    ]


def _share(needed: float, limit: float) -> str:
    return f"{needed / 1e9:.2f} GB" + f" of {limit / 1e9:.1f}" * math.isfinite(limit)
