"""The time of a run, from a rehearsal: its real set-up, and samples of the steps of one trajectory."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic

from aiida_tdagwph.analysis.assembly import assemble_quantities
from aiida_tdagwph.crystal.excitons.multiplets import lowest_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.control import Batch, Control, Integrator, Supervision
from aiida_tdagwph.engine.cost.counts import Workload, peak_bytes
from aiida_tdagwph.engine.cost.stopwatch import Stopwatch, lap, skim, timing
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.trajectory import TooCoarse, TooNarrow
from aiida_tdagwph.errors import InputError, NumericalError, StoppedError
from aiida_tdagwph.memory import memory_budget, memory_limit
from aiida_tdagwph.preparation.companions import SHARES, coarser_grid, companion
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import PosedRun, pose, stand_in_grids

LARGEST = 2e9  # bytes of a solver's arrays in a rehearsal. The time of the set-up goes with them
PATIENCE = 20.0  # seconds for the set-up of a rehearsal
DAY = 86_400.0  # seconds
STEP_BYTES = 1e7  # that a core passes over in the time of the smallest step
WORTH_TIMING = 1e13  # steps times bytes. A run of a day has about a hundred times as many
EACH = "start", "steps", "tasks", "outputs", "probe", "absorption"  # the stages of each trajectory


@dataclass(frozen=True)
class Timing:
    """Seconds, if each rank is as fast as this one is now and their messages cost nothing."""

    setup: float
    rest: float
    step: float  # fs
    grid: Grid  # of the rehearsal


class _Rehearsal(Control):
    """It jumps over most steps, so it pays no heed to what the state then looks like."""

    def __init__(self, run: PosedRun) -> None:
        end, reason = monotonic() + PATIENCE, f"its set-up alone takes over {PATIENCE:.0f} s"
        super().__init__(run.problem, Supervision(reason_to_stop=lambda _: reason if monotonic() > end else None))
        self._patience = run.solver.patience(run.problem)

    def drive(
        self, trajectory: int, integrators: Sequence[Callable[[], Integrator]], attempt: tuple[int, ...] = (0, 0)
    ) -> None:
        lap("set-up")
        self._supervision = Supervision()
        for begin in integrators:
            self._sample(integrator := begin())
            integrator.finish()
            lap("tasks")

    def drive_batch(self, batch: Batch, attempt: tuple[int, ...]) -> dict[int, Exception]:
        self._sample(batch)
        return {}

    def _sample(self, motion: Integrator | Batch) -> None:
        self.waiting.clear()
        lap("start")
        for number in skim(motion.numbers, "steps", self._patience):
            with suppress(TooNarrow, TooCoarse, NumericalError):
                motion.advance(number)

    def carry_out(self, tasks: Sequence[Callable[[], None]]) -> None:
        for task in tasks:
            task()
            lap("tasks")


def measure_time(forecast: Forecast, allocation: Allocation, backend: Backend, posing: float = 0.0) -> Timing | str:
    """On the finest grid that is soon set up, or else why there is none. Posing the run takes `posing` seconds."""
    teams, batch = forecast.teams(allocation), forecast.batch(allocation) if backend.device_memory else 1
    run, reason = forecast.run, "a rehearsal would not fit in this machine's memory"
    posed, largest = run.problem.system.grid, math.inf if isinstance(run.inputs.crystal, System) else LARGEST
    with warnings.catch_warnings(action="ignore"), memory_budget(None):
        largest = min(largest, backend.device_memory or math.inf, memory_limit() / 2)
        for grid in _grids(run):
            if (
                needed := peak_bytes(replace(run, grid=grid).workload().buffers, gpu=backend.card is not None)
            ) > largest:
                continue
            try:
                rehearsed = run if grid is posed else pose(run.inputs, grid, device=backend)
                rehearsed = replace(rehearsed, numerics=replace(rehearsed.numerics, kept={}, shared=None))
                stopwatch, step = _rehearse(rehearsed, batch, backend)
                seconds = _scaled(stopwatch, rehearsed)
                rest = _companions(rehearsed, stopwatch, backend, posing)
                if clamped := rehearsed.clamped():
                    rest += sum(_scaled(_rehearse(clamped, 1, backend)[0], clamped).values())
            except (StoppedError, InputError, NumericalError, ValueError, MemoryError) as error:  # it must end no run
                reason, largest = str(error), needed / 8
                continue
            rest += seconds.pop("analysis") + seconds.pop("exciton bands", 0.0)
            each = sum(seconds.pop(stage, 0.0) for stage in EACH) / min(teams)
            rest += each * math.ceil(run.trajectories / len(teams) / batch)
            return Timing(posing + sum(seconds.values()) / min(teams), rest, step, grid)
    return reason


def _grids(run: PosedRun) -> list[Grid]:
    """For a rehearsal, from the finest down. Small products are inefficient, so a finer one scales up better."""
    posed = run.problem.system.grid
    grids = [posed, *(grid for grid in stand_in_grids(run.inputs) if len(grid) < len(posed))]
    if run.solver.quick_setup and run.problem.moving and len(posed) < len(run.grid):
        grids.insert(0, min(Grid((posed.size[0] + 6, posed.size[1] + 6, posed.size[2])), run.grid, key=len))
    return grids


def growth(run: PosedRun, workload: Workload) -> dict[str, float]:
    """By stage: the work on the run's grid, over that on the grid of its problem. The others do not grow."""
    finer = len(run.grid) / len(run.problem.system.grid)
    block = workload.growth.get("optical", finer**2)  # the elements of a Bethe-Salpeter block
    return workload.growth | {
        "bands": finer,
        "optical": block ** (1.5 if run.problem.absorption else 1),
        "analysis": finer * run.trajectories,
        "exciton bands": block**1.5 * math.sqrt(finer),
    }


