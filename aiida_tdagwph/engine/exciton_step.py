"""The static half of a weak-pump step, solved exactly: bands, kernel, damping and the pump.

iħ dP/dt = (ε_c − ε_v + K − iħ/2T1) P + E(t)·r
"""

from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exciton_blocks import Slot, padded
from aiida_tdagwph.engine.exponential import unitary
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.threads import map_in_threads
from aiida_tdagwph.engine.vertical import vertical_excitons
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.units import HBAR


class ExcitonStep:
    """Carries P over one step. P is in units of the pump's amplitude, which keeps it far from underflow.

    The propagators take the place of the Hamiltonians in `slots`, since there may be no memory for both.
    """

    def __init__(
        self, problem: Problem, window: Window, slots: list[Slot], step: float, backend: Backend, progress: Progress
    ) -> None:
        self.step, self._backend = step, backend
        self.vertical = vertical_excitons(problem.system, window)
        self._damping = -0.5j * HBAR / problem.lifetime
        map_in_threads(self._exponentiate, slots, partial(progress, "excitons"))
        self._propagators = [slot.stack for slot in slots if slot.place[0] == 0]
        free = np.ones(np.prod(window.shape), dtype=bool)
        order = []  # the position in P of each padded row; padding meets zeros, so it may point anywhere
        rows = np.empty(len(free), dtype=np.int64)  # and the way back
        filled = 0
        for block in (slot.block for slot in slots):
            order.append(np.pad(block.pairs, (0, padded(block) - len(block.pairs))))
            rows[block.pairs], free[block.pairs] = filled + np.arange(len(block.pairs)), False
            filled += padded(block)
        loose = np.flatnonzero(free)
        rows[loose] = filled + np.arange(len(loose))
        self._free_phases = backend.put(self._phase(problem.system.pair_energies(*window.states(loose))))
        self._order, self._rows = backend.put(np.concatenate([*order, loose])), backend.put(rows)
        self._prepare_pump(problem, len(free))

    def _exponentiate(self, slot: Slot) -> None:
        scale = self.step / HBAR
        propagator = unitary(slot.stack[slot.place] * scale, slot.radius * scale, self._backend)
        slot.stack[slot.place] = propagator * complex(self._phase(slot.centre))

    def _phase(self, energies: Floats | float, steps: float = 1.0) -> Complexes:
        return np.exp(-1j * (energies + self._damping) * steps * self.step / HBAR)

    def phases(self, steps: float) -> Complexes:
        """What this many steps multiply the `vertical` excitons by."""
        return self._phase(self.vertical.energies, steps)

    def _prepare_pump(self, problem: Problem, size: int) -> None:
        """What the pump adds to the pairs at q = 0 in each step, worked out in the basis of excitons."""
        pump, vertical = problem.pump, self.vertical
        first = int(np.floor((-pump.duration / 2 - problem.start) / self.step))
        last = int(np.ceil((min(pump.duration / 2, problem.span[1]) - problem.start) / self.step))
        self.pumped = range(max(first, 0), last)
        gains = np.zeros((len(self.pumped), 1 + len(vertical.pairs)), dtype=complex)  # the first column stays zero
        for gain, start in zip(gains, problem.start + self.step * np.array(self.pumped), strict=True):
            response = pump.response(vertical.energies + self._damping, start, start + self.step)
            gain[1:] = (response * vertical.dipoles).sum(axis=-1) / pump.amplitude
        gains[:, 1:] = vertical.to_pairs(gains[:, 1:])
        columns = np.zeros(size, dtype=np.int64)
        columns[vertical.pairs] = 1 + np.arange(len(vertical.pairs))
        self._gains, self._gain_columns = self._backend.put(gains), self._backend.put(columns)

    def __call__(self, pairs: Array, number: int | None) -> Array:
        """P (trajectory, electron, hole) after step `number`, or after a step without the pump."""
        backend, xp = self._backend, self._backend.xp
        batch = pairs.shape[0]
        rows = backend.gather(pairs, self._order)
        start = 0
        for stack in self._propagators:
            stop = start + stack.shape[0] * stack.shape[1]
            vectors = xp.permute_dims(xp.reshape(rows[:, start:stop], (batch, -1, stack.shape[1])), (1, 0, 2))
            # Matrix-vector products round alike in every batch, and find the matrix still in the cache.
            moved = (vectors[:, :, None, :] @ stack[:, None, :, :])[:, :, 0, :]
            rows[:, start:stop] = xp.reshape(xp.permute_dims(moved, (1, 0, 2)), (batch, -1))
            start = stop
        if start < rows.shape[1]:
            rows[:, start:] *= self._free_phases
        result = backend.gather(rows, self._rows)
        if number is not None and number in self.pumped:
            result += xp.take(self._gains[number - self.pumped.start, :], self._gain_columns)
        return xp.reshape(result, pairs.shape)
