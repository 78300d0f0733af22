"""The Bethe-Salpeter blocks of a window that one rank holds, stacked by size on the device."""

from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.device import plus_diagonal
from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.images import Orbit, find_orbits, stars
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.crystal.symmetry import Operation
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_ranges

BATCH = 4e6  # elements of the blocks that a GPU takes in one call


@dataclass(frozen=True, eq=False)
class Slot:
    """One orbit's place in a stack, and its spectrum."""

    orbit: Orbit
    stack: Array  # (orbit, row, row), zero in the padding; shared by orbits of one size and about as many images
    number: int  # stack[number] is H − centre, in eV
    centre: float  # eV
    radius: float  # eV: how far the excitons lie from the centre
    top: float  # eV: the highest exciton. Exchange can push a collective one far above all pairs


def padded(orbit: Orbit, backend: Backend) -> int:
    """The size of an orbit's matrix. A GPU has only 8 in each octave, so that many share one batched product."""
    size = len(orbit.block.pairs)
    unit = 8 if backend.on_host else max(8, 2 ** (size.bit_length() - 4))
    return -(-size // unit) * unit


def rank_orbits(system: System, window: Window, operations: list[Operation], backend: Backend) -> list[Orbit]:
    """The stars are dealt out to the team's members, back and forth so that each gets as much."""
    largest_first = stars(window, operations)[::-1]
    dealt = [largest_first[n] for n in backend.dealt(len(largest_first))]
    return [orbit for star in dealt for orbit in find_orbits(system, window, operations, star, backend)]


def batch_size(stack: Array, backend: Backend) -> int:
    """How many of its blocks are worked on at once. The host keeps one in its cache."""
    return 1 if backend.on_host else max(int(BATCH / stack.shape[1] ** 2), 1)


def stack_blocks(
    system: System, window: Window, orbits: list[Orbit], backend: Backend, progress: Progress
) -> list[Slot]:
    """Build one block of each orbit, in the order of their sizes."""
    batches: list[tuple[list[Orbit], Array, int]] = []

    def stack_key(orbit: Orbit) -> tuple[int, bool, bool]:
        return padded(orbit, backend), len(orbit.direct) > 4, bool(orbit.reversed)

    for (size, *_), group in groupby(sorted(orbits, key=stack_key), key=stack_key):
        members = list(group)
        count = batch_size(stack := backend.zeros(len(members), size, size), backend)
        batches += [(members[first : first + count], stack, first) for first in range(0, len(members), count)]

    def build(batch: tuple[list[Orbit], Array, int]) -> list[Slot]:
        (members, stack, first), centres = batch, []
        for number, orbit in enumerate(members, start=first):
            hamiltonian, count = folded_hamiltonian(system, window, orbit.block, backend), len(orbit.block.pairs)
            diagonal: Floats = backend.get(backend.xp.real(backend.xp.linalg.diagonal(hamiltonian)) * 1.0)
            centres.append(float(diagonal.min() + diagonal.max()) / 2)
            hamiltonian = plus_diagonal(hamiltonian, np.full(count, -centres[-1]), backend)
            stack[number, :count, :count] = backend.xp.astype(hamiltonian, backend.dtype)
        sizes = [len(orbit.block.pairs) for orbit in members]
        radii, tops = spectral_ranges(stack[first : first + len(members), ...], sizes, backend)
        spectra = zip(members, centres, radii.tolist(), tops.tolist(), strict=True)
        return [
            Slot(orbit, stack, number, centre, radius, centre + top)
            for number, (orbit, centre, radius, top) in enumerate(spectra, start=first)
        ]

    with backend.threaded():
        return [slot for slots in backend.threads.map(build, batches, partial(progress, "kernel")) for slot in slots]
