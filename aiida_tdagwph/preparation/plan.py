"""Whether a run fits, on how many ranks each trajectory goes, and how long it will take."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

from aiida_tdagwph.crystal.kernel.blocks import StoredKernel
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vibrations import WannierVibrations
from aiida_tdagwph.crystal.sampling import system_memory
from aiida_tdagwph.engine.cost.counts import Workload
from aiida_tdagwph.engine.cost.speed import measure_speed
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.memory import gigabytes
from aiida_tdagwph.methods.solvers import DEFAULT
from aiida_tdagwph.preparation.posed import PosedRun
from aiida_tdagwph.preparation.problem import result_memory

PROGRAM = 0.3e9  # bytes of Python, its libraries, and a Material of the usual size
PYTHON = 0.19e9  # the same without the Material's vertex
START = 2.5  # seconds for Python, the Material and the result file
BUSY = 0.8  # of the rate of independent threads, which those that share a step reach
FILLING = 5e9  # complex multiplications in the largest product of a step, which keep a GPU busy for milliseconds
LARGEST_BATCH = 64
USUAL_OUTPUTS = 300  # a little more than a run has by default
USUAL_LENGTH = 1200.0  # fs, likewise
MOST_RANKS = 256  # that are suggested for one trajectory
NOTHING_FITS = "No one change is enough; give it more memory, or lower [grid] size, [bands] and [time] stop_fs together"


@dataclass(frozen=True)
class Allocation:
    """What a job has."""

    ranks: int
    host: float  # bytes for each rank
    device: float | None = None  # bytes that each rank may fill on its GPU
    frugal: int = 0  # how often the run has already run out of memory


@dataclass(frozen=True)
class Needs:
    """Bytes of each rank."""

    host: float
    device: float

    def fit(self, allocation: Allocation) -> bool:
        if allocation.device is None:
            return self.host + self.device <= allocation.host
        return self.host <= allocation.host and self.device <= allocation.device


class Forecast:
    """The cost of a run, from itself or from its stand-in. Unless it is `timed`, only the memory is reliable."""

    def __init__(self, run: PosedRun, timed: bool = False) -> None:
        self.run, self.problem, self.grid, self.trajectories = run, run.problem, run.grid, run.trajectories
        self.cost, clamped = _workload(run, timed), run.clamped()
        self._companion = None if clamped is None else _workload(clamped, False)

    @property
    def largest_team(self) -> int:
        """More ranks than this cannot share one trajectory."""
        if not (self.run.capabilities.ranks and self.problem.moving):
            return 1
        return max(1, min(self.cost.states.electrons, self.cost.states.holes) // 4)

    def needs(self, team: int, gpu: bool = False) -> Needs:
        """With `team` ranks for each trajectory. Without a `gpu`, the solver reuses what posing the problem freed."""
        system, points = self.problem.system, len(self.grid)
        bands = system.conduction.shape[1], system.valence.shape[1]
        held, briefly = system_memory(points, *bands, self.run.capabilities.exciton_basis)
        if isinstance(system.kernel, StoredKernel):
            held += system.kernel.values.nbytes
        ahead = self.cost.ahead * (team == 1 and not gpu)
        device = (16 if self.run.double else 8) * (self.cost.memory.per_rank(team) + ahead)
        device = max(device, 16 * self._companion.memory.per_rank(1)) if self._companion else device
        results = result_memory(self.problem, self.trajectories, points)
        beside = self._companion.indices.per_rank(1) if self._companion else 0.0
        indices = max(self.cost.indices.per_rank(team), beside)
        program = PROGRAM
        if isinstance(system.vibrations, WannierVibrations):
            program = PYTHON + system.vibrations.vertex.nbytes
        if gpu and not self.run.capabilities.exciton_basis:  # the kernel's factors and its block at q = 0 are there
            factors = 0.0 if isinstance(system.kernel, StoredKernel) else held - 16.0 * points**2
            return Needs(program + held - factors + results + indices, factors + max(device, briefly))
        return Needs(program + held + results + max(indices, briefly - (0.0 if gpu else device)), device)

    def fits(self, team: int, allocation: Allocation) -> bool:
        return self.needs(team, gpu=allocation.device is not None).fit(allocation)

    def can_spare(self, allocation: Allocation) -> bool:
        """Whether one more step of `frugal` would lower the memory of a rank."""
        sparing = replace(allocation, frugal=allocation.frugal + 1)
        return min(self.teams(sparing)) > min(self.teams(allocation)) or self.batch(sparing) < self.batch(allocation)

    def batch(self, allocation: Allocation) -> int:
        """The trajectories that a GPU steps together: enough to fill it, as far as its memory goes.

        Each step of `frugal` halves them.
        """
        teams, states = self.teams(allocation), self.cost.states
        if allocation.device is None or self.cost.batched is None or max(teams) > 1:
            return 1
        further = (allocation.device - self.needs(1, gpu=True).device) / (16 if self.run.double else 8)
        filling = FILLING / (states.electrons**2 * states.holes)
        most = min(math.ceil(filling), 1 + int(further / self.cost.batched), math.ceil(self.trajectories / len(teams)))
        return max(min(most, LARGEST_BATCH) >> allocation.frugal, 1)

    def teams(self, allocation: Allocation) -> list[int]:
        """The size of each team: as many as memory allows, with the ranks that remain spread over them.

        Each step of `frugal` doubles the teams, as far as the ranks go, unless the run file fixes their size.
        """
        asked, largest = self.run.team, min(self.largest_team, allocation.ranks)
        if asked is not None and asked > largest:
            reason = f"the job has {allocation.ranks}" if asked > allocation.ranks else f"this run can use {largest}"
            raise InputError(f"[solver] ranks_per_trajectory = {asked}, but {reason}")
        size = next((n for n in ([asked] if asked else range(1, largest + 1)) if self.fits(n, allocation)), None)
        if size is None:
            raise TooLargeError(self._refusal(allocation, asked or largest))
        count = min(self.trajectories, allocation.ranks // size)
        if allocation.frugal and not asked:
            count = min(count, allocation.ranks // min(largest, allocation.ranks // count * 2**allocation.frugal))
        return [asked or min(largest, (allocation.ranks + n) // count) for n in range(count)]

    def seconds(self, teams: list[int], backend: Backend) -> tuple[float, float]:
        """The set-up and the rest, if each rank is as fast as `backend` is now and their messages cost nothing."""
        size = self.cost.states.holes if self.problem.moving else 1000
        speed = measure_speed(replace(backend, double=self.run.double), size, self.cost.threaded)
        dense = not self.run.capabilities.exciton_basis  # the problem is posed with the whole block at q = 0
        on_host = backend.device_memory is not None and not dense
        setup = measure_speed(Backend(double=self.run.double), size) if on_host else speed
        run = speed.seconds(self.cost.run) * math.ceil(self.trajectories / len(teams)) / min(teams)
        run /= BUSY if self.cost.threaded and backend.on_host else 1.0
        if self._companion is not None:
            run += setup.seconds(self._companion.setup) + speed.seconds(self._companion.run)
        pairs = len(self.grid) * self.problem.system.conduction.shape[1] * self.problem.system.valence.shape[1]
        return START + setup.seconds(self.cost.setup) / min(teams) + dense * 300 * pairs**2 / setup.elements, run

    def _refusal(self, allocation: Allocation, team: int) -> str:
        needs = self.needs(team, gpu=allocation.device is not None)
        accuracy = "tight" if self.run.numerics.refined >= self.run.capabilities.tight else "default"
        needed, limit, kind = needs.host + needs.device, allocation.host, "memory"
        if allocation.device is not None:
            on_device = needs.device > allocation.device
            needed, limit = (needs.device, allocation.device) if on_device else (needs.host, allocation.host)
            kind = "the GPU's memory" if on_device else "the host's memory"
        each = " for each rank" if allocation.ranks > 1 else ""
        task = f'the {self.run.method} solver on the {self.grid} grid at accuracy "{accuracy}"'
        options = self._what_fits(allocation, team)
        advice = f"It would fit with {', or with '.join(options)}" if options else NOTHING_FITS
        advice = f"{self.cost.cause}. {advice}" if self.cost.cause else advice
        return f"{task} needs about {gigabytes(needed)} of {kind}{each}, and there are {gigabytes(limit)}. {advice}"

    def _what_fits(self, allocation: Allocation, team: int) -> list[str]:
        run, options = self.run, []

        def fits(variant: PosedRun) -> bool:
            other = Forecast(variant.with_window())
            return other.fits(min(team, other.largest_team), allocation)

        if not run.fixed_grid:
            low, high = 0, math.ceil(math.isqrt(len(self.grid)) / 6)  # in sixes, which K and Q need
            while high - low > 1:
                middle = min((low + high) // 2, 2 * low + 8)
                low, high = (
                    (middle, high) if fits(replace(run, grid=Grid((6 * middle, 6 * middle, 1)))) else (low, middle)
                )
            options += [f"a {6 * low}×{6 * low} grid in [grid] size"] if low else []
        options += [change for change, variant in _lighter_runs(run).items() if fits(variant)]
        quick = replace(run, method=DEFAULT, numerics=replace(run.numerics, refined=frozenset()))
        # A solver without trajectories has other physics, and its problem lacks their amplitudes.
        if run.capabilities.trajectories and (run.method != DEFAULT or run.numerics.refined) and fits(quick):
            options.append(f"the {DEFAULT} solver at default accuracy")
        sizes = range(team + 1, min(self.largest_team, MOST_RANKS) + 1)
        if more := next((n for n in sizes if self.fits(n, allocation)), None):
            options.append(f"{more} MPI ranks for each trajectory that have as much each")
        return options


def _lighter_runs(run: PosedRun) -> dict[str, PosedRun]:
    """By the change to the run file: the run without one of the things that may make it large."""
    problem, numerics, runs = run.problem, run.numerics, {}
    tables = {
        "probe": "fewer kpoints, a lower fwhm_fs or a larger energy_step_ev",
        "absorption": "a lower energy_max_ev, a higher energy_min_ev or a larger fwhm_ev",
        "luminescence": "a lower fwhm_fs or a larger energy_step_ev",
    }
    for table, keys in tables.items():
        if getattr(problem, table) is not None:
            without: dict[str, Any] = {table: None}
            runs[f"no [{table}], or perhaps {keys} in it"] = replace(run, problem=replace(problem, **without))
    for key, name in (("time_step_fs", "time_step"), ("cutoff_ev", "cutoff"), ("memory_fs", "memory")):
        if getattr(numerics, name) is not None:
            without = {name: None}
            runs[f"no [solver] {key}"] = replace(run, numerics=replace(numerics, **without))
    if numerics.fixed_window:
        runs["no [solver] window_ev"] = replace(run, numerics=replace(numerics, fixed_window=False))
    if run.trajectories > 1:
        runs["fewer [phonons] trajectories, whose results tdagwph merge can join"] = replace(run, trajectories=1)
    if (outputs := min(USUAL_OUTPUTS, 1 + math.ceil(USUAL_LENGTH / problem.interval))) < problem.outputs:
        shorter = replace(problem, outputs=outputs)
        runs["a lower [time] stop_fs, or perhaps a larger output_every_fs"] = replace(run, problem=shorter)
    return runs


def _workload(run: PosedRun, timed: bool) -> Workload:
    with warnings.catch_warnings(action="ignore"):  # the run itself gives them
        return run.solver.cost(run.problem, run.numerics, len(run.grid), run.double, timed)
