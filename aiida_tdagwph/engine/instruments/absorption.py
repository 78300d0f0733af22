"""Linear response: the polarisation after an impulse of the field, and its spectrum.

    C(t) = Σ (ê·r)* P(t),    P(0) = ê·r,    S(E) = (πħ)⁻¹ Re ∫_0^∞ C(t) exp(iEt/ħ − (σt/ħ)²/2) dt

For clamped nuclei S is Σ |ê·d|² δ(E − exciton) over the excitons' dipoles d, with δ a Gaussian of width σ.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import voigt_profile

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.errors import warn
from aiida_tdagwph.units import FWHM_PER_SIGMA, HBAR

REACH = 4.5  # C is followed until the Gaussian in time has fallen by exp(−REACH²/2)
WINDOW_ERROR = 0.1  # of the strongest line so far; a window that changes the clamped spectrum more is reported


@dataclass(frozen=True, eq=False)
class Absorption:
    """Where the spectrum is wanted, and how sharp."""

    energies: Floats  # (energy,), eV, evenly spaced
    fwhm: float  # eV
    decay: float  # eV: ħ/2T1, the half width of the Lorentzian that damping adds
    polarization: Complexes  # ê
    excitons: tuple[Floats, Complexes]  # of the clamped crystal with all its states: energies and dipoles
    limiting_key: str = "window_ev"  # of [solver], which sets how far up it keeps the excitons

    @property
    def sigma(self) -> float:
        """eV."""
        return self.fwhm / FWHM_PER_SIGMA

    @property
    def duration(self) -> float:
        """fs: for how long C is needed."""
        return REACH * HBAR / self.sigma

    def times(self, step: float) -> Floats:
        """fs: when C is needed."""
        return step * np.arange(math.ceil(self.duration / step) + 1)

    def longest_step(self, lowest: float, highest: float) -> float:
        """fs: with a longer step, excitons between these energies could show up where they are not."""
        distance = max(highest - self.energies[0], self.energies[-1] - lowest)
        return float(2 * math.pi * HBAR / (distance + 6 * self.sigma + 100 * self.decay))

    def strength(self, response: Complexes, step: float) -> Floats:
        """S: (energy,), Å²/eV, from C at `times(step)`."""
        times = self.times(step)
        weighted = response * np.exp(-0.5 * (self.sigma * times / HBAR) ** 2) * np.where(times == 0, 0.5, 1.0)
        from scipy.signal import zoom_fft  # it is slow to load

        ends = -self.energies[[0, -1]] * step / HBAR
        spacing = (ends[1] - ends[0]) / max(len(self.energies) - 1, 1)
        sums = zoom_fft(weighted, [ends[0], ends[1] + spacing], len(self.energies), fs=2 * math.pi)
        return sums.real * step / (math.pi * HBAR)

    def lines(self, levels: Floats, dipoles: Complexes) -> Floats:
        """S of excitons that feel no phonons."""
        strengths = np.abs(dipoles @ self.polarization) ** 2
        return np.array(
            [strengths @ voigt_profile(energy - levels, self.sigma, self.decay) for energy in self.energies]
        )

    def check_window(self, levels: Floats, dipoles: Complexes) -> None:
        """Warn from which energy on a window's excitons no longer absorb like the whole crystal's."""
        whole = self.lines(*self.excitons)
        strongest = np.maximum(np.maximum.accumulate(whole), whole.max() / 3)
        wrong = np.abs(self.lines(levels, dipoles) - whole) > WINDOW_ERROR * strongest + 1e-9
        if wrong.any():
            warn(
                f"[absorption] is not converged from {self.energies[wrong.argmax()]:.2f} eV on, where the states "
                f"that are left out change it by more than {WINDOW_ERROR:.0%}; raise [solver] {self.limiting_key}, "
                "or lower energy_max_ev"
            )
