"""The pump: U^ext of Eq. (2), which is the second term of Eq. (8). It is a sum of pulses, or a field from a table.

U^ext[c k, v k] = E(t)·⟨c k|r|v k⟩

A pulse is E(t) = E0 cos²(πs/T) Re(ê exp(−iΩs/ħ + iφ))    for |s| < T/2, with s = t − t0
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.units import HBAR

TAILS = 0.02  # of a tabulated field's energy lies beyond each end of what counts as its spectrum
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = chebpts1(14)  # they interpolate a phase that turns by 2 radians to 1e-14
_FROM_MOMENTS = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1)).T


def dipole_matrices(system: System) -> Complexes:
    """(3, electron, hole), Å: r between all states. Light carries no momentum, so it is diagonal in k."""
    dipoles, vertical = np.zeros((3, system.conduction.size, system.valence.size), dtype=complex), system.pairs(0)
    dipoles[:, *vertical] = system.pair_dipoles(*vertical).T
    return dipoles


@dataclass(frozen=True, eq=False)
class Pulse:
    """One pulse."""

    photon_energy: float  # Ω, eV
    duration: float  # T, fs
    amplitude: float  # E0, V/Å
    polarization: Complexes  # ê exp(iφ), (3,), of unit length
    centre: float = 0.0  # t0, fs

    @property
    def span(self) -> tuple[float, float]:
        """fs: when the field begins and ends."""
        return self.centre - self.duration / 2, self.centre + self.duration / 2

    @property
    def beat(self) -> float:
        """eV: how far the spectrum reaches to each side of the photon energy."""
        return 2 * np.pi * HBAR / self.duration

    def field(self, times: ArrayLike) -> Floats:
        """E(t): (..., 3), V/Å."""
        s = np.asarray(times)[..., None] - self.centre
        envelope = np.where(np.abs(s) < self.duration / 2, np.cos(np.pi * s / self.duration) ** 2, 0.0)
        return self.amplitude * envelope * (self.polarization * np.exp(-1j * self.photon_energy * s / HBAR)).real

    def response(self, levels: Complexes, begin: float, end: float) -> Complexes:
        """E is a sum of six exponentials, three of them counter-rotating, so the integral is exact for any step."""
        total = np.zeros((len(levels), 3), dtype=complex)
        for sign, vector in ((1, self.polarization), (-1, self.polarization.conj())):
            for sideband, weight in ((-self.beat, 1 / 8), (0.0, 1 / 4), (self.beat, 1 / 8)):
                photon = sign * self.photon_energy + sideband
                detuning = 1j * (levels - photon) * (end - begin) / HBAR
                safe = np.where(detuning == 0, 1.0, detuning)
                mean = np.where(detuning == 0, 1.0, -np.expm1(-safe) / safe)
                total += weight * np.exp(-1j * photon * (end - self.centre) / HBAR) * np.outer(mean, vector)
        total *= self.amplitude * (end - begin) / (1j * HBAR)
        return total


class Waveform:
    """A field given at ascending times, joined by a quintic spline, and zero before and after."""

    def __init__(self, times: Floats, values: Floats) -> None:
        self._times, self._spline = times, make_interp_spline(times, values, k=5)
        self.span = float(times[0]), float(times[-1])
        self.amplitude = float(np.linalg.norm(values, axis=1).max())
        even, step = np.linspace(*self.span, 2 * len(times), retstep=True)
        power = np.cumsum((np.abs(np.fft.rfft(self._spline(even), 4 * len(even), axis=0)) ** 2).sum(axis=1))
        energies = 2 * np.pi * HBAR * np.fft.rfftfreq(4 * len(even), step)
        low, high = np.interp([TAILS, 1 - TAILS], power / power[-1], energies)
        self.photon_energy, self.beat = float(low + high) / 2, float(high - low) / 2

    def field(self, times: ArrayLike) -> Floats:
        """E(t): (..., 3), V/Å."""
        inside = np.clip(times, *self.span)
        return np.where((inside == times)[..., None], self._spline(inside), 0.0)

    def response(self, levels: Complexes, begin: float, end: float) -> Complexes:
        """By Gauss's rule between the samples, on pieces in which no level turns by more than 2 radians."""
        count = math.ceil((end - begin) * np.abs(levels).max(initial=1e-9) / (2 * HBAR))
        total = np.zeros((len(levels), 3), complex)
        for start, stop in pairwise(np.linspace(begin, end, count + 1)):
            times, weighted = self._quadrature(start, stop)
            total += np.exp(-1j * np.outer(levels, end - times) / HBAR) @ weighted
        return total / (1j * HBAR)

    def _quadrature(self, start: float, stop: float) -> tuple[Floats, Floats]:
        """A few times, and weights (time, 3) that integrate E(t) f(t) over a piece for any f that is smooth on it.

        A polynomial through Chebyshev's points stands for f, so the cost of a level does not grow with the samples.
        """
        edges = np.concatenate([[start], self._times[slice(*np.searchsorted(self._times, [start, stop]))], [stop]])
        middle, half, moments = (start + stop) / 2, (stop - start) / 2, np.zeros((len(_NODES), 3))
        for first in range(0, len(edges) - 1, 4096):
            block = edges[first : first + 4097, None]
            halves = np.diff(block, axis=0) / 2
            times = (block[:-1] + halves * (1 + _POINTS)).ravel()
            weighted = (halves * _WEIGHTS).reshape(-1, 1) * self._spline(times)
            moments += chebvander((times - middle) / (half or 1.0), len(_NODES) - 1).T @ weighted
        return middle + half * _NODES, _FROM_MOMENTS @ moments


@dataclass(frozen=True, eq=False)
class Pump:
    """The whole field."""

    parts: tuple[Pulse | Waveform, ...]

    @cached_property
    def start(self) -> float:
        """fs."""
        return min(part.span[0] for part in self.parts)

    @cached_property
    def stop(self) -> float:
        """fs."""
        return max(part.span[1] for part in self.parts)

    @cached_property
    def amplitude(self) -> float:
        """V/Å: no field is stronger."""
        starts = [part.span[0] for part in self.parts]
        return max(sum(part.amplitude for part in self.parts if part.span[0] <= t < part.span[1]) for t in starts)

    @property
    def photons(self) -> tuple[float, float]:
        """eV: the lowest and the highest photon energy of the parts."""
        return min(part.photon_energy for part in self.parts), max(part.photon_energy for part in self.parts)

    @property
    def beat(self) -> float:
        """eV: how far the spectrum reaches beyond `photons`."""
        return max(part.beat for part in self.parts)

    def is_on(self, start: float, stop: float) -> bool:
        """Whether there is any field between two times."""
        return any(part.span[0] < stop and start < part.span[1] for part in self.parts)

    def field(self, times: ArrayLike) -> Floats:
        """E(t): (..., 3), V/Å."""
        return np.sum([part.field(times) for part in self.parts], axis=0)

    def response(self, levels: Complexes, start: float, stop: float) -> Complexes:
        """(1/iħ) ∫ exp(−i level (stop − s)/ħ) E(s) ds from `start` to `stop`: (level, 3), 1/Å."""
        total = np.zeros((len(levels), 3), dtype=complex)
        for part in self.parts:
            begin, end = max(start, part.span[0]), min(stop, part.span[1])
            if begin < end:
                total += np.exp(-1j * levels * (stop - end) / HBAR)[:, None] * part.response(levels, begin, end)
        return total
