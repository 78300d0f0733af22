"""What is foreseen of a posed run before it starts: a pump that is too strong, and a time of days."""

import warnings

import numpy as np

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.engine.cost.speed import Speed
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.checks import refuse_overfilling
from aiida_tdagwph.preparation.plan import Forecast
from aiida_tdagwph.preparation.posed import PosedRun
from aiida_tdagwph.units import HBAR

DAY = 86_400.0  # seconds
SLOW_CORE = Speed(dense=1e10, thin=3e9, elements=1e8, calls=1e5)
WORTH_TIMING = DAY / 50  # on that core. The margin is for the step, which an untimed forecast only guesses


def check_pump_strength(run: PosedRun, device: Device = HOST) -> None:
    """Refuse a pump under which a solver that is linear in the field would overfill a state."""
    if run.capabilities.strong_fields:
        return
    problem, limit = run.problem, run.capabilities.largest_occupation
    area = sum(part.amplitude * (part.span[1] - part.span[0]) for part in problem.pump.parts)
    if (area * np.linalg.norm(problem.system.dipole) / HBAR) ** 2 < limit:  # then all states together get less
        return
    refuse_overfilling(
        run.solver.peak_occupation(problem, run.numerics, device), "an occupation would reach about", limit
    )
    if (clamped := run.clamped()) is not None:
        finding = "in the run without phonons for [probe] clamped_reference, an occupation would reach"
        refuse_overfilling(run.solver.peak_occupation(clamped.problem, clamped.numerics, device), finding)


def foresee_days(forecast: Forecast, teams: list[int], backend: Backend) -> str | None:
    """`long_run_warning` from an untimed forecast. The machine is timed only if the run is long on a slow one."""
    work = forecast.cost.setup + forecast.cost.run * (forecast.trajectories / len(teams))
    if SLOW_CORE.seconds(work) / min(teams) < WORTH_TIMING:
        return None
    with warnings.catch_warnings(action="ignore"):
        return long_run_warning(sum(Forecast(forecast.run, timed=True).seconds(teams, backend)))


def long_run_warning(seconds: float) -> str | None:
    """What to say of a run that takes so long, if anything."""
    if seconds < DAY:
        return None
    return (
        f"the whole run will take about {seconds / DAY:,.1f} days at this machine's present speed; if that is not "
        "intended, check [time] stop_fs, [grid] size, [phonons] trajectories and [solver]"
    )