def _rehearse(run: PosedRun, batch: int, backend: Backend) -> tuple[Stopwatch, float]:
    """With the step in fs."""
    if run.problem.amplitudes is not None:
        run = replace(run, problem=replace(run.problem, amplitudes=run.problem.amplitudes[[0] * batch]))
    problem, context, control = run.problem, run.context, _Rehearsal(run)
    numerics = replace(run.numerics, batch=batch, points=len(run.grid))
    with timing(backend.wait) as stopwatch:
        run.solver.solve(problem, numerics, replace(backend, double=run.double), control)
        assemble_quantities(problem, control.dynamics, replace(context, excitons=None), run.capabilities.records)
        lap("analysis")
        if context.excitons is not None and context.path is not None:
            for place in skim(range(len(context.path.numbers)), "exciton bands"):
                lowest_excitons(problem.system, int(context.path.numbers[place]), context.excitons, context.inner)
    return stopwatch, float(control.dynamics.time_step[0])


def _scaled(stopwatch: Stopwatch, run: PosedRun) -> dict[str, float]:
    """The seconds of each stage on the run's own grid."""
    return stopwatch.scaled(growth(run, run.workload()))


def _companions(run: PosedRun, main: Stopwatch, backend: Backend, posing: float) -> float:
    """Their seconds. They are rehearsed with the excitons that the `main` rehearsal has left."""
    if not run.numerics.shells:
        return 0.0
    on_same_grid = companion(run, "time")
    coarser = replace(on_same_grid, grid=coarser_grid(run), numerics=replace(run.numerics, companion="grid"))
    seconds = _scaled(main, coarser) | {"phonons": 0.0} | _scaled(_rehearse(coarser, 1, backend)[0], coarser)
    steps = _scaled(_rehearse(on_same_grid, 1, backend)[0], on_same_grid) if run.problem.moving else {}
    return SHARES["grid"] * posing + sum(seconds.values()) + 2 * sum(steps.values())


def foresee_days(forecast: Forecast, allocation: Allocation, backend: Backend) -> str | None:
    """`long_run_warning` at the start of a run. Only one whose sizes allow for days is rehearsed."""
    passed = forecast.cost.steps * (peak_bytes(forecast.cost.buffers) + STEP_BYTES)
    if passed * forecast.run.trajectories / sum(forecast.teams(allocation)) < WORTH_TIMING:
        return None
    return long_run_warning(measure_time(forecast, allocation, backend))


def long_run_warning(time: Timing | str) -> str | None:
    """What to say of a run that takes so long, if anything."""
    if isinstance(time, str) or (days := (time.setup + time.rest) / DAY) < 1:
        return None
    return (
        f"the whole run will take about {days:,.1f} days at this machine's present speed; if that is not "
        "intended, check [time] stop_fs, [grid] size, [phonons] trajectories and [solver]"
    )
