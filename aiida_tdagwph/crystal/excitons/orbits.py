"""Blocks of the kernel that symmetry makes equal, so that one propagator serves them all.

    H′ = φ H φ*  gives  U′ = φ U φ*,    and with time reversal  H′ = φ H* φ*  gives  U′ = φ Uᵀ φ*

A dichalcogenide's monolayer has twelve of each. A block that fails the test stands for itself.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.excitons.window import Block, Window
from aiida_tdagwph.crystal.symmetry import Operation, kernel_phases
from aiida_tdagwph.crystal.system import System

SAMPLES = 8  # columns of a block on which its images are tested


@dataclass(frozen=True, eq=False)
class Image:
    """A block, with its pairs in the order of the one that stands for it."""

    pairs: Integers  # positions in P
    phases: Complexes


@dataclass(frozen=True, eq=False)
class Orbit:
    """A block and its images. It is the first of the `direct` ones itself."""

    block: Block
    direct: list[Image]
    reversed: list[Image]


def stars(window: Window, operations: list[Operation]) -> list[list[Block]]:
    """The blocks, grouped by the momenta that the operations join, from the smallest blocks to the largest."""
    groups = defaultdict(list)
    for block in window.blocks:
        groups[min([block.q, *(int(operation.points[block.q]) for operation in operations)])].append(block)
    return sorted(groups.values(), key=lambda star: max(len(block.pairs) for block in star))


def find_orbits(
    system: System, window: Window, operations: list[Operation], star: list[Block], device: Device = HOST
) -> list[Orbit]:
    """Every block of a star is in exactly one of the orbits."""
    unclaimed, orbits = {int(block.pairs[0]): block for block in star}, []
    while unclaimed:
        block = unclaimed.pop(next(iter(unclaimed)))
        orbit = Orbit(block, [Image(block.pairs, np.ones(len(block.pairs), dtype=complex))], [])
        orbits.append(orbit)
        electrons, holes = window.states(block.pairs)
        candidates: dict[int, Integers] = {}
        for operation in operations:
            pairs = window.positions(operation.electrons[electrons], operation.holes[holes])
            if (key := int(pairs.min())) in unclaimed and np.array_equal(np.sort(pairs), unclaimed[key].pairs):
                candidates.setdefault(key, pairs)
        if not candidates:
            continue
        columns = np.unique(np.linspace(0, len(block.pairs) - 1, SAMPLES, dtype=np.int64))
        images = np.array(
            [_columns(system, window, unclaimed[key].q, pairs, columns, device) for key, pairs in candidates.items()]
        )
        found = kernel_phases(_columns(system, window, block.q, block.pairs, columns, device), images, columns)
        for (key, pairs), match in zip(candidates.items(), found, strict=True):
            if match is not None:
                (orbit.reversed if match[1] else orbit.direct).append(Image(pairs, match[0]))
                del unclaimed[key]
    return orbits


def _columns(system: System, window: Window, q: int, pairs: Integers, columns: Integers, device: Device) -> Complexes:
    return device.get(system.kernel.block(q, window.states(pairs), window.states(pairs[columns]), device))
