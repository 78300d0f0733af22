"""What a solver needs, from the sizes of its problem alone. Nothing of those sizes is built."""

import math
from dataclasses import dataclass, fields

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import BLOCK
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.splitting.accuracy import Outline
from aiida_tdagwph.engine.solvers.splitting.exponential import PANEL
from aiida_tdagwph.engine.solvers.splitting.interpolation import taps
from aiida_tdagwph.engine.solvers.splitting.phonon_step import CHUNK


@dataclass(frozen=True)
class Work:
    """Operations, by what limits their speed."""

    dense: float = 0.0  # flops of matrix products
    thin: float = 0.0  # flops of products with a few vectors
    elements: float = 0.0  # numbers that pass through one elementwise operation
    calls: float = 0.0  # of the array library

    def __add__(self, other: "Work") -> "Work":
        return Work(*(getattr(self, own.name) + getattr(other, own.name) for own in fields(self)))

    def __mul__(self, times: float) -> "Work":
        return Work(*(getattr(self, own.name) * times for own in fields(self)))


@dataclass(frozen=True)
class Memory:
    """Complex numbers on the device."""

    split: float = 0.0  # shared out among the ranks of a team
    each: float = 0.0  # held by every rank

    def __add__(self, other: "Memory") -> "Memory":
        return Memory(self.split + other.split, self.each + other.each)

    def per_rank(self, ranks: int) -> float:
        return self.split / ranks + self.each


@dataclass(frozen=True)
class Blocks:
    """The Bethe-Salpeter blocks of a window."""

    count: float
    elements: float  # of all of them
    stored: float  # the share that symmetry leaves
    size: float  # of a typical one, weighted by its elements


@dataclass(frozen=True)
class Cost:
    """Of one trajectory."""

    memory: Memory
    setup: Work  # once for all trajectories, on the host
    run: Work
    step: float  # fs


def steps(problem: Problem, step: float) -> float:
    """From the start of the pump or the probe to the end."""
    first = min(problem.pump.start, problem.probe.span[0]) if problem.probe else problem.pump.start
    return (problem.span[1] - first) / step


def coupling_memory(problem: Problem, own: Outline) -> float:
    """Between all states."""
    system = problem.system
    if problem.amplitudes is None:
        return 0.0
    final = system.conduction.shape[1] ** 2 + system.valence.shape[1] ** 2
    return problem.amplitudes.shape[2] * own.points**2 * final


def step_memory(problem: Problem, own: Outline, step: float, double: bool) -> Memory:
    """The kicks with their couplings, and the static step without its propagators."""
    system, pump = problem.system, problem.pump
    vertical = own.points * system.conduction.shape[1] * system.valence.shape[1]
    gains = 3 * vertical * min(sum(np.ptp(part.span) for part in pump.parts), np.ptp(problem.span)) / step
    if problem.amplitudes is None:
        return Memory(each=gains)
    squares, pairs, largest = own.electrons**2 + own.holes**2, own.electrons * own.holes, max(own.electrons, own.holes)
    split = coupling_memory(problem, own) + (taps(double) + CHUNK - 1) * squares + 6 * pairs
    return Memory(split, 2 * squares + 9 * largest**2 + 4 * pairs + gains)


def static_cost(blocks: Blocks, pairs: float) -> tuple[Memory, Work, Work]:
    """The propagators: their memory, their set-up, and one application."""
    stored = blocks.elements * blocks.stored
    setup = Work(dense=8 * 9 * stored * blocks.size, elements=130 * stored + 500 * pairs, calls=150 * blocks.count)
    return Memory(1.12 * stored), setup, Work(thin=9 * blocks.elements, elements=9 * pairs, calls=120)


def kick_work(problem: Problem, own: Outline, spacing: int, double: bool) -> Work:
    """Uc and Uv for one step, where the nodes are `spacing` steps apart."""
    if problem.amplitudes is None:
        return Work()
    sizes = np.array([own.electrons, own.holes], dtype=float)
    triangle = (1 + 1 / np.clip(sizes // PANEL, 1, 8)) / 2
    node = Work(8 * (5 if double else 4) * float(triangle @ sizes**3), 0.0, 22 * float(sizes @ sizes), 150)
    node += Work(elements=coupling_memory(problem, own) / 2)
    return node * (1 / spacing) + Work(thin=(spacing > 1) * 4 * taps(double) * float(sizes @ sizes))


def probe_cost(
    problem: Problem, own: Outline, columns: float, bandwidth: Bandwidth, step: float
) -> tuple[Memory, Work, float]:
    """The spectrometer's memory and work, and how many rows of the conduction bands it asks for in all."""
    memory, work, asked, probe = 0.0, Work(), 0.0, problem.probe
    assert probe is not None
    interval, system = step * bandwidth.stride(step), problem.system
    depth = 2 * probe.pulse.reach / interval + 1 + BLOCK
    for detector in probe.detectors.values():
        kept = (own.electrons, own.holes)[MANIFOLDS.index(detector.manifold)]
        states = detector.regions.any(axis=0).mean() * own.points * system.levels(detector.manifold).shape[1]
        rows, delays = min(states, kept), np.sort(detector.delays)
        overlap = (
            np.searchsorted(delays, delays + 2 * probe.pulse.reach + BLOCK * interval) - np.arange(len(delays))
        ).max()
        samples = (np.minimum(np.diff(delays, append=math.inf), 2 * probe.pulse.reach).sum()) / interval
        memory += depth * (rows * (columns + 3 * BLOCK + 2 * overlap) + 4 * len(detector.energies))
        work += Work(thin=5 * rows * depth * (columns + overlap), elements=8 * rows * columns, calls=30) * samples
        asked += rows * samples * (detector.manifold == "conduction")
    return Memory(float(memory)), work, float(asked)
