"""The photoemission of a trajectory that moves in a window. Each member of a team sums that of its own states."""

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer
from aiida_tdagwph.engine.observables.probe import Probe
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory


class WindowSpectrometer(Spectrometer):
    """It is handed the rows `rank_rows` of each manifold's kept states."""

    def __init__(
        self, trajectory: Trajectory, probe: Probe, columns: int, bandwidth: Bandwidth, unit: float = 1.0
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
        super().__init__(probe, Orbitals(k, columns, bandwidth, unit), clock, output, trajectory.backend)

    def finish(self) -> None:
        """Sum over the team, and add the valence states outside the window, which stay full and feel no phonons."""
        super().finish()
        trajectory, valence = self._trajectory, self._trajectory.problem.system.valence
        outside = ~np.isin(np.arange(valence.size), trajectory.window.holes).reshape(valence.shape)
        for name, detector in self._probe.detectors.items():
            spectra = trajectory.dynamics.spectra[name][trajectory.index]
            spectra[:] = trajectory.backend.team.total(spectra)
            if detector.manifold == "valence":
                lines = self._probe.pulse.line(detector.energies - valence[..., None]) * outside[..., None]
                spectra += detector.regions @ lines.sum(axis=1)
