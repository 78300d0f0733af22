"""The coefficients of the Fan-Migdal self-energy, for excitons or for holes:

    Σ_aa′(τ) = −(i/ħ) Σ_bb′ K_aa′,bb′(τ) U_bb′(τ),    K_aa′,bb′(τ) = Σ_ν Re[G_ν*(b, a) G_ν(b′, a′)] D_qν(τ)

Σ, U and C are diagonal in the states, but for the doublets that exchange joins. K takes populations to populations,
and the coherence within a doublet to that within another.

All that the excitons know of the phonons is their correlation function,

    D(τ) = (n + 1) exp(−iωτ/ħ) + n exp(iωτ/ħ),    and classically n + ½ for both

A finite memory needs a D that dies out. Each line is therefore a Gaussian of width σ, and emission and absorption
share it as 1 : exp(−Ω/kT) at every Ω. That keeps the populations positive and detailed balance exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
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

    def losses(self, width: float) -> Floats:
        """(line,), eV: the mean energy that a hot exciton gives to a line of this σ, each time that it scatters."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(96)
        energies = self.lines[:, None] + width * nodes
        return (energies * np.tanh(energies / (2 * BOLTZMANN * max(self.temperature, 1e-3)))) @ weights / weights.sum()

    def spectra(self, losses: Floats, memory: float) -> tuple[Floats, Floats]:
        """(line, ...), 1/eV: the transforms of `correlations`, at these energies that an exciton loses."""
        width, lines = line_width(memory), self.lines.reshape(-1, *[1] * losses.ndim)
        share = special.expit(losses * self.coldness) / (width * np.sqrt(2 * np.pi))
        absorbed, emitted = (share * np.exp(-0.5 * ((losses + sign * lines) / width) ** 2) for sign in (1, -1))
        return absorbed, emitted

    @property
    def coldness(self) -> float:
        """1/kT in 1/eV, of the equilibrium that it leads to."""
        return self.quantum / (BOLTZMANN * max(self.temperature, 1e-3))

    def correlations(self, times: Floats, memory: float) -> tuple[Complexes, Complexes]:
        """(time, line): the parts of D/(2n + 1) for absorption and for emission."""
        offsets = line_width(memory) * np.linspace(-6, 6, 192)
        weights = np.exp(-0.5 * (offsets / line_width(memory)) ** 2)
        emitted = special.expit((self.lines[:, None] + offsets) * self.coldness)
        waves = np.exp(-1j * np.outer(times, offsets) / HBAR) * weights / weights.sum()
        carriers = np.exp(-1j * np.outer(times, self.lines) / HBAR)
        return (carriers * (waves @ (1 - emitted).T)).conj(), carriers * (waves @ emitted.T)


def phonon_bath(energies: Floats, temperature: float, quantum: bool, memory: float) -> Bath:
    """With lines so close that sharing a mode between two adds only 4% to σ²."""
    spacing = line_width(memory) / 2
    return Bath(spacing * np.arange(int(energies.max() / spacing) + 2), temperature, quantum)


@dataclass(frozen=True, eq=False)
class FanMigdal:
    """The first `low` elements have their own K with all. Those of the doorways share one among themselves."""

    elements: MatrixElements
    hamiltonian: Floats  # (element,), eV
    weights: Floats  # (element,): how many of the crystal's it stands for
    absorption: Floats  # (line, low element, element), eV²: G* G (2n + 1) from the first to the second
    emission: Floats  # likewise; for a real potential it is the same array
    among_doorways: Floats  # (line,), eV²: likewise, between any two doorways
    bath: Bath
    radiative: Floats | float = 0.0  # (element,), eV: ħ times the rate at which a population is lost to light

    @property
    def low(self) -> int:
        return self.absorption.shape[1]

    @property
    def energies(self) -> Floats:
        """(state,), eV."""
        return self.hamiltonian[self.elements.diagonal]

    @cached_property
    def variances(self) -> Floats:
        """(low element, element), eV²: K(0), summed over all that each column stands for."""
        return (self.absorption.sum(axis=0) + self.emission.sum(axis=0)) / 2 * self.weights
