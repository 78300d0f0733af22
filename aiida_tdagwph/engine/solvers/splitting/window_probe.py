"""The photoemission of a trajectory that moves in a window. Each member of a team sums that of its own states."""

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer
from aiida_tdagwph.engine.observables.probe import Probe
from aiida_tdagwph.engine.solvers.splitting.stage import Stage


class WindowSpectrometer(Spectrometer):
    """It is handed the rows `own` of each manifold's kept states."""

    def __init__(self, stage: Stage, probe: Probe, columns: int, bandwidth: Bandwidth, unit: float = 1.0) -> None:
        self._stage, self._probe, system = stage, probe, stage.problem.system
        self.own = {manifold: stage.backend.team.part(len(stage.window.kept(manifold))) for manifold in MANIFOLDS}
        k = {name: stage.window.kept(name)[own] // system.levels(name).shape[1] for name, own in self.own.items()}
        clock, output = (stage.problem.start, stage.step), (stage.dynamics, stage.trajectory)
        super().__init__(probe, Orbitals(k, columns, bandwidth, unit), clock, output, stage.backend)

    def finish(self) -> None:
        """Sum over the team, and add the valence states outside the window, which stay full and feel no phonons."""
        super().finish()
        stage, valence = self._stage, self._stage.problem.system.valence
        outside = ~np.isin(np.arange(valence.size), stage.window.holes).reshape(valence.shape)
        for name, detector in self._probe.detectors.items():
            spectra = stage.dynamics.spectra[name][stage.trajectory]
            spectra[:] = stage.backend.team.total(spectra)
            if detector.manifold == "valence":
                lines = self._probe.pulse.line(detector.energies - valence[..., None]) * outside[..., None]
                spectra += detector.regions @ lines.sum(axis=1)
