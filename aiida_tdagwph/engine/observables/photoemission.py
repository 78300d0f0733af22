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
from scipy import fft, sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.control import State, nested, part_of
from aiida_tdagwph.engine.instruments.probe import Detector, Probe, ProbePulse
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.units import HBAR

BLOCK = 16  # samples that are correlated with the earlier ones in one product
CACHED = 30_000  # numbers that the host transforms at once
FEW_COLUMNS = 8  # of ψ; up to so many, a Fourier transform of each delay's samples gives their correlations faster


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


def row_norms(rows: Array, backend: Backend) -> Array:
    """(row,): the squared lengths."""
    return backend.squared_lengths(rows)


def with_norms(rows: Array, squared_norms: Array, backend: Backend) -> Array:
    """Rows of ψ, each scaled so that G<(t, t) is its occupation."""
    xp = backend.xp
    wanted = xp.sqrt(xp.where(squared_norms > 0, squared_norms, 0.0))
    return rows * (wanted / (xp.sqrt(row_norms(rows, backend)) + 1e-30))[:, None]


def density_root(density: Array, backend: Backend) -> Array:
    """ρ^½, whose eigenvalues the steps can push just below zero."""
    xp = backend.xp
    values, vectors = xp.linalg.eigh(density)
    roots = xp.sqrt(xp.where(values > 100 * float(xp.finfo(values.dtype).eps), values, 0.0))
    return (vectors * roots[..., None, :]) @ backend.adjoint(vectors)


class Spectrometer:
    """Fills the spectra of one trajectory. The solver's state number n is that at `origin` + n × `step` fs.

    It leaves alone the delays whose pulse has begun by the time `since`.
    """

    def __init__(
        self,
        probe: Probe,
        orbitals: Orbitals,
        clock: tuple[float, float],
        output: tuple[Dynamics, int],
        backend: Backend,
        since: float = -math.inf,
    ) -> None:
        (origin, step), (dynamics, trajectory) = clock, output
        self._stride = orbitals.bandwidth.stride(step)
        self._output, self._team = output, backend.team
        samples = origin, step * self._stride
        self._correlators = [
            _Correlator(probe.pulse, detector, orbitals, samples, dynamics.spectra[name][trajectory], backend, since)
            for name, detector in probe.detectors.items()
        ]
        # The numbers of the first and the last state that are needed.
        needed = np.concatenate([ends for one in self._correlators for ends in (one.first, one.last)])
        self.first, self.last = (self._stride * int(end(needed)) if len(needed) else 0 for end in (np.min, np.max))
        self._delay = 2 * probe.pulse.reach + (BLOCK + 1) * samples[1]  # fs from a pulse's start until it is summed
        starts = np.concatenate([detector.delays for detector in probe.detectors.values()]) - probe.pulse.reach
        self._starts = starts[starts > since]

    @property
    def extremes(self) -> Floats:
        """(detector, 2): what the aliasing is judged by."""
        return np.array([correlator.extremes for correlator in self._correlators])

    @extremes.setter
    def extremes(self, values: Floats) -> None:
        for correlator, pair in zip(self._correlators, values, strict=True):
            correlator.extremes = pair

    def complete_until(self, time: float) -> float:
        """fs: once the states up to `time` are recorded, so are the spectra of all pulses that began before this."""
        return float(self._starts[self._starts + self._delay >= time].min(initial=math.inf))

    def wants(self, number: int) -> bool:
        """Whether `record` would use the state of this number."""
        sample, remainder = divmod(number, self._stride)
        return remainder == 0 and any(correlator.wants(sample) for correlator in self._correlators)

    def record(self, number: int, rows: Callable[[Manifold, Array], Array]) -> None:
        """Take a state, in ascending order. `rows` gives those rows of ψ whose positions it is handed."""
        sample, remainder = divmod(number, self._stride)
        for correlator in self._correlators:
            if remainder == 0 and correlator.wants(sample):
                correlator.add(sample, rows(correlator.detector.manifold, correlator.rows))

    def finish(self) -> None:
        """Record the aliasing: the largest intensity at the edge of what the samples resolve, over the peak."""
        edges, peaks = self._team.total(self.extremes).T
        dynamics, trajectory = self._output
        dynamics.aliasing[trajectory] = (edges / (peaks + 1e-300)).max()

    def state(self) -> State:
        return {
            k: v
            for n, correlator in enumerate(self._correlators)
            for k, v in nested(str(n), correlator.state()).items()
        }

    def restore(self, state: State) -> None:
        for number, correlator in enumerate(self._correlators):
            correlator.restore(part_of(str(number), state))


