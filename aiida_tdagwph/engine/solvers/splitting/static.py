"""The static half of a step, solved exactly: bands, kernel, damping and the pump.

iħ dP/dt = (ε_c − ε_v + K − iħ/T2) P + E(t)·r

The blocks' propagators multiply the pairs of all their images in few and large calls.
Each rank holds its own Bethe-Salpeter blocks of the window, stacked by size on the device.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from typing import Any, Literal

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import plus_diagonal
from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.images import Image, Orbit, find_orbits, stars
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.crystal.symmetry import Operation
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential, spectral_radius, spectral_top
from aiida_tdagwph.threads import LEAST_WORK, map_in_threads, thread_count
from aiida_tdagwph.units import HBAR

CACHE = 6e5  # bytes of propagators that a core still holds when their time-reversed images come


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


@dataclass(frozen=True, eq=False)
class Product:
    """A stack of matrices times vectors, which are columns or rows."""

    stack: Array
    form: Literal["columns", "rows"]
    positions: Integers  # in P: (orbit, row, image) for columns, (orbit, image, row) for rows. Padding has −1
    phases: Complexes  # of the same shape. Padding has 0

    @property
    def flops(self) -> int:
        return int(8 * self.positions.size * self.stack.shape[1])

    def __call__(self, numbers: Array, xp: Any) -> Array:
        """(batch, position), both."""
        vectors = xp.reshape(numbers, (-1, *self.positions.shape))
        product = self.stack @ vectors if self.form == "columns" else vectors @ self.stack
        return xp.reshape(product, (numbers.shape[0], -1))


def arrange(slots: list[Slot], backend: Backend) -> Iterator[Product]:
    """Time-reversed images are rows. NumPy takes the direct ones faster as rows too, but CuPy would copy the stack."""
    for _, group in groupby(slots, key=lambda slot: id(slot.stack)):
        same = list(group)
        size = same[0].stack.shape[1]
        count = math.ceil(CACHE / (backend.itemsize * size**2)) if backend.on_host else len(same)
        for start in range(0, len(same), count):
            orbits = [slot.orbit for slot in same[start : start + count]]
            stack, direct = same[0].stack[start : start + len(orbits), ...], [orbit.direct for orbit in orbits]
            positions, phases = _images(direct, size)
            if backend.on_host:
                yield Product(stack.mT, "rows", positions, phases)
            else:
                yield Product(stack, "columns", positions.swapaxes(1, 2), phases.swapaxes(1, 2))
            if orbits[0].reversed:
                yield Product(stack, "rows", *_images([orbit.reversed for orbit in orbits], size))


def _images(images: list[list[Image]], size: int) -> tuple[Integers, Complexes]:
    shape = len(images), max(map(len, images)), size
    positions, phases = np.full(shape, -1), np.zeros(shape, dtype=complex)
    for orbit, members in enumerate(images):
        for number, image in enumerate(members):
            positions[orbit, number, : len(image.pairs)] = image.pairs
            phases[orbit, number, : len(image.pairs)] = image.phases
    return positions, phases


class Share:
    """What one thread propagates: some `products`, and some `free` pairs, which only turn by their `phases`."""

    def __init__(self, products: list[Product], free: Integers, phases: Complexes, backend: Backend) -> None:
        self.positions = np.concatenate([*(product.positions.ravel() for product in products), free])
        bound = [product.phases.ravel() for product in products]
        self._into = backend.put(np.concatenate([*bound, np.ones(len(free))]).conj())
        self._back, self._sources = backend.put(np.concatenate([*bound, phases])), backend.put(self.positions.clip(0))
        self._products, self._backend = products, backend

    def __call__(self, pairs: Array) -> Array:
        """(batch, position), from P as (batch, pair)."""
        numbers, start = self._backend.gather(pairs, self._sources), 0
        numbers *= self._into
        for product in self._products:
            stop = start + product.positions.size
            numbers[:, start:stop] = product(numbers[:, start:stop], self._backend.xp)
            start = stop
        numbers *= self._back
        return numbers


def _divided(products: list[Product], free: Integers, backend: Backend) -> list[tuple[list[Product], Integers]]:
    """Equal shares for the threads. Small ones also let a thread that was busy with a node take its part late."""
    flops = np.cumsum([0] + [product.flops for product in products])
    count = int(np.clip(flops[-1] / LEAST_WORK, 1, 4 * thread_count())) if backend.on_host else 1
    ends = np.searchsorted(flops, np.linspace(0, flops[-1], count + 1))
    shares = [products[start:stop] for start, stop in pairwise(ends)]
    return list(zip(shares, np.array_split(free, count), strict=True))


class ExcitonStep:
    """Carries P over one step. P is in units of the pump's amplitude, which keeps it far from underflow.

    The propagators take the place of the Hamiltonians in `slots`, since there may be no memory for both.
    Each member of a team applies its own, and all get the whole P. `weight` is the Z of `excitons.blocks`.
    """

    def __init__(
        self,
        problem: Problem,
        window: Window,
        slots: list[Slot],
        vertical: VerticalExcitons,
        step: float,
        weight: float,
        backend: Backend,
        progress: Progress,
    ) -> None:
        self.step, self.weight, self.vertical, self._backend = step, weight, vertical, backend
        self._lowest = problem.lowest_exciton
        self._damping = problem.damping
        map_in_threads(self._exponentiate, slots, partial(progress, "excitons"))
        free = np.ones(math.prod(window.shape), dtype=bool)
        for block in window.blocks:
            free[block.pairs] = False
        loose = np.flatnonzero(free)[backend.team.part(int(free.sum()))]
        self._shares = [
            Share(products, pairs, self._phase(problem.system.pair_energies(*window.states(pairs))), backend)
            for products, pairs in _divided(list(arrange(slots, backend)), loose, backend)
        ]
        everyone = backend.team.collect(np.concatenate([share.positions for share in self._shares]))
        self._counts, sources = [len(held) for held in everyone], np.empty(len(free) + 1, dtype=np.int64)
        sources[np.concatenate(everyone)] = np.arange(sum(self._counts))
        self._sources = backend.put(sources[:-1])
        self._prepare_pump(problem, len(free))

    def _exponentiate(self, slot: Slot) -> None:
        self._backend.activate()
        scale = self.weight * self.step / HBAR
        propagator = Exponential(slot.radius * scale, self._backend)(slot.stack[slot.place] * scale)
        slot.stack[slot.place] = propagator * complex(self._phase(slot.centre))

    def _levels(self, energies: Floats | float) -> Complexes:
        return self._damping.complex_energies(self._lowest + self.weight * (energies - self._lowest))

    def _phase(self, energies: Floats | float, steps: float = 1.0) -> Complexes:
        return np.exp(-1j * self._levels(energies) * steps * self.step / HBAR)

    def phases(self, steps: float) -> Complexes:
        """What this many steps multiply the `vertical` excitons by."""
        return self._phase(self.vertical.energies, steps)

    def _prepare_pump(self, problem: Problem, size: int) -> None:
        """What the pump adds to the pairs at q = 0 in each step, worked out in the basis of excitons."""
        pump, vertical = problem.pump, self.vertical
        first = math.floor((pump.start - problem.start) / self.step)
        last = math.ceil((min(pump.stop, problem.span[1]) - problem.start) / self.step)
        self.pumped = range(max(first, 0), last)
        starts = {n: problem.start + self.step * n for n in self.pumped}
        starts = {n: start for n, start in starts.items() if pump.is_on(start, start + self.step)}
        self._gain_rows = {n: row for row, n in enumerate(starts)}
        gains = np.zeros((len(starts), 1 + len(vertical.pairs)), dtype=complex)  # the first column stays zero
        for gain, start in zip(gains, starts.values(), strict=True):
            response = pump.response(self._levels(vertical.energies), start, start + self.step)
            gain[1:] = (response * vertical.dipoles).sum(axis=-1) / pump.amplitude
        gains[:, 1:] = vertical.to_pairs(gains[:, 1:])
        columns = np.zeros(size, dtype=np.int64)
        columns[vertical.pairs] = 1 + np.arange(len(vertical.pairs))
        self._gains, self._gain_columns = self._backend.put(gains), self._backend.put(columns)

    def __call__(self, pairs: Array, number: int | None) -> Array:
        """P after step `number`, or after a step without the pump. It may have a leading axis for a batch."""
        backend, xp = self._backend, self._backend.xp
        flat = xp.reshape(pairs, (-1, self._sources.shape[0]))
        parts = backend.threads.map(lambda share: share(flat), self._shares)
        propagated = xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]
        result = backend.gather(backend.join(propagated.mT, self._counts).mT, self._sources)
        if number in self._gain_rows:
            result += xp.take(self._gains[self._gain_rows[number], :], self._gain_columns)
        return xp.reshape(result, pairs.shape)
