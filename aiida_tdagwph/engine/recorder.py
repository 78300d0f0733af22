"""The observables of a weak pump, from P = ρ_cv.

electrons = diag(P P†),    holes = diag(P† P)
"""

import numpy as np

from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.window import Window


class Recorder:
    """Fills `dynamics` from P, which is in units of the pump's amplitude."""

    def __init__(self, problem: Problem, window: Window, backend: Backend) -> None:
        self.dynamics = Dynamics.zeros(problem)
        self._problem, self._window, self._backend = problem, window, backend
        vertical = np.flatnonzero(problem.system.momentum(window.electrons[:, None], window.holes) == 0)
        self._vertical = window.states(vertical)
        electrons, holes = problem.tracked.T
        self._kept = np.isin(electrons, window.electrons) & np.isin(holes, window.holes)
        rows, columns = np.searchsorted(window.electrons, electrons), np.searchsorted(window.holes, holes)
        self._elements = backend.put(np.concatenate([vertical, (rows * window.shape[1] + columns)[self._kept]]))

    def record(self, trajectories: slice, output: int, before: Array, after: Array) -> None:
        """Record the mean over both sides of the phonon kick at an output time.

        That is of second order in the step like the state halfway through the kick, and needs no half kick.
        """
        backend, xp, dynamics, window = self._backend, self._backend.xp, self.dynamics, self._window
        amplitude = self._problem.pump.amplitude
        weights = xp.abs(before) ** 2 + xp.abs(after) ** 2
        for occupations, states, axis in ((dynamics.electrons, window.electrons, 2), (dynamics.holes, window.holes, 1)):
            k, band = np.divmod(states, occupations.shape[-1])
            summed = backend.get(xp.sum(weights, axis=axis)).astype(float)
            occupations[trajectories, output, k, band] = summed * amplitude**2 / 2
        both = backend.gather(before, self._elements) + backend.gather(after, self._elements)
        vertical, tracked = np.split(backend.get(both).astype(complex) * amplitude / 2, [len(self._vertical[0])], 1)
        dynamics.polarization[trajectories, output] = self._problem.system.polarization(*self._vertical, vertical)
        dynamics.coherences[trajectories, output, self._kept] = tracked
