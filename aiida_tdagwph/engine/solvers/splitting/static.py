"""The static half of a step, solved exactly: bands, kernel, damping and the pump.

iħ dP/dt = (ε_c − ε_v + K − iħ/T2) P + E(t)·r
"""

import math
from functools import partial
from itertools import groupby

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential
from aiida_tdagwph.engine.solvers.splitting.propagators import BlockPropagators
from aiida_tdagwph.engine.solvers.splitting.stacks import Slot, batch_size
from aiida_tdagwph.units import HBAR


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
        batches = groupby(slots, key=lambda slot: (id(slot.stack), slot.number // batch_size(slot.stack, backend)))
        backend.map(self._exponentiate, [list(batch) for _, batch in batches], partial(progress, "excitons"))
        free = np.ones(math.prod(window.shape), dtype=bool)
        for block in window.blocks:
            free[block.pairs] = False
        loose = np.flatnonzero(free)[backend.team.part(int(free.sum()))]
        phases = self._phase(problem.system.pair_energies(*window.states(loose)))
        self._propagators, self._size = BlockPropagators(slots, loose, phases, len(free), backend), len(free)
        self._prepare_pump(problem, len(free))

    def _exponentiate(self, slots: list[Slot]) -> None:
        """They are neighbours in one stack. Its padding no longer stays zero, but meets no pair."""
        backend, scale = self._backend, self.weight * self.step / HBAR
        stack, place = slots[0].stack, slice(slots[0].number, slots[-1].number + 1)
        propagators = Exponential(max(slot.radius for slot in slots) * scale, backend)(stack[place, ...] * scale)
        stack[place, ...] = propagators * backend.put(
            self._phase(np.array([slot.centre for slot in slots]))[:, None, None]
        )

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
        xp = self._backend.xp
        result = self._propagators(xp.reshape(pairs, (-1, self._size)))
        if number in self._gain_rows:
            result += xp.take(self._gains[self._gain_rows[number], :], self._gain_columns)
        return xp.reshape(result, pairs.shape)
