"""The blocks' propagators times the pairs of all their images, in few and large calls."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.excitons.orbits import Image
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.static.stacks import Slot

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
