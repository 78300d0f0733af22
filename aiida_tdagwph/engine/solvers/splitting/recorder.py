"""The observables at an output time, which reach the host in one copy."""

import numpy as np

from aiida_tdagwph.crystal.excitons.window import Window, rim_share
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.checks import divergence

ONSET = 100.0  # fs


class Recorder:
    """Fills one trajectory of `dynamics`. P is in units of the pump's amplitude, and occupations of its square."""

    def __init__(self, problem: Problem, window: Window, dynamics: Dynamics, trajectory: int, backend: Backend) -> None:
        self._problem, self._window, self._dynamics, self._backend = problem, window, dynamics, backend
        self._trajectory, self._vertical = trajectory, window.states(window.vertical)
        # The few carriers at the onset of a field are virtual pairs, and those reach to any rim.
        self.settled = min(problem.pump.start + ONSET, *(part.span[1] for part in problem.pump.parts))
        tracked = window.positions(*problem.tracked.T)
        self._kept = tracked >= 0
        self._elements = backend.put(np.concatenate([window.vertical, tracked[self._kept]]))

    def record(self, output: int, sides: list[tuple[Array, Array, Array]]) -> None:
        """Record the mean of electrons, P and holes over both `sides` of the phonon kick at an output time.

        That is of second order in the step like the state halfway through the kick, and needs no half kick.
        """
        backend, xp, dynamics, window = self._backend, self._backend.xp, self._dynamics, self._window
        at, amplitude, time = (self._trajectory, output), self._problem.pump.amplitude, self._problem.times[output]
        rows = []
        for electrons, pairs, holes in sides:
            occupations = (xp.astype(xp.reshape(carriers, (-1,)), pairs.dtype) for carriers in (electrons, holes))
            rows.append(xp.concat([*occupations, backend.pick(pairs, self._elements)]))
        values = backend.get(xp.stack(rows)).astype(complex).mean(axis=0) * amplitude
        if not np.isfinite(values).all():
            raise divergence(time)
        ends = np.cumsum([len(window.electrons), len(window.holes), len(window.vertical)])
        electrons, holes, vertical, tracked = np.split(values, ends)
        dynamics.electrons[at].flat[window.electrons] = electrons.real * amplitude
        dynamics.holes[at].flat[window.holes] = holes.real * amplitude
        dynamics.polarization[at] = self._problem.system.polarization(*self._vertical, vertical)
        dynamics.coherences[at][self._kept] = tracked
        if time > self.settled:
            share = rim_share(self._problem.system, window.width, dynamics.electrons[at], dynamics.holes[at])
            dynamics.rim_share[self._trajectory] = max(dynamics.rim_share[self._trajectory], share)
