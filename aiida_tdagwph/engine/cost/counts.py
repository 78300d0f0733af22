"""What a solver needs, from the sizes of its problem alone. Nothing of those sizes is built."""

import math
from dataclasses import dataclass, fields

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import BLOCK, FEW_COLUMNS
from aiida_tdagwph.engine.problem import Problem


@dataclass(frozen=True)
class Work:
    """Operations, by what limits their speed."""

    dense: float = 0.0  # flops of matrix products
    thin: float = 0.0  # flops of products with a few vectors
    elements: float = 0.0  # numbers that pass through one elementwise operation
    calls: float = 0.0  # of the array library

    def __add__(self, other: "Work") -> "Work":
        return Work(*(getattr(self, kind.name) + getattr(other, kind.name) for kind in fields(self)))

    def __mul__(self, times: float) -> "Work":
        return Work(*(getattr(self, kind.name) * times for kind in fields(self)))


@dataclass(frozen=True)
class Memory:
    """Complex numbers on the device, unless it says otherwise."""

    split: float = 0.0  # shared out among the ranks of a team
    each: float = 0.0  # held by every rank

    def __add__(self, other: "Memory") -> "Memory":
        return Memory(self.split + other.split, self.each + other.each)

    def per_rank(self, ranks: int) -> float:
        return self.split / ranks + self.each


@dataclass(frozen=True)
class StateCounts:
    """The k points of a grid, and the states that a solver keeps on it."""

    points: int
    electrons: int
    holes: int


@dataclass(frozen=True)
class Workload:
    """Of one trajectory."""

    memory: Memory
    setup: Work  # once for all trajectories
    run: Work
    step: float  # fs
    states: StateCounts
    indices: Memory = Memory()  # bytes on the host
    basis: str = ""  # what the solver works in, if that is not `states`
    cause: str = ""  # what makes the run so large, if the grid does not
    batched: float | None = None  # the memory of each further trajectory of a batch, if it can have any
    threaded: bool = False  # whether threads share all of the `run`, and not its large products alone
    ahead: float = 0.0  # the memory of what those threads work out in advance, on a CPU whose rank works alone
    window: float | None = None  # eV, where the solver may start in a wider one than it is given


def steps(problem: Problem, step: float) -> float:
    """From the start of the pump or the probe to the end."""
    first = min(problem.pump.start, problem.probe.span[0]) if problem.probe else problem.pump.start
    return (problem.span[1] - first) / step


def coupling_memory(problem: Problem, counts: StateCounts) -> float:
    """Between all states."""
    system = problem.system
    if not problem.moving or system.vibrations is None:
        return 0.0
    final = system.conduction.shape[1] ** 2 + system.valence.shape[1] ** 2
    return system.vibrations.energies.shape[1] * counts.points**2 * final


def probe_cost(
    problem: Problem, counts: StateCounts, columns: float, bandwidth: Bandwidth, step: float
) -> tuple[Memory, Work, float]:
    """The spectrometer's memory and work, and how many rows of the conduction bands it asks for in all."""
    memory, work, asked, probe = 0.0, Work(), 0.0, problem.probe
    assert probe is not None
    interval, system = step * bandwidth.stride(step), problem.system
    depth = 2 * probe.pulse.reach / interval + 1 + BLOCK
    for detector in probe.detectors.values():
        kept = (counts.electrons, counts.holes)[MANIFOLDS.index(detector.manifold)]
        states = detector.regions.any(axis=0).mean() * counts.points * system.levels(detector.manifold).shape[1]
        rows, delays = min(states, kept), np.sort(detector.delays)
        overlap = (
            np.searchsorted(delays, delays + 2 * probe.pulse.reach + BLOCK * interval) - np.arange(len(delays))
        ).max()
        samples = (np.minimum(np.diff(delays, append=math.inf), 2 * probe.pulse.reach).sum()) / interval
        memory += depth * (rows * (columns + 3 * BLOCK + 2 * overlap) + 4 * len(detector.energies))
        work += Work(elements=8 * rows * columns, calls=30) * samples
        if columns <= FEW_COLUMNS:
            work += Work(elements=12 * rows * columns * depth, calls=30) * len(delays)
        else:
            work += Work(thin=5 * rows * depth * (columns + overlap)) * samples
        asked += rows * samples * (detector.manifold == "conduction")
    return Memory(float(memory)), work, float(asked)
