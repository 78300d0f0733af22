"""The photoemission of a trajectory that moves in a window. Each member of a team sums that of its own states."""

import math

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory


class WindowSpectrometer(Spectrometer):
    """It is handed the rows `rank_rows` of each manifold's kept states."""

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
            spectra, starts = (
                trajectory.dynamics.spectra[name][trajectory.index],
                detector.delays - self._probe.pulse.reach,
            )
            ours = (self._since < starts) & (starts <= until)
            spectra[ours], spectra[starts > until] = trajectory.backend.team.total(spectra[ours]), 0
            if detector.manifold == "valence":
                lines = self._probe.pulse.line(detector.energies - valence[..., None]) * outside[..., None]
                spectra[ours] += detector.regions @ lines.sum(axis=1)
