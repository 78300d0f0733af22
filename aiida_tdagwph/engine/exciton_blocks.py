"""The Bethe-Salpeter blocks of a window, stacked by size on the device."""

from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exponential import spectral_radius, spectral_top
from aiida_tdagwph.engine.folding import folded_hamiltonian
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.threads import map_in_threads
from aiida_tdagwph.engine.window import Block, Window

PADDING = 8  # blocks are padded to a multiple of this, so that many share one batched product


@dataclass(frozen=True, eq=False)
class Slot:
    """One block's place in a stack, and its spectrum."""

    block: Block
    stack: Array  # (block, row, row), zero in the padding; shared by all blocks of one padded size
    place: tuple[int, slice, slice]  # stack[place] is the transpose of H − centre, in eV
    centre: float  # eV
    radius: float  # eV: how far the excitons lie from the centre
    top: float  # eV: the highest exciton. Exchange can push a collective one far above all pairs


def padded(block: Block) -> int:
    """The size of a block's matrix."""
    return -(-len(block.pairs) // PADDING) * PADDING


def stack_blocks(system: System, window: Window, backend: Backend, progress: Progress) -> list[Slot]:
    """Build every block, in the order of their sizes."""
    places: list[tuple[Block, Array, int]] = []
    for size, group in groupby(sorted(window.blocks, key=padded), key=padded):
        blocks = list(group)
        stack = backend.zeros(len(blocks), size, size)
        places += [(block, stack, number) for number, block in enumerate(blocks)]

    def build(where: tuple[Block, Array, int]) -> Slot:
        block, stack, number = where
        hamiltonian, count = folded_hamiltonian(system, window, block), len(block.pairs)
        diagonal = hamiltonian.diagonal().real
        centre = float(diagonal.min() + diagonal.max()) / 2
        hamiltonian[np.diag_indices(count)] -= centre
        place = number, slice(count), slice(count)
        stack[place] = matrix = backend.put(hamiltonian.T)
        radius = spectral_radius(matrix, backend)
        return Slot(block, stack, place, centre, radius, centre + spectral_top(matrix, radius, backend))

    return map_in_threads(build, places, partial(progress, "kernel"))
