"""Where and when the luminescence is wanted."""

from dataclasses import dataclass

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.observables.probe import ProbePulse


@dataclass(frozen=True, eq=False)
class Luminescence:
    """A spectrometer behind a Gaussian gate, which sets its resolution in time and in energy as a probe's does."""

    pulse: ProbePulse
    delays: Floats  # (delay,), fs
    energies: Floats  # (energy,), eV

    @property
    def span(self) -> tuple[float, float]:
        """fs: the first and the last time that the gate reaches."""
        return float(self.delays[0] - self.pulse.reach), float(self.delays[-1] + self.pulse.reach)
