"""The arrays that a solver needs, from the sizes of its problem alone. Nothing of those sizes is built."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from aiida_tdagwph.crystal.device import HOST
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.observables.photoemission import BLOCK, FEW_COLUMNS
from aiida_tdagwph.engine.problem import Problem


@dataclass(frozen=True)
class Buffer:
    """One row of a table of memory. Several arrays of one shape have their number as a first axis."""

    name: str
    shape: tuple[float, ...]
    itemsize: int = 16  # bytes
    stage: str = ""  # in which alone it exists; without one it is held throughout
    host: bool = False  # whether it stays there when the run has a GPU
    split: bool = False  # whether the ranks of a team share it out
    common: bool = False  # whether one serves a whole batch of trajectories
    plain: bool = False  # whether the CPU's compiled loops do without it


def peak_bytes(buffers: Iterable[Buffer], team: int = 1, gpu: bool = False) -> float:
    """Of each rank: all that is held, and the largest stage."""
    stages, compiled = defaultdict[str, float](float), HOST.compiled("kernel") is not None
    for buffer in (row for row in buffers if not (row.plain and compiled) or (gpu and not row.host)):
        stages[buffer.stage] += buffer.itemsize * math.prod(buffer.shape) / (team if buffer.split else 1)
    return stages.pop("", 0.0) + max(stages.values(), default=0.0)


@dataclass(frozen=True)
class StateCounts:
    """The k points of a grid, and the states that a solver keeps on it."""

    points: int
    electrons: int
    holes: int


@dataclass(frozen=True)
class Workload:
    """Of one trajectory, on a grid that may be finer than its problem's."""

    buffers: list[Buffer]
    states: StateCounts
    steps: float  # roughly, since the step is only known after the set-up
    growth: dict[str, float] = field(default_factory=dict)  # by `lap`: its work on that grid over that on the problem's
    basis: str = ""  # what the solver works in
    cause: str = ""  # what makes the run so large, if the grid does not
    batches: bool = False  # whether trajectories can take their steps together


def steps(problem: Problem, step: float) -> float:
    """From the start of the pump or the probe to the end."""
    first = min(problem.pump.start, problem.probe.span[0]) if problem.probe else problem.pump.start
    return (problem.span[1] - first) / step


def probe_buffers(problem: Problem, counts: StateCounts, columns: float, interval: float, size: int) -> list[Buffer]:
    """The spectrometer's, for samples `interval` fs apart of a ψ with so many `columns` and `size` bytes in each."""
    assert problem.probe is not None
    buffers, length = [], 2 * problem.probe.pulse.reach + BLOCK * interval
    for name, detector in problem.probe.detectors.items():
        states = detector.regions.any(axis=0).mean() * counts.points * problem.system.levels(detector.manifold).shape[1]
        rows = min(states, (counts.electrons, counts.holes)[MANIFOLDS.index(detector.manifold)])
        delays, depth = np.sort(detector.delays), length / interval + 1
        overlap = (np.searchsorted(delays, delays + length) - np.arange(len(delays))).max()
        sums, working = (0, 8 * columns) if columns <= FEW_COLUMNS else (overlap, 3 * BLOCK + overlap)
        buffers += [
            Buffer("samples of ψ, and the sums of the open delays", (rows, depth, columns + sums), size, split=True),
            Buffer("Fourier transform", (depth, len(detector.energies)), host=True),
            Buffer("correlations", (rows, depth, working), size, stage=name, split=True),
        ]
    return buffers
