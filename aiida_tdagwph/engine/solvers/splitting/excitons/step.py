"""The static half of a step, solved exactly: bands, kernel, damping and the pump.

iħ dP/dt = (ε_c − ε_v + K − iħ/T2) P + E(t)·r
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.runtime.threads import map_in_threads
from aiida_tdagwph.engine.solvers.splitting.excitons.blocks import Slot, stack_key
from aiida_tdagwph.engine.solvers.splitting.excitons.vertical import VerticalExcitons
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential
from aiida_tdagwph.engine.solvers.splitting.window import Window
from aiida_tdagwph.units import HBAR


@dataclass(frozen=True, eq=False)
class _Product:
    """Propagators on their direct images, as columns, or on their time-reversed ones, as rows.

    Neither needs a transposed stack, which CuPy would copy.
    """

    stack: Array
    columns: bool
    shape: tuple[int, ...]  # (orbit, row, image) for columns, (orbit, image, row) for rows
    start: int  # of its numbers among those of all products

    def __call__(self, numbers: Array, xp: Any) -> Array:
        vectors = xp.reshape(numbers[:, self.start : self.start + math.prod(self.shape)], (-1, *self.shape))
        return xp.reshape(self.stack @ vectors if self.columns else vectors @ self.stack, (numbers.shape[0], -1))


def _arrange(slots: list[Slot]) -> tuple[list[_Product], Integers, Complexes]:
    """The products, and for each of their numbers its position in P and its phase. Padding has −1 and 0."""
    products, positions, phases = [], [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=complex)]
    for _, group in groupby(slots, key=lambda slot: stack_key(slot.orbit)):
        same = list(group)
        for images, columns in ([s.orbit.direct for s in same], True), ([s.orbit.reversed for s in same], False):
            if count := max(map(len, images)):
                # BLAS takes columns four at a time, and 8 run faster than 6.
                shape = len(images), count + -count % 4 * (columns and count > 2), same[0].stack.shape[1]
                where, turn = np.full(shape, -1), np.zeros(shape, dtype=complex)
                for orbit, members in enumerate(images):
                    for number, image in enumerate(members):
                        where[orbit, number, : len(image.pairs)] = image.pairs
                        turn[orbit, number, : len(image.pairs)] = image.phases
                where, turn = (where.swapaxes(1, 2), turn.swapaxes(1, 2)) if columns else (where, turn)
                products.append(_Product(same[0].stack, columns, where.shape, sum(map(len, positions))))
                positions.append(where.ravel())
                phases.append(turn.ravel())
    return products, np.concatenate(positions), np.concatenate(phases)


class ExcitonStep:
    """Carries P over one step. P is in units of the pump's amplitude, which keeps it far from underflow.

    The propagators take the place of the Hamiltonians in `slots`, since there may be no memory for both.
    Each member of a team applies its own, and all get the whole P. `weight` is the Z of `folding`.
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
        self._products, positions, phases = _arrange(slots)
        free = np.ones(math.prod(window.shape), dtype=bool)
        for block in window.blocks:
            free[block.pairs] = False
        loose = np.flatnonzero(free)[backend.team.part(int(free.sum()))]
        positions, self._bound = np.concatenate([positions, loose]), len(positions)
        free_phases = self._phase(problem.system.pair_energies(*window.states(loose)))
        self._positions = backend.put(positions.clip(0))
        self._into = backend.put(np.concatenate([phases.conj(), np.ones(len(loose))]))
        self._back = backend.put(np.concatenate([phases, free_phases]))
        everyone = backend.team.collect(positions)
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
        numbers = backend.gather(xp.reshape(pairs, (-1, self._sources.shape[0])), self._positions)
        numbers *= self._into
        parts = backend.threads.map(lambda product: product(numbers, xp), self._products)
        parts += [numbers[:, self._bound :]] * (self._bound < numbers.shape[1] or not parts)
        propagated = xp.concat(parts, axis=1)
        propagated *= self._back
        result = backend.gather(backend.join(propagated.mT, self._counts).mT, self._sources)
        if number in self._gain_rows:
            result += xp.take(self._gains[self._gain_rows[number], :], self._gain_columns)
        return xp.reshape(result, pairs.shape)
