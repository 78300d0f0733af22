"""The pump.

E(t) = E0 cos²(πt/T) Re(ê exp(−iΩt/ħ))    for |t| < T/2
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.formats.settings import NAMED_POLARIZATIONS, PumpTable
from aiida_tdagwph.units import HBAR


def unit_polarization(table: PumpTable) -> Complexes:
    """ê: (3,)."""
    given = table.polarization
    vector = np.array(NAMED_POLARIZATIONS[given] if isinstance(given, str) else given, dtype=complex)
    return vector / np.linalg.norm(vector)


@dataclass(frozen=True, eq=False)
class Pump:
    """One pulse, centred on t = 0."""

    photon_energy: float  # Ω, eV
    duration: float  # T, fs
    amplitude: float  # E0, V/Å
    polarization: Complexes  # ê, (3,), of unit length

    @classmethod
    def from_table(cls, table: PumpTable, photon_energy: float) -> "Pump":
        """The pump of a run file, once its photon energy is settled."""
        return cls(photon_energy, table.duration_fs, table.field_v_per_angstrom, unit_polarization(table))

    def field(self, times: ArrayLike) -> Floats:
        """E(t): (..., 3), V/Å."""
        t = np.asarray(times)[..., None]
        envelope = np.where(np.abs(t) < self.duration / 2, np.cos(np.pi * t / self.duration) ** 2, 0.0)
        return self.amplitude * envelope * (self.polarization * np.exp(-1j * self.photon_energy * t / HBAR)).real

    def response(self, levels: Complexes, start: float, stop: float) -> Complexes:
        """(1/iħ) ∫ exp(−i level (stop − s)/ħ) E(s) ds from `start` to `stop`: (level, 3), 1/Å.

        E is a sum of six exponentials, three of them counter-rotating, so the integral is exact for any step.
        """
        begin, end = np.clip([start, stop], -self.duration / 2, self.duration / 2)
        beat = 2 * np.pi * HBAR / self.duration
        total = np.zeros((len(levels), 3), dtype=complex)
        if end <= begin:
            return total
        for sign, vector in ((1, self.polarization), (-1, self.polarization.conj())):
            for sideband, weight in ((-beat, 1 / 8), (0.0, 1 / 4), (beat, 1 / 8)):
                photon = sign * self.photon_energy + sideband
                detuning = 1j * (levels - photon) * (end - begin) / HBAR
                safe = np.where(detuning == 0, 1.0, detuning)
                mean = np.where(detuning == 0, 1.0, -np.expm1(-safe) / safe)
                phase = np.exp(-1j * (levels * (stop - end) + photon * end) / HBAR)
                total += weight * np.outer(phase * mean, vector)
        return total * self.amplitude * (end - begin) / (1j * HBAR)
