"""The static half of a weak-pump step, solved exactly: bands, kernel, damping and the pump.

iħ dP/dt = (ε_c − ε_v + K − iħ/2T1) P + E(t)·r
"""

from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Mask, adjoint
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exciton_blocks import Slot, padded
from aiida_tdagwph.engine.exponential import unitary
from aiida_tdagwph.engine.folding import folded_hamiltonian
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.threads import map_in_threads
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.units import HBAR


class ExcitonStep:
    """Carries P over one step. P is in units of the pump's amplitude, which keeps it far from underflow.

    The propagators take the place of the Hamiltonians in `slots`, since there may be no memory for both.
    """

    def __init__(
        self, problem: Problem, window: Window, slots: list[Slot], step: float, backend: Backend, progress: Progress
    ) -> None:
        self._problem, self._window, self._step, self._backend = problem, window, step, backend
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
        self._prepare_pump(free)

    def _exponentiate(self, slot: Slot) -> None:
        scale = self._step / HBAR
        propagator = unitary(slot.stack[slot.place] * scale, slot.radius * scale, self._backend)
        slot.stack[slot.place] = propagator * complex(self._phase(slot.centre))

    def _phase(self, energies: Floats | float) -> Complexes:
        return np.exp(-1j * (energies + self._damping) * self._step / HBAR)

    def _prepare_pump(self, free: Mask) -> None:
        """What the pump adds to the pairs at q = 0 in each step, worked out in the basis of excitons."""
        problem, window, system = self._problem, self._window, self._problem.system
        first = int(np.floor((-problem.pump.duration / 2 - problem.start) / self._step))
        last = int(np.ceil((min(problem.pump.duration / 2, problem.times[-1]) - problem.start) / self._step))
        self.pumped = range(max(first, 0), last)
        starts = problem.start + self._step * np.array(self.pumped)

        def driven(energies: Floats, dipoles: Complexes) -> Complexes:
            gains = [problem.pump.response(energies + self._damping, t, t + self._step) for t in starts]
            return (np.reshape(gains, (len(starts), *dipoles.shape)) * dipoles).sum(axis=-1)

        vertical = system.momentum(window.electrons[:, None], window.holes).ravel() == 0
        pairs = [np.flatnonzero(vertical & free)]
        loose = window.states(pairs[0])
        gains = [driven(system.pair_energies(*loose), system.pair_dipoles(*loose))]
        for block in (block for block in window.blocks if block.q == 0):
            energies, vectors = np.linalg.eigh(folded_hamiltonian(system, window, block))
            dipoles = adjoint(vectors) @ system.pair_dipoles(*window.states(block.pairs))
            pairs.append(block.pairs)
            gains.append(driven(energies, dipoles) @ vectors.T)
        columns = np.full(len(free), -1)
        columns[np.concatenate(pairs)] = np.arange(vertical.sum())
        zero = np.zeros((len(starts), 1))
        self._gains = self._backend.put(np.concatenate([zero, *gains], axis=1) / problem.pump.amplitude)
        self._gain_columns = self._backend.put(columns + 1)

    def __call__(self, pairs: Array, number: int) -> Array:
        """P (trajectory, electron, hole) after step `number`."""
        backend, xp = self._backend, self._backend.xp
        batch = pairs.shape[0]
        rows = backend.gather(pairs, self._order)
        start = 0
        for stack in self._propagators:
            stop = start + stack.shape[0] * stack.shape[1]
            vectors = xp.permute_dims(xp.reshape(rows[:, start:stop], (batch, -1, stack.shape[1])), (1, 0, 2))
            # For a few trajectories, matrix-vector products beat a matrix product, which first repacks its input.
            moved = vectors @ stack if batch > 3 else (vectors[:, :, None, :] @ stack[:, None, :, :])[:, :, 0, :]
            rows[:, start:stop] = xp.reshape(xp.permute_dims(moved, (1, 0, 2)), (batch, -1))
            start = stop
        if start < rows.shape[1]:
            rows[:, start:] *= self._free_phases
        result = backend.gather(rows, self._rows)
        if number in self.pumped:
            result += xp.take(self._gains[number - self.pumped.start, :], self._gain_columns)
        return xp.reshape(result, pairs.shape)
