"""The probe pulse, and where and when its photoemission is wanted. The same pulse gates the luminescence.

s(t) = (2πσ²)^(−1/4) exp(−t²/4σ²),    so that ∫ s² = 1 and s² has the standard deviation σ
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.units import FWHM_PER_SIGMA, HBAR

REACH = 5.5  # s is zero beyond this many σ, which changes an intensity by at most 2e-4


@dataclass(frozen=True, eq=False)
class Detector:
    """I(E, t) of one manifold, summed over its bands and over the k points of each region."""

    manifold: Manifold
    delays: Floats  # (delay,), fs
    energies: Floats  # (energy,), eV
    regions: Mask  # (region, k)
    mesh: FineMesh | None = None  # on which a solver that can do so also finds the spectra between the grid's points
    points: Floats | None = None  # (region, 3), if each stands for one k; where that is off the grid, the mesh gives it
    summed_on: FineMesh | None = None  # whose points fill the regions' cells, for a solver that can sum over those

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.delays), len(self.regions), len(self.energies)

    def rows(self, k: Integers) -> Integers:
        """The positions of those states, given by their k points, that lie in a region."""
        return np.flatnonzero(self.regions[:, k].any(axis=0))


@dataclass(frozen=True)
class ProbePulse:
    """A Gaussian pulse."""

    fwhm: float  # of s², fs

    @property
    def sigma(self) -> float:
        """fs."""
        return self.fwhm / FWHM_PER_SIGMA

    @property
    def reach(self) -> float:
        """fs: how far the pulse extends on each side of its delay."""
        return REACH * self.sigma

    @property
    def resolution(self) -> float:
        """eV: the standard deviation of a sharp level's line."""
        return HBAR / (2 * self.sigma)

    def envelope(self, offsets: Any, xp: Any = np) -> Any:
        """s, in fs^(−1/2), without the cut at `reach`, for arrays of the library `xp`."""
        return xp.exp(-((offsets / (2 * self.sigma)) ** 2)) / (2 * math.pi * self.sigma**2) ** 0.25

    def line(self, offsets: Floats) -> Floats:
        """1/eV: the intensity of a full, sharp level at these distances from it."""
        return np.exp(-0.5 * (offsets / self.resolution) ** 2) / (math.sqrt(2 * math.pi) * self.resolution)


@dataclass(frozen=True, eq=False)
class Probe:
    """A pulse and one or more detectors, by name."""

    pulse: ProbePulse
    detectors: dict[str, Detector]

    @property
    def on_mesh(self) -> Detector | None:
        """The conduction bands' detector that has a mesh, if there is one."""
        return next((d for d in self.detectors.values() if d.mesh and d.manifold == "conduction"), None)

    @property
    def span(self) -> tuple[float, float]:
        """fs: the first and the last time that the probe reaches."""
        delays = np.concatenate([detector.delays for detector in self.detectors.values()])
        return float(delays.min() - self.pulse.reach), float(delays.max() + self.pulse.reach)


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
