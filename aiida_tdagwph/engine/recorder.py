"""The observables of a weak pump, from P = ρ_cv.

electrons = diag(P P†),    holes = diag(P† P)
"""

import numpy as np

from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.window import Window


class Recorder:
    """Fills `dynamics` from P, which is in units of the pump's amplitude."""

    def __init__(self, problem: Problem, window: Window, dynamics: Dynamics, backend: Backend) -> None:
        self._problem, self._window, self._dynamics, self._backend = problem, window, dynamics, backend
        vertical = np.flatnonzero(problem.system.momentum(window.electrons[:, None], window.holes) == 0)
        self._vertical = window.states(vertical)
        electrons, holes = problem.tracked.T
        self._kept = np.isin(electrons, window.electrons) & np.isin(holes, window.holes)
        rows, columns = np.searchsorted(window.electrons, electrons), np.searchsorted(window.holes, holes)
        self._elements = backend.put(np.concatenate([vertical, (rows * window.shape[1] + columns)[self._kept]]))

    def record(self, trajectory: int, output: int, before: Array, after: Array) -> None:
        """Record the mean over both sides of the phonon kick at an output time.

        That is of second order in the step like the state halfway through the kick, and needs no half kick.
        """
        backend, xp, dynamics, window = self._backend, self._backend.xp, self._dynamics, self._window
        amplitude = self._problem.pump.amplitude
        weights = xp.abs(before) ** 2 + xp.abs(after) ** 2
        for occupations, states, axis in ((dynamics.electrons, window.electrons, 1), (dynamics.holes, window.holes, 0)):
            k, band = np.divmod(states, occupations.shape[-1])
            summed = backend.get(xp.sum(weights, axis=axis)).astype(float)
            occupations[trajectory, output, k, band] = summed * amplitude**2 / 2
        both = xp.take(xp.reshape(before, (-1,)), self._elements) + xp.take(xp.reshape(after, (-1,)), self._elements)
        vertical, tracked = np.split(backend.get(both).astype(complex) * amplitude / 2, [len(self._vertical[0])])
        dynamics.polarization[trajectory, output] = self._problem.system.polarization(*self._vertical, vertical)
        dynamics.coherences[trajectory, output, self._kept] = tracked
