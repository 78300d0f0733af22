"""Whether a run fits, and on how many ranks each trajectory goes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations, WannierVibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.cost.counts import Buffer, peak_bytes
from aiida_tdagwph.engine.terms.phonons import CHUNK
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.memory import gigabytes
from aiida_tdagwph.methods.solvers import DEFAULT
from aiida_tdagwph.preparation.posed import PosedRun
from aiida_tdagwph.preparation.problem import result_memory

PYTHON = 0.125e9  # bytes of the interpreter and its libraries
MATERIAL = 0.045e9  # bytes that stay in use once a Material has been read and examined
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
    """The memory of a run, from itself or from its stand-in."""

    def __init__(self, run: PosedRun) -> None:
        self.run, self.problem, self.grid, self.trajectories = run, run.problem, run.grid, run.trajectories
        self.cost, clamped = run.workload(), run.clamped()
        self._companion = [] if clamped is None else clamped.workload().buffers

    @property
    def largest_team(self) -> int:
        """More ranks than this cannot share one trajectory."""
        if not (self.run.capabilities.ranks and self.problem.moving):
            return 1
        return max(1, min(self.cost.states.electrons, self.cost.states.holes) // 4)

    def needs(self, team: int, gpu: bool = False) -> Needs:
        """With `team` ranks for each trajectory. Posing, set-up, steps, clamped companion and analysis take turns."""
        held, posing = _problem_buffers(self.run, gpu)
        results = result_memory(self.problem, self.trajectories, len(self.grid))
        analysis = [*held[:-1], Buffer("the result with its statistics", (results,), 1, host=True)]
        set_up = [row for row in self.cost.buffers if row.common or row.host] + _interpolation_buffers(self.run)
        parts = [(held + posing, 1), (held + set_up, team), (held + self.cost.buffers, team)]
        parts += [(held + self._companion, 1), (analysis, 1)]

        def peak(*host: bool) -> float:
            return max(peak_bytes((row for row in rows if row.host in host), ranks, gpu) for rows, ranks in parts)

        return Needs(peak(True) if gpu else peak(True, False) - peak(False), peak(False))

    @property
    def batched(self) -> float:
        """The bytes of each further trajectory of a batch."""
        return peak_bytes(row for row in self.cost.buffers if not (row.host or row.common))

    def fits(self, team: int, allocation: Allocation) -> bool:
        return self.needs(team, gpu=allocation.device is not None).fit(allocation)

    def has_room(self, allocation: Allocation) -> bool:
        """Whether any teams fit."""
        try:
            return bool(self.teams(allocation))
        except TooLargeError:
            return False

    def can_spare(self, allocation: Allocation) -> bool:
        """Whether one more step of `frugal` would lower the memory of a rank."""
        sparing = replace(allocation, frugal=allocation.frugal + 1)
        return min(self.teams(sparing)) > min(self.teams(allocation)) or self.batch(sparing) < self.batch(allocation)

    def batch(self, allocation: Allocation) -> int:
        """The trajectories that a GPU steps together: enough to fill it, as far as its memory goes.

        Each step of `frugal` halves them.
        """
        teams, states = self.teams(allocation), self.cost.states
        if allocation.device is None or not self.cost.batches or max(teams) > 1:
            return 1
        further = allocation.device - self.needs(1, gpu=True).device
        filling = FILLING / (states.electrons**2 * states.holes)
        most = min(math.ceil(filling), 1 + int(further / self.batched), math.ceil(self.trajectories / len(teams)))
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

        if not isinstance(run.inputs.crystal, System):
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


def _problem_buffers(run: PosedRun, gpu: bool) -> tuple[list[Buffer], list[Buffer]]:
    """What every solver finds there, ending in the arrays that it fills. And what is needed only to pose it."""
    system, points, vibrations = run.problem.system, len(run.grid), run.problem.system.vibrations
    stored, factors = system.kernel.nbytes(points)
    stored += 0.0 if isinstance(run.inputs.crystal, System) else MATERIAL
    if isinstance(vibrations, WannierVibrations):
        stored += vibrations.vertex.nbytes
    if isinstance(vibrations, StoredVibrations):
        stored += sum(part.nbytes for part in vibrations.couplings.values())
    channels = np.bincount(system.kernel.channels(*system.pairs(0)))
    pairs, copies = channels.max() * points / len(system.grid), 5 if run.problem.absorption else 3
    convolved = system.kernel.nbytes(points)[1] > 0 and not run.problem.absorption
    posing = Buffer(
        "a block at q = 0, with its terms or eigenvectors", (copies, pairs, pairs), host=not gpu, plain=convolved
    )
    if run.capabilities.exciton_basis:  # which has the factors and blocks of its inner grid
        factors, posing = 0.0, Buffer("sums of two k", (4, points, points), 8, host=True)
    held = [
        Buffer("Python, and the crystal's stored coupling and kernel", (PYTHON + stored,), 1, host=True),
        Buffer("k + q and k − q", (2, points, points), 8, host=True),
        Buffer("the kernel's factors", (factors,), 1, host=not gpu, plain=True),
        Buffer("dynamics", (result_memory(run.problem, run.trajectories, points, derived=False),), 1, host=True),
    ]
    stand_in = system.kernel.nbytes(len(system.grid))[1] * (len(system.grid) < points)
    return held, [posing, Buffer("the factors of the stand-in's kernel", (stand_in,), 1, host=True, plain=True)]


def _interpolation_buffers(run: PosedRun) -> list[Buffer]:
    """While the coupling of both manifolds is interpolated, side by side. An exciton basis has its own set-up."""
    vibrations = run.problem.system.vibrations
    if run.capabilities.exciton_basis or not isinstance(vibrations, WannierVibrations):
        return []
    shape = 2, 2, run.grid.size[0], min(CHUNK, run.problem.system.conduction.size)
    return [Buffer("the vertex by rows", shape, vibrations.vertex.row_bytes)]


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
        shorter = replace(problem, outputs=outputs, late_times=())
        runs["a lower [time] stop_fs, or perhaps a larger output_every_fs"] = replace(run, problem=shorter)
    return runs
