"""This rank's Bethe-Salpeter blocks of a window, stacked by size on the device."""

from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from aiida_tdagwph.crystal.device import plus_diagonal
from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.orbits import Orbit, find_orbits, stars
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.crystal.symmetry import Operation
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_radius, spectral_top


@dataclass(frozen=True, eq=False)
class Slot:
    """One orbit's place in a stack, and its spectrum."""

    orbit: Orbit
    stack: Array  # (orbit, row, row), zero in the padding; shared by orbits of one size and about as many images
    place: tuple[int, slice, slice]  # stack[place] is H − centre, in eV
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
    team, period = backend.team, 2 * backend.team.size
    dealt = [s for n, s in enumerate(stars(window, operations)[::-1]) if team.rank in (n % period, (-1 - n) % period)]
    return [orbit for star in dealt for orbit in find_orbits(system, window, operations, star, backend)]


def stack_blocks(
    system: System, window: Window, orbits: list[Orbit], backend: Backend, progress: Progress
) -> list[Slot]:
    """Build one block of each orbit, in the order of their sizes."""
    places: list[tuple[Orbit, Array, int]] = []

    def stack_key(orbit: Orbit) -> tuple[int, bool, bool]:
        return padded(orbit, backend), len(orbit.direct) > 4, bool(orbit.reversed)

    for (size, *_), group in groupby(sorted(orbits, key=stack_key), key=stack_key):
        members = list(group)
        stack = backend.zeros(len(members), size, size)
        places += [(orbit, stack, number) for number, orbit in enumerate(members)]

    def build(where: tuple[Orbit, Array, int]) -> Slot:
        orbit, stack, number = where
        backend.activate()
        hamiltonian, count = folded_hamiltonian(system, window, orbit.block, backend), len(orbit.block.pairs)
        diagonal = backend.get(backend.xp.real(backend.xp.linalg.diagonal(hamiltonian)) * 1.0)
        centre, place = float(diagonal.min() + diagonal.max()) / 2, (number, slice(count), slice(count))
        hamiltonian = plus_diagonal(hamiltonian, np.full(count, -centre), backend)
        stack[place] = matrix = backend.xp.astype(hamiltonian, backend.dtype)
        radius = spectral_radius(matrix, backend)
        return Slot(orbit, stack, place, centre, radius, centre + spectral_top(matrix, radius, backend))

    with backend.threads.working():
        return backend.threads.map(build, places, partial(progress, "kernel"))