class _Correlator:
    """One detector's sum over t1 at each lag t1 − t2, for the delays whose pulse is under way.

    The sums stay on the device until their delay is complete.
    """

    def __init__(
        self,
        pulse: ProbePulse,
        detector: Detector,
        orbitals: Orbitals,
        clock: tuple[float, float],
        spectra: Floats,
        backend: Backend,
        since: float,
    ) -> None:
        origin, interval = clock
        self.detector, self._spectra, self._backend = detector, spectra, backend
        self._pulse, self._interval, self._order = pulse, interval, np.argsort(detector.delays, kind="stable")
        self._order = self._order[detector.delays[self._order] - pulse.reach > since]
        self._centres = centres = (detector.delays[self._order] - origin) / interval
        self.first = np.ceil(centres - pulse.reach / interval).astype(np.int64)
        self.last = np.floor(centres + pulse.reach / interval).astype(np.int64)
        self._pulses = backend.put_as_is(np.array([self.first, centres, self.last]))
        lags = np.arange((self.last - self.first).max(initial=0) + 1)
        self._lags, self._block = backend.put(lags[:, None]), backend.put(np.arange(BLOCK))

        k = orbitals.k[detector.manifold]
        rows = detector.rows(k)
        self.rows, self._regions = backend.put(rows), sparse.csr_array(detector.regions[:, k[rows]] * 1.0)
        self._history = backend.zeros(len(rows), len(lags) + BLOCK, orbitals.columns)  # a ring in time
        self._few = orbitals.columns <= FEW_COLUMNS
        self._pending = 0  # the newest samples, which are not yet in the sums
        self._sums: dict[int, Array] = {}  # by delay, in ascending order: (lag, row)

        centre, half_width = sum(orbitals.bandwidth.bands[detector.manifold]) / 2, math.pi * HBAR / interval
        unit = orbitals.conduction_unit if detector.manifold == "conduction" else 1.0
        # A negative lag gives the conjugate of the positive one.
        weights = np.where(lags == 0, 1, 2) * (unit * interval) ** 2 / (2 * math.pi * HBAR)
        phases = np.exp(-1j * np.outer(lags, detector.energies) * interval / HBAR)
        self._transform = weights[:, None] * phases * (np.abs(detector.energies - centre) <= half_width)
        self._from_edge = weights * np.exp(-1j * lags * (centre + half_width) * interval / HBAR)
        self.extremes = np.zeros(2)  # the largest intensity so far: at the edge, and anywhere

    def wants(self, sample: int) -> bool:
        return bool(((self.first <= sample) & (sample <= self.last)).any())

    def add(self, sample: int, rows: Array) -> None:
        if self._history.shape[0] == 0:
            return
        self._history[:, sample % self._history.shape[1], :] = rows
        self._pending += 1
        if self._pending == BLOCK or not self.wants(sample + 1):
            newest, self._pending = range(sample + 1 - self._pending, sample + 1), 0
            if not self._few:
                self._accumulate(newest)
                return
            for delay in range(*np.searchsorted(self.last, [newest.start, newest.stop])):
                self._finish(delay, self._transformed(delay))

    def _transformed(self, delay: int) -> Complexes:
        """(region, lag): the sums of a delay whose samples are all in the ring."""
        backend, xp, lags = self._backend, self._backend.xp, len(self._transform)
        samples = np.arange(self.first[delay], self.last[delay] + 1)
        envelope = self._pulse.envelope((samples - self._centres[delay]) * self._interval, np)
        places, weights = backend.put(samples % self._history.shape[1]), backend.put(envelope)
        (rows, _, columns), size = self._history.shape, fft.next_fast_len(2 * lags)
        height = max(CACHED // (size * columns), 1) if backend.on_host else rows

        def powers(start: int) -> Array:
            gated = xp.take(self._history[start : min(start + height, rows), ...], places, axis=1).mT * weights
            return xp.sum(backend.squares((fft if backend.on_host else xp.fft).fft(gated, n=size, axis=-1)), axis=1)

        found = backend.get(xp.concat(backend.threads.map(powers, range(0, rows, height))))
        return fft.fft(self._regions @ found, norm="forward")[:, :lags]

    def _accumulate(self, newest: range) -> None:
        backend, xp = self._backend, self._backend.xp
        samples = self._block[: len(newest)] + newest.start
        earlier = samples - self._lags  # (lag, sample)
        start, stop = int(np.searchsorted(self.last, newest.start)), int(np.searchsorted(self.first, newest.stop))
        first, centres, last = (self._pulses[n, start:stop] for n in range(3))
        times = xp.astype(earlier, xp.float64)[..., None]
        envelopes = xp.where(
            (first <= times) & (times <= last), self._pulse.envelope((times - centres) * self._interval, xp), 0.0
        )
        weights, threads = xp.astype(envelopes[:1, ...] * envelopes, backend.dtype), backend.threads
        parts = threads.parts(self._history.shape[0], 8 * len(newest) * math.prod(self._history.shape))
        gains = xp.concat(threads.map(lambda rows: self._correlations(rows, samples, earlier) @ weights, parts), axis=1)
        for delay in range(start, stop):
            self._sums[delay] = self._sums.get(delay, 0) + gains[..., delay - start]
            if self.last[delay] < newest.stop:
                self._finish(delay, self._regions @ backend.get(self._sums.pop(delay)).T)

    def _correlations(self, part: slice, samples: Array, earlier: Array) -> Array:
        """(lag, row, sample): ψ(t − lag) ψ†(t)."""
        backend, xp, history = self._backend, self._backend.xp, self._history[part, ...]
        rows, depth, _ = history.shape
        products = history @ backend.adjoint(xp.take(history, samples % depth, axis=1))
        positions = (earlier % depth) * samples.shape[0] + self._block[: samples.shape[0]]
        by_row = xp.reshape(backend.gather(products, xp.reshape(positions, (-1,))), (rows, *earlier.shape))
        return xp.permute_dims(by_row, (1, 0, 2))

    def _finish(self, delay: int, sums: Complexes) -> None:
        self._spectra[self._order[delay]] = (sums @ self._transform).real.clip(0)  # only rounding can go below zero
        whole_band = np.fft.fft(sums.sum(axis=0) * self._from_edge, 2 * sums.shape[1]).real
        self.extremes = np.maximum(self.extremes, [whole_band[0], whole_band.max()])

    def state(self) -> State:
        state = {"pending": self._pending, "extremes": self.extremes}
        if self._pending or self._sums or self._few:
            state["history"] = self._backend.get(self._history)
        return state | {f"sums/{delay}": self._backend.get(sums) for delay, sums in self._sums.items()}

    def restore(self, state: State) -> None:
        self._pending, self.extremes = int(state["pending"]), state["extremes"]
        if "history" in state:
            self._history = self._backend.put(state["history"])
        self._sums = {int(delay): self._backend.put(sums) for delay, sums in part_of("sums", state).items()}
