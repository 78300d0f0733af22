"""The phonons' correlation function, which is all that the excitons know of them.

    D(τ) = (n + 1) exp(−iωτ/ħ) + n exp(iωτ/ħ),    and classically n + ½ for both

A finite memory needs a D that dies out. Each line is therefore a Gaussian of width σ, and emission and absorption
share it as 1 : exp(−Ω/kT) at every Ω. That keeps the populations positive and detailed balance exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from aiida_tdagwph.units import BOLTZMANN, HBAR

WIDTHS = 3.5  # σ × memory/ħ; D has fallen to 0.002 of itself where it is cut


def line_width(memory: float) -> float:
    """σ in eV, for a memory in fs."""
    return WIDTHS * HBAR / memory


@dataclass(frozen=True, eq=False)
class Bath:
    """Every mode is shared between the two nearest of some evenly spaced lines."""

    lines: Floats  # (line,), eV, from zero
    temperature: float  # K
    quantum: bool

    def shares(self, energies: Floats) -> Floats:
        """(..., line): each mode's 2n + 1, shared out."""
        nearness = (1 - np.abs(energies[..., None] - self.lines) / self.lines[1]).clip(0)
        return (nearness * (2 * bose_occupations(energies, self.temperature) + 1)[..., None]).astype(np.float32)

    def correlations(self, times: Floats, memory: float) -> tuple[Complexes, Complexes]:
        """(time, line): the parts of D/(2n + 1) for absorption and for emission."""
        offsets = line_width(memory) * np.linspace(-6, 6, 192)
        weights = np.exp(-0.5 * (offsets / line_width(memory)) ** 2)
        emitted = np.full((len(self.lines), len(offsets)), 0.5)
        if self.quantum:
            emitted = special.expit((self.lines[:, None] + offsets) / (BOLTZMANN * max(self.temperature, 1e-3)))
        waves = np.exp(-1j * np.outer(times, offsets) / HBAR) * weights / weights.sum()
        carriers = np.exp(-1j * np.outer(times, self.lines) / HBAR)
        return (carriers * (waves @ (1 - emitted).T)).conj(), carriers * (waves @ emitted.T)


def phonon_bath(energies: Floats, temperature: float, quantum: bool, memory: float) -> Bath:
    """With lines so close that sharing a mode between two adds only 4% to σ²."""
    spacing = line_width(memory) / 2
    return Bath(spacing * np.arange(int(energies.max() / spacing) + 2), temperature, quantum)
