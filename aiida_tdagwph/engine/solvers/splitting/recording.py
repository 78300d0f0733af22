"""What a trajectory in a window records: the observables at the output times, and the photoemission."""

import math

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.excitons.window import Window, rim_share
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.checks import divergence
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory

ONSET = 100.0  # fs


class Recorder:
    """One copy to the host for each output. P is in units of the pump's amplitude, occupations of its square."""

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


class WindowSpectrometer(Spectrometer):
    """Each member of a team is handed its `rank_rows` of each manifold's kept states, and sums their spectra."""

    def __init__(
        self,
        trajectory: Trajectory,
        probe: Probe,
        columns: int,
        bandwidth: Bandwidth,
        unit: float = 1.0,
        since: float = -math.inf,
    ) -> None:
        self._trajectory, self._probe, system = trajectory, probe, trajectory.problem.system
        self.rank_rows = {
            manifold: trajectory.backend.team.part(len(trajectory.window.kept(manifold))) for manifold in MANIFOLDS
        }
        k = {
            name: trajectory.window.kept(name)[rows] // system.levels(name).shape[1]
            for name, rows in self.rank_rows.items()
        }
        clock, output = (trajectory.problem.start, trajectory.step), (trajectory.dynamics, trajectory.index)
        super().__init__(probe, Orbitals(k, columns, bandwidth, unit), clock, output, trajectory.backend, since)
        self._since = since

    def finish(self) -> None:
        super().finish()
        self.close(math.inf)

    def close(self, until: float) -> None:
        """Complete the delays whose pulse has begun by then, and forget the later ones.

        That sums over the team, and adds the valence states outside the window, which stay full and feel no phonons.
        """
        trajectory, valence = self._trajectory, self._trajectory.problem.system.valence
        outside = ~np.isin(np.arange(valence.size), trajectory.window.holes).reshape(valence.shape)
        for name, detector in self._probe.detectors.items():
            spectra = trajectory.dynamics.spectra[name][trajectory.index]
            starts = detector.delays - self._probe.pulse.reach
            ours = (self._since < starts) & (starts <= until)
            spectra[ours], spectra[starts > until] = trajectory.backend.team.total(spectra[ours]), 0
            if detector.manifold == "valence":
                lines = self._probe.pulse.line(detector.energies - valence[..., None]) * outside[..., None]
                spectra[ours] += detector.regions @ lines.sum(axis=1)
