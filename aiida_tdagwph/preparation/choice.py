"""What device = "auto" takes where there is a GPU: the device that a count of the run's work says is the faster.

A run makes so many array calls, and does work in proportion to its arrays in each step. Each device's time for a call
and its rate in a product are measured. That is a model, which is good to about a factor of two on the CPU.
"""

import math
from dataclasses import dataclass, replace

from aiida_tdagwph.engine.cost.counts import peak_bytes
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.pace import Pace, measure_pace
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.preparation.plan import Allocation, Forecast

LOADING = 1.0  # seconds in which a GPU loads its kernels from their cache, and starts cuSOLVER


@dataclass(frozen=True)
class Choice:
    backend: Backend
    allocation: Allocation
    reason: str | None = None  # if there were two to choose from


def array_seconds(forecast: Forecast, allocation: Allocation, pace: Pace) -> float:
    """The time of a rank's array calls, without what the host does in any case."""
    run, effort, teams = forecast.run, forecast.run.capabilities.effort, forecast.teams(allocation)
    numbers = peak_bytes((row for row in forecast.cost.buffers if not row.host), min(teams)) / (16 if run.double else 8)
    steps = forecast.cost.steps * math.ceil(run.trajectories / len(teams))
    calls = effort.set_up_calls + steps * effort.step_calls / forecast.batch(allocation)
    return calls * pace.call + steps * numbers * effort.flops / pace.rate


def faster_device(forecast: Forecast, gpu: Backend, allocation: Allocation, world: Team) -> Choice:
    """The `allocation` is the one with the `gpu`. All ranks measure at once, as they will run, and choose alike."""
    cpu, on_host = Backend(), replace(allocation, device=None)
    if not forecast.has_room(on_host):
        return Choice(gpu, allocation, "auto took the GPU, since the run does not fit in the host's memory alone")
    if not forecast.has_room(allocation):
        return Choice(cpu, on_host, f"auto took the CPU, since the run does not fit in the memory of {gpu.name}")
    paces = (measure_pace(replace(backend, double=forecast.run.double)) for backend in (cpu, gpu))
    seconds = [array_seconds(forecast, *pair) for pair in zip((on_host, allocation), paces, strict=True)]
    here, there = map(max, zip(*world.collect((seconds[0], seconds[1] + LOADING)), strict=True))
    if there < here:
        return Choice(gpu, allocation, f"auto took the GPU: {_both(there, here)} on the CPU")
    return Choice(cpu, on_host, f"auto took the CPU: {_both(here, there)} on {gpu.name}")


def _both(ours: float, theirs: float) -> str:
    return f"its arrays should take about {float(f'{ours:.2g}'):g} s there, and {float(f'{theirs:.2g}'):g} s"
