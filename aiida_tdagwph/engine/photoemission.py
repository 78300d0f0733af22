"""Photoemission from the two-time Green's function, summed while the run goes on.

    I_k(E, t) = (2πħ)⁻¹ Σn ∫∫ s(t1 − t) s(t2 − t) exp(iE(t1 − t2)/ħ) (−i) G<_nk,nk(t1, t2)
    G<(t1, t2) = i ψ(t1) ψ†(t2)

A solver hands over the rows of ψ at evenly spaced times. Only those that one probe pulse covers are held,
so the memory does not grow with the length of the run. I is a sum of squares, and never negative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.bandwidth import Bandwidth
from aiida_tdagwph.engine.probe import Detector, Manifold, Probe, ProbePulse
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.units import HBAR

BLOCK = 16  # samples that are correlated with the earlier ones in one product


@dataclass(frozen=True, eq=False)
class Orbitals:
    """What a solver's ψ is like."""

    k: dict[Manifold, Integers]  # (row,): the k point of each row
    columns: int
    bandwidth: Bandwidth
    conduction_unit: float = 1.0  # of those rows


def all_rows(system: System) -> dict[Manifold, Integers]:
    """The k points of a ψ that has a row for every state."""
    points = np.arange(len(system.grid))
    return {"conduction": points.repeat(system.conduction.shape[1]), "valence": points.repeat(system.valence.shape[1])}


def history_size(probe: Probe, orbitals: Orbitals, interval: float) -> float:
    """How many complex numbers a `Spectrometer` holds if it samples every `interval` fs."""
    size, depth = 0.0, 2 * probe.pulse.reach / interval + 1 + BLOCK
    for detector in probe.detectors.values():
        open_at_once = min(len(detector.delays), 1 + 3 * probe.pulse.reach / _spacing(detector.delays))
        size += depth * len(detector.rows(orbitals.k[detector.manifold])) * (orbitals.columns + 6 * BLOCK)
        size += depth * (2 * len(detector.energies) + 2 * open_at_once * (len(detector.regions) + BLOCK))
    return float(size)


def _spacing(delays: Floats) -> float:
    return float(np.ptp(delays) / len(delays)) or math.inf


def with_norms(rows: Array, squared_norms: Array, backend: Backend) -> Array:
    """Rows of ψ, each scaled so that G<(t, t) is its occupation."""
    xp = backend.xp
    present = xp.real(xp.vecdot(rows, rows))
    return rows * (xp.sqrt(xp.clip(squared_norms, min=0.0)) / (xp.sqrt(present) + 1e-30))[:, None]


class Spectrometer:
    """Fills the spectra of one trajectory. The solver's state number n is that at `origin` + n × `step` fs."""

    def __init__(
        self,
        probe: Probe,
        orbitals: Orbitals,
        clock: tuple[float, float],
        output: tuple[Dynamics, int],
        backend: Backend,
    ) -> None:
        (origin, step), (dynamics, trajectory) = clock, output
        self._stride = orbitals.bandwidth.stride(step)
        samples = origin, step * self._stride
        self._correlators = [
            _Correlator(probe.pulse, detector, orbitals, samples, dynamics.spectra[name][trajectory], backend)
            for name, detector in probe.detectors.items()
        ]
        # The numbers of the first and the last state that are needed.
        self.first = self._stride * min(int(own.first.min()) for own in self._correlators)
        self.last = self._stride * max(int(own.last.max()) for own in self._correlators)

    def wants(self, number: int) -> bool:
        """Whether `record` would use the state of this number."""
        sample, remainder = divmod(number, self._stride)
        return remainder == 0 and any(own.wants(sample) for own in self._correlators)

    def record(self, number: int, rows: Callable[[Manifold, Array], Array]) -> None:
        """Take a state, in ascending order. `rows` gives those rows of ψ whose positions it is handed."""
        sample, remainder = divmod(number, self._stride)
        for own in self._correlators:
            if remainder == 0 and own.wants(sample):
                own.add(sample, rows(own.detector.manifold, own.rows))

    @property
    def aliasing(self) -> float:
        """The largest intensity at the edge of the energies that the samples resolve, over the peak."""
        return max(own.edge / (own.peak + 1e-300) for own in self._correlators)


