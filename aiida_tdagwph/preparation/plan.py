"""Whether a run fits, on how many ranks each trajectory goes, and how long it will take."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from aiida_tdagwph.crystal.kernel.blocks import StoredKernel
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import system_memory
from aiida_tdagwph.engine.cost.counts import Cost
from aiida_tdagwph.engine.cost.speed import measure_speed
from aiida_tdagwph.engine.cost.survey import Survey, survey
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.registry import SOLVERS
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.preparation.problem import result_memory, trajectory_count
from aiida_tdagwph.settings.schema import Settings

PROGRAM = 0.3e9  # bytes of Python, its libraries, and the Material
START = 4.0  # seconds for Python, the Material and the result file
MOST_RANKS = 256  # that are suggested for one trajectory


@dataclass(frozen=True)
class Resources:
    """What a job has."""

    ranks: int
    host: float  # bytes for each rank
    device: float | None = None  # bytes of each rank's GPU


@dataclass(frozen=True)
class Needs:
    """Bytes of each rank."""

    host: float
    device: float

    def fit(self, resources: Resources) -> bool:
        if resources.device is None:
            return self.host + self.device <= resources.host
        return self.host <= resources.host and self.device <= resources.device


def numerics_of(settings: Settings) -> Numerics:
    """How the solver is to work. A dense one keeps every state."""
    solver = settings.solver
    window = math.inf if SOLVERS[solver.method].dense else solver.window_ev
    return Numerics(solver.accuracy == "tight", solver.time_step_fs, window)


class Forecast:
    """The cost of a run on any grid, from its `problem` on one."""

    def __init__(
        self, settings: Settings, problem: Problem, folder: Path, timed: bool = False, grid: Grid | None = None
    ) -> None:
        self.settings, self.problem, self._numerics = settings, problem, numerics_of(settings)
        self._solver, self.double = SOLVERS[settings.solver.method], settings.double
        self.grid = grid or (problem.system.grid if settings.system is not None else Grid(settings.grid.size))
        self._folder, self.trajectories = folder, trajectory_count(settings, folder)
        self.survey: Survey = survey(problem, self._numerics, len(self.grid), timed)
        with warnings.catch_warnings(action="ignore"):  # the run itself gives them
            self.cost: Cost = self._solver.cost(problem, self._numerics, self.survey, self.double)
            self._companion = None
            if settings.wants_clamped_reference:
                at_rest, numerics = replace(problem, amplitudes=None, absorption=None), clamped_numerics(settings)
                self._companion = self._solver.cost(
                    at_rest, numerics, survey(at_rest, numerics, len(self.grid), False), True
                )

    @property
    def largest_team(self) -> int:
        """More ranks than this cannot share one trajectory."""
        if self._solver.dense or self.problem.amplitudes is None:
            return 1
        return max(1, min(self.survey.outline.electrons, self.survey.outline.holes) // 4)

    def needs(self, team: int) -> Needs:
        """With `team` ranks for each trajectory."""
        system, points, own = self.problem.system, len(self.grid), self.survey.outline
        bands = system.conduction.shape[1], system.valence.shape[1]
        held, briefly = system_memory(points, *bands)
        if isinstance(system.kernel, StoredKernel):
            held += system.kernel.values.nbytes
        indices = 0 if self.problem.amplitudes is None else own.electrons * own.holes * (24 + 48 / team)
        device = (16 if self.double else 8) * self.cost.memory.per_rank(team)
        device = max(device, 16 * self._companion.memory.per_rank(1)) if self._companion else device
        results = result_memory(self.problem, self.trajectories, points)
        return Needs(PROGRAM + held + results + max(indices, briefly - device), device)

    def teams(self, resources: Resources) -> list[int]:
        """The size of each team: as many as memory allows, with the ranks that remain spread over them."""
        asked, largest = self.settings.solver.ranks_per_trajectory, min(self.largest_team, resources.ranks)
        if asked is not None and asked > largest:
            reason = f"the job has {resources.ranks}" if asked > resources.ranks else f"this run can use {largest}"
            raise InputError(f"[solver] ranks_per_trajectory = {asked}, but {reason}")
        size = next((n for n in ([asked] if asked else range(1, largest + 1)) if self.needs(n).fit(resources)), None)
        if size is None:
            raise TooLargeError(self._refusal(resources, asked or largest))
        count = min(self.trajectories, resources.ranks // size)
        return [asked or min(largest, (resources.ranks + n) // count) for n in range(count)]

    def seconds(self, teams: list[int], backend: Backend) -> tuple[float, float]:
        """The set-up and the rest, if each rank is as fast as `backend` is now and their messages cost nothing."""
        size = self.survey.outline.holes if self.problem.amplitudes is not None else 1000
        speed = measure_speed(replace(backend, double=self.double), size)
        host = speed if backend.own_memory is None else measure_speed(Backend(double=self.double), size)
        run = speed.seconds(self.cost.run) * math.ceil(self.trajectories / len(teams)) / min(teams)
        if self._companion is not None:
            run += host.seconds(self._companion.setup) + speed.seconds(self._companion.run)
        pairs = len(self.grid) * self.problem.system.conduction.shape[1] * self.problem.system.valence.shape[1]
        return START + host.seconds(self.cost.setup) / min(teams) + 25 * pairs**2 / host.elements, run

    def _refusal(self, resources: Resources, team: int) -> str:
        needs, solver = self.needs(team), self.settings.solver
        needed, limit, kind = needs.host + needs.device, resources.host, "memory"
        if resources.device is not None:
            on_device = needs.device > resources.device
            needed, limit = (needs.device, resources.device) if on_device else (needs.host, resources.host)
            kind = "the GPU's memory" if on_device else "the host's memory"
        each = " for each rank" if resources.ranks > 1 else ""
        task = f'the {solver.method} solver on the {self.grid} grid at accuracy "{solver.accuracy}"'
        options = self._what_fits(resources, team)
        advice = (
            f"It would fit with {', or with '.join(options)}" if options else "Use fewer bands, trajectories or outputs"
        )
        return (
            f"{task} needs about {needed / 1e9:,.1f} GB of {kind}{each}, and there are {limit / 1e9:,.1f} GB. {advice}"
        )

    def _what_fits(self, resources: Resources, team: int) -> list[str]:
        settings, problem, options = self.settings, self.problem, []

        def fits(settings: Settings, problem: Problem, grid: Grid = self.grid) -> bool:
            other = Forecast(settings, problem, self._folder, grid=grid)
            return other.needs(min(team, other.largest_team)).fit(resources)

        if settings.system is None:
            low, high = 0, math.ceil(math.isqrt(len(self.grid)) / 6)  # in sixes, which K and Q need
            while high - low > 1:
                middle = min((low + high) // 2, 2 * low + 8)
                low, high = (
                    (middle, high) if fits(settings, problem, Grid((6 * middle, 6 * middle, 1))) else (low, middle)
                )
            options += [f"a {6 * low}×{6 * low} grid"] if low else []
        if problem.probe is not None and fits(
            settings.model_copy(update={"probe": None}), replace(problem, probe=None)
        ):
            options.append("no [probe], or perhaps fewer kpoints or a shorter pulse in it")
        quick = settings.solver.model_copy(update={"method": "weak-pump", "accuracy": "default"})
        if quick != settings.solver and fits(settings.model_copy(update={"solver": quick}), problem):
            options.append("the weak-pump solver at default accuracy")
        sizes = range(team + 1, min(self.largest_team, MOST_RANKS) + 1)
        if more := next((n for n in sizes if self.needs(n).fit(resources)), None):
            options.append(f"{more} MPI ranks for each trajectory that have as much each")
        return options


def clamped_numerics(settings: Settings) -> Numerics:
    """For the run without phonons that stands beside a probe's. It needs no window."""
    return replace(numerics_of(settings), window=math.inf)
