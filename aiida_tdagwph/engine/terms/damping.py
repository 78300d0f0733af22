"""Damping, which is added to Eq. (8). The paper names a time τ_deph in its text, and gives no equation for it.

    dρ_cc/dt = … − ρ_cc/T1,    d(1 − ρ_vv)/dt = … − (1 − ρ_vv)/T1,    dρ_cv/dt = … − ρ_cv/T2

Unless T2 is below 2 T1, this is the same as giving each pair the energy E − iħ/T2.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Mask
from aiida_tdagwph.units import HBAR


@dataclass(frozen=True)
class Damping:
    """By default there is none."""

    lifetime: float = math.inf  # T1, fs
    dephasing: float = math.inf  # T2, fs; at most 2 T1

    @property
    def present(self) -> bool:
        return math.isfinite(self.dephasing)

    @property
    def half_width(self) -> float:
        """ħ/T2, eV: that of the Lorentzian which it makes of an exciton's line."""
        return HBAR / self.dephasing

    @property
    def pure_dephasing_rate(self) -> float:
        """1/T2 − 1/2T1, in 1/fs."""
        return 1 / self.dephasing - 0.5 / self.lifetime

    @property
    def shortest_time(self) -> float:
        """fs."""
        return min(self.lifetime, self.dephasing)

    def complex_energies(self, energies: Floats | float) -> Complexes:
        """E − iħ/T2, eV, for pairs or excitons."""
        return np.asarray(energies - 1j * self.half_width)

    def population_decay(self, time: Floats | float) -> Floats:
        """What is left of the electrons and the holes after `time` fs."""
        return np.exp(-time / self.lifetime)

    def coherence_decay(self, time: Floats | float) -> Floats:
        """What is left of ρ_cv after `time` fs."""
        return np.exp(-time / self.dephasing)

    def rates(self, occupied: Mask) -> Floats:
        """(state, state), 1/fs: for each element of ρ − ρ(start), given which states begin `occupied`."""
        return 1 / np.where(occupied[:, None] == occupied, self.lifetime, self.dephasing)