class _Correlator:
    """One detector's sum over t1 at each lag t1 − t2, for the delays whose pulse is under way."""

    def __init__(
        self,
        pulse: ProbePulse,
        detector: Detector,
        orbitals: Orbitals,
        clock: tuple[float, float],
        spectra: Floats,
        backend: Backend,
    ) -> None:
        origin, interval = clock
        self.detector, self._spectra, self._backend = detector, spectra, backend
        self._pulse, self._interval = pulse, interval
        self._centres = (detector.delays - origin) / interval
        self.first = np.ceil(self._centres - pulse.reach / interval).astype(np.int64)
        self.last = np.floor(self._centres + pulse.reach / interval).astype(np.int64)
        self._lags = np.arange((self.last - self.first).max() + 1)

        k = orbitals.k[detector.manifold]
        rows = detector.rows(k)
        self.rows, self._regions = backend.put(rows), sparse.csr_array(detector.regions[:, k[rows]] * 1.0)
        self._history = backend.zeros(len(rows), len(self._lags) + BLOCK, orbitals.columns)  # a ring in time
        self._pending: list[int] = []
        self._sums: dict[int, Complexes] = {}  # by delay: (region, lag)

        centre, half_width = sum(orbitals.bandwidth.bands[detector.manifold]) / 2, math.pi * HBAR / interval
        unit = orbitals.conduction_unit if detector.manifold == "conduction" else 1.0
        # A negative lag gives the conjugate of the positive one.
        weights = np.where(self._lags == 0, 1, 2) * (unit * interval) ** 2 / (2 * math.pi * HBAR)
        phases = np.exp(-1j * np.outer(self._lags, detector.energies) * interval / HBAR)
        self._transform = weights[:, None] * phases * (np.abs(detector.energies - centre) <= half_width)
        self._from_edge = weights * np.exp(-1j * self._lags * (centre + half_width) * interval / HBAR)
        self.edge = self.peak = 0.0

    def wants(self, sample: int) -> bool:
        return bool(((self.first <= sample) & (sample <= self.last)).any())

    def add(self, sample: int, rows: Array) -> None:
        self._history[:, sample % self._history.shape[1], :] = rows
        self._pending.append(sample)
        if len(self._pending) == BLOCK or not self.wants(sample + 1):
            self._accumulate(np.array(self._pending))
            self._pending = []

    def _accumulate(self, samples: Integers) -> None:
        earlier = samples[:, None] - self._lags
        correlations = self._correlations(samples, earlier)
        for delay in np.flatnonzero((self.first <= samples[-1]) & (samples[0] <= self.last)).tolist():
            covered = (self.first[delay] <= earlier) & (earlier <= self.last[delay])
            envelope = covered * self._pulse.envelope((earlier - self._centres[delay]) * self._interval)
            gain = np.einsum("rsl,sl->rl", correlations, envelope[:, :1] * envelope)
            self._sums[delay] = self._sums.get(delay, 0) + gain
            if self.last[delay] <= samples[-1]:
                self._finish(delay, self._sums.pop(delay))

    def _correlations(self, samples: Integers, earlier: Integers) -> Complexes:
        """(region, sample, lag): the trace of ψ(t − lag) ψ†(t) over each region."""
        backend, depth = self._backend, self._history.shape[1]
        if self._history.shape[0] == 0:
            return np.zeros((self._regions.shape[0], *earlier.shape), dtype=complex)
        newest = backend.xp.take(self._history, backend.put(samples % depth), axis=1)
        positions = (earlier % depth) * len(samples) + np.arange(len(samples))[:, None]
        by_row = backend.get(backend.gather(self._history @ backend.adjoint(newest), backend.put(positions.ravel())))
        return (self._regions @ by_row).reshape(-1, *earlier.shape)

    def _finish(self, delay: int, sums: Complexes) -> None:
        self._spectra[delay] = (sums @ self._transform).real.clip(0)  # only rounding can go below zero
        whole_band = np.fft.fft(sums.sum(axis=0) * self._from_edge, 2 * len(self._lags)).real
        self.edge, self.peak = max(self.edge, float(whole_band[0])), max(self.peak, float(whole_band.max()))
