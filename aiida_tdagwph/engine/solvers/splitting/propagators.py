"""The blocks' propagators, applied to the pairs of all their images in few and large calls."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, Literal

import numpy as np

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.excitons.images import Image
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.stacks import Slot
from aiida_tdagwph.threads import LEAST_WORK, thread_count

CACHE = 6e5  # bytes of propagators that a core still holds when their time-reversed images come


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


class CompiledShare:
    """Its twin, which reads each propagator once, and puts every pair straight into its place."""

    def __init__(self, slots: list[Slot], free: Integers, phases: Complexes, loops: Loops) -> None:
        self._loops, self._slots = loops, slots  # which keep the stacks alive at their addresses
        orbits, images, first = [], list[list[Image]](), 0
        for slot in slots:
            matrix, length = slot.stack[slot.number], len(slot.orbit.block.pairs)
            for transposed, members in enumerate((slot.orbit.direct, slot.orbit.reversed)):
                orbits.append((matrix.ctypes.data, len(matrix), length, len(members), transposed, first))
                images, first = images + [members] * bool(members), first + length * len(members)
        self.positions = np.concatenate([*(np.ravel([one.pairs for one in part], "F") for part in images), free])
        phases = np.concatenate([*(np.ravel([one.phases for one in part], "F") for part in images), phases])
        self._phases, self._free = phases.astype(loops.complex), len(free)
        self._orbits = np.array(orbits, dtype=np.int64).reshape(-1, 6)

    def fill(self, result: Complexes, targets: Integers, pairs: Complexes) -> None:
        """From P as (batch, pair). The pairs of its `positions` go to these `targets` in each row of the `result`."""
        orbits = self._orbits, len(self._orbits), int(self._orbits[:, 1].max(initial=0))
        for into, row in zip(result, pairs, strict=True):
            self._loops(
                "propagate", into, row, *orbits, self.positions, targets, self._phases, len(targets), self._free
            )


def _equal_parts(flops: list[int], backend: Backend) -> list[slice]:
    """For the threads. Small ones also let a thread that was busy with a node take its part late."""
    sums = np.cumsum([0, *flops])
    count = int(np.clip(sums[-1] / LEAST_WORK, 1, 4 * thread_count())) if backend.on_host else 1
    return [slice(*ends) for ends in pairwise(np.searchsorted(sums, np.linspace(0, sums[-1], count + 1)).tolist())]


class BlockPropagators:
    """Each member of a team applies its `slots`, and the `phases` of its `free` pairs. All get the whole P."""

    def __init__(self, slots: list[Slot], free: Integers, phases: Complexes, size: int, backend: Backend) -> None:
        """P has so many elements as the `size` says."""
        self._backend, self._shares, self._compiled = backend, list[Share](), list[CompiledShare]()
        loops = backend.compiled("products", backend.double)
        products = list(arrange(slots, backend)) if loops is None else []
        flops = [8 * len(slot.orbit.direct + slot.orbit.reversed) * slot.stack.shape[1] ** 2 for slot in slots]
        parts = _equal_parts(flops if loops else [product.flops for product in products], backend)
        for part, loose in zip(parts, np.array_split(np.arange(len(free)), len(parts)), strict=True):
            if loops is None:
                self._shares.append(Share(products[part], free[loose], phases[loose], backend))
            else:
                self._compiled.append(CompiledShare(slots[part], free[loose], phases[loose], loops))
        positions = [share.positions for share in self._shares or self._compiled]
        everyone = backend.team.collect(np.concatenate(positions))
        self._counts, sources = [len(held) for held in everyone], np.empty(size + 1, dtype=np.int64)
        sources[np.concatenate(everyone)] = np.arange(sum(self._counts))
        self._sources = backend.put(sources[:-1])
        self._in_place = bool(self._compiled) and backend.team.size == 1
        ends = pairwise(np.cumsum([0, *map(len, positions)]))
        self._targets = positions if self._in_place or self._shares else [np.arange(*part) for part in ends]

    def __call__(self, pairs: Array) -> Array:
        """(batch, pair), both."""
        backend, xp = self._backend, self._backend.xp
        if self._compiled:
            pairs = np.ascontiguousarray(pairs)
            ours = np.empty((len(pairs), self._counts[backend.team.rank]), dtype=pairs.dtype)
            shares = list(zip(self._compiled, self._targets, strict=True))
            backend.threads.map(lambda share: share[0].fill(ours, share[1], pairs), shares)
        else:
            parts = backend.threads.map(lambda share: share(pairs), self._shares)
            ours = xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]
        return ours if self._in_place else backend.gather(backend.join(ours.mT, self._counts).mT, self._sources)
