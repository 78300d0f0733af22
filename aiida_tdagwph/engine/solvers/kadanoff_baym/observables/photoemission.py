"""Photoemission of the ensemble. The electron leaves, and its hole goes on alone:

    −i G<_c(k + Q; t1, t2) = Σ_a Σ_v |A_a(k,c,v)|² C_a(t1, t2) h_vk(t1 − t2)

The coherent part keeps the interference between the excitons at q = 0. This leaves out the correlation between
the exciton's phonon cloud and the hole's.

The hole is left alone with the phonons, and its propagator obeys the same Dyson equation as the excitons'.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, Mask
from aiida_tdagwph.crystal.device import Array, rows_of
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.crystal.low_rank import low_rank
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.sparse import SparseMatrix
from aiida_tdagwph.engine.cost.stopwatch import lap
from aiida_tdagwph.engine.instruments.probe import Detector, Probe
from aiida_tdagwph.engine.observables.expansion import (
    TOLERANCE,
    Expansion,
    energies_above_holes,
    joined,
    shortened,
    valence_expansion,
)
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.between import MeshEmission
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import (
    LONGEST,
    Signal,
    lag_envelope,
    spectral_weights,
)
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import Carriers, resampled
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import Propagation
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import Bath, FanMigdal
from aiida_tdagwph.methods.approximations import HOLE_STEP
from aiida_tdagwph.units import HBAR

CHUNK = 64  # states whose coupling is worked out at once
DEPTH = 0.25  # eV below the valence edge, where the frame is centred
MARGIN = 0.6  # eV to each side of the valence bands, for the phonons' sidebands and the excitons' spread
RANK = 1e-3  # of the largest singular value of P(pair, time); smaller ones are dropped
BLOCK = 2e7  # numbers in one of the arrays between excitons, lags, and delays or regions


def valence_propagators(run: Propagation, interval: float, count: int) -> Complexes:
    """h: (orbit of holes, time) at `count` times, `interval` fs apart. Without phonons it is exp(−iεt/ħ)."""
    carriers, bath, memory, turn = run.carriers, run.model.coefficients.bath, run.memory, run.numerics[HOLE_STEP]
    system, sizes = carriers.basis.grid.system, np.bincount(carriers.hole_orbits).astype(float)
    energies = -system.valence.ravel()[carriers.first_holes]
    centre = float(energies.min()) + DEPTH
    stride = math.ceil(interval * max(float(energies.max()) - centre, 1.0) / (turn * HBAR))
    frame, emission = Frame(centre, interval / stride), _strengths(carriers, bath)
    absorption = np.ascontiguousarray(emission.swapaxes(1, 2))
    if not isinstance(system.vibrations, StoredVibrations):
        absorption = emission = (absorption + emission) / 2
    # Each level is entered as the one that the steps turn at its true energy.
    levels, elements = frame.energies((energies - centre) * frame.rate), MatrixElements(np.arange(len(energies)))
    model = FanMigdal(elements, levels, sizes, absorption, emission, 0 * bath.lines, bath)
    response = solve_dyson(PhononSums(model, run.backend), frame, memory, stride * (count - 1) + 1).midpoint[
        :, ::stride
    ]
    propagators = response / (2j * response[:, :1].imag)
    propagators[:, 0] = 1
    return (propagators * np.exp(-1j * centre * interval * np.arange(count) / HBAR)).conj()


def _strengths(carriers: Carriers, bath: Bath) -> np.ndarray:
    """(line, hole a, hole b), eV²: for emission, which is the adjoint of an electron's absorption from a to b."""
    system, orbits = carriers.basis.grid.system, carriers.hole_orbits
    assert system.vibrations is not None
    (points, bands), sizes, states = system.valence.shape, np.bincount(orbits), carriers.first_holes
    device, xp = carriers.basis.grid.device, carriers.basis.grid.device.xp
    shares = bath.shares(system.vibrations.energies) * (system.vibrations.energies > 0)[..., None] / points
    means = sparse.csr_array((1 / sizes[orbits], (orbits, np.arange(len(orbits)))))
    lines, averaging, vibrations = device.put_single(shares), SparseMatrix(means, np.float32, device), system.vibrations

    def from_states(some: Integers) -> Floats:
        """(hole b, hole a, line)."""
        squares = xp.astype(device.squares(vibrations.coupling("valence", some, device)), xp.float32, copy=False)
        by_q = xp.reshape(xp.permute_dims(squares, (0, 2, 3, 1)), (points, -1, shares.shape[1])) @ lines
        places = (system.grid.minus[:, some // bands] * len(some) + np.arange(len(some)))[:, None] * bands
        by_state = rows_of(xp.reshape(by_q, (-1, shares.shape[2])), places + np.arange(bands)[:, None], device)
        return device.get(averaging @ xp.reshape(by_state, (len(orbits), -1))).reshape(len(states), len(some), -1)

    parts = device.map(from_states, np.array_split(states, -(-len(states) // CHUNK)))
    return np.ascontiguousarray(np.concatenate(parts, axis=1).T)


class Photoemission:
    """`rows` is the incoherent C of each exciton, for a field in units of the pump's amplitude."""

    def __init__(self, run: Propagation, probe: Probe, coherent: Coherent, rows: Signal) -> None:
        problem, model, carriers, frame = run.problem, run.model, run.carriers, run.frame
        self._problem, self._probe, self._carriers, self._frame = problem, probe, carriers, frame
        self._rows, self._device, valence = rows, run.backend, problem.system.valence
        margin = max(MARGIN + 5 * probe.pulse.resolution, 2 / frame.rate)
        self._band = float(valence.min()) - margin, float(valence.max()) + margin
        interval = 2 * math.pi * HBAR / (self._band[1] - self._band[0])
        self._lags = interval * np.arange(math.ceil(LONGEST * probe.pulse.sigma / interval) + 1)
        self._holes = valence_propagators(run, interval, len(self._lags)).astype(np.complex64)
        energies, self._to_energies = spectral_weights(frame, len(rows.rows))
        # A wave beyond the band that these lags resolve would show at a wrong energy.
        self._to_lags = np.exp(-1j * np.outer(self._lags, energies) / HBAR) * (np.abs(energies - frame.centre) < margin)
        self._factors, products = _factorised(model.optical.amplitudes, coherent.midpoint, len(rows.rows))
        self._coherent_rows = replace(rows, rows=products, late=None)

    def record(self, name: str, dynamics: Dynamics) -> None:
        """Fill the spectra of the detector of this name. The holes must be recorded already."""
        detector, spectra = self._probe.detectors[name], dynamics.spectra[name][0]
        spectra[:] = 0  # an earlier attempt may have been cut short
        if detector.manifold == "valence":
            self._add_valence(detector, dynamics.holes[0], spectra)
        elif detector.summed_on is not None:
            spectra += self._summed_on_mesh(detector, detector.summed_on) * self._problem.pump.amplitude**2
        else:
            self._add_incoherent(detector, spectra)
            self._add_coherent(detector, spectra)
            spectra *= self._problem.pump.amplitude**2
        spectra.clip(0, out=spectra)  # only the cuts at the longest lag can go below zero
        if (mesh := detector.mesh) is not None:
            lap("probe")
            if detector.manifold == "valence":
                self._valence_expansion(detector, mesh, dynamics.holes[0]).record("valence", dynamics)
            else:
                self._conduction_expansion(detector, mesh).record("conduction", dynamics)
            lap("mesh")

    def _transform(self, energies: Floats, origin: float) -> Complexes:
        """(lag, energy): to 1/eV. The signal lies in the valence bands' range of energies, moved by `origin`."""
        return self._waves(energies) * self._resolved(energies - origin)

    def _waves(self, energies: Floats) -> Complexes:
        weights = np.where(self._lags == 0, 1, 2) * self._lags[1] / (2 * math.pi * HBAR)
        return weights[:, None] * np.exp(1j * np.outer(self._lags, energies) / HBAR)

    def _resolved(self, energies: Floats) -> Mask:
        return (self._band[0] <= energies) & (energies <= self._band[1])

    def _seen_holes(self, delays: Floats, holes: Floats) -> Floats:
        """(delay, k, v): the occupations (time, k, v), averaged over the probe."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        samples = resampled(self._problem.times, holes, (delays[:, None] + self._probe.pulse.sigma * nodes).ravel())
        return np.tensordot(samples.reshape(len(delays), len(nodes), *holes.shape[1:]), weights / weights.sum(), (1, 0))

    def _valence_expansion(self, detector: Detector, mesh: FineMesh, holes: Floats) -> Expansion:
        pulse, levels = self._probe.pulse, mesh.system.valence.ravel()[self._carriers.first_holes, None]
        energies = energies_above_holes(detector, mesh, pulse)
        envelopes = self._holes * np.exp(1j * levels * self._lags / HBAR) * lag_envelope(pulse, self._lags)
        by_orbit = (envelopes @ self._waves(energies)).real * self._resolved(energies + levels)
        weights, lines = low_rank(by_orbit, TOLERANCE)
        shapes = weights[self._carriers.hole_orbits], lines
        return valence_expansion(mesh.system.grid, shapes, energies, self._seen_holes(detector.delays, holes))

    def _emission(self, mesh: FineMesh) -> MeshEmission:
        holes = self._holes[self._carriers.hole_orbits].reshape(*mesh.system.valence.shape, -1)
        return MeshEmission(mesh, self._carriers.basis, holes, self._lags)

    def _summed_on_mesh(self, detector: Detector, mesh: FineMesh) -> Floats:
        """(delay, region, energy). On the grid alone, the holes' few energies would give a line several humps."""
        factors = self._factors.reshape(*mesh.system.dipole.shape[:3], -1)
        incoherent, coherent = self._emission(mesh).in_regions(detector.regions, factors)
        transform, spectra = self._transform(detector.energies, self._frame.centre), []
        chunk = max(1, int(BLOCK / max(math.prod(incoherent.shape[:2]), math.prod(coherent.shape[:2]))))
        for delays in (detector.delays[start : start + chunk] for start in range(0, len(detector.delays), chunk)):
            sums = self._at_fine_lags(self._rows, delays, True) @ incoherent
            sums += self._at_fine_lags(self._coherent_rows, delays, False) @ coherent
            spectra.append(self._spectra(sums, transform))
        return np.concatenate(spectra)

    def _spectra(self, sums: Array, transform: Complexes) -> Floats:
        """(delay, region, energy) on the host, from (lag, delay, region)."""
        device, xp = self._device, self._device.xp
        lines = xp.tensordot(xp.astype(sums, xp.complex128), device.put_as_is(transform), axes=((0,), (0,)))
        return device.get(xp.real(lines) * 1.0)

    def _conduction_expansion(self, detector: Detector, mesh: FineMesh) -> Expansion:
        basis, emission, device, xp = self._carriers.basis, self._emission(mesh), self._device, self._device.xp
        excitons = self._at_fine_lags(self._rows, detector.delays, True)
        incoherent, numbers = emission.incoherent(excitons), np.abs(device.get(excitons[0, ...]) @ basis.weights)
        pairs = device.get(self._at_fine_lags(self._coherent_rows, detector.delays, False))
        amplitudes = mesh.amplitudes(self._factors.reshape(*mesh.system.dipole.shape[:3], -1), device)
        transform = self._transform(detector.energies, self._frame.centre) * self._problem.pump.amplitude**2
        lines = np.vstack([transform.real, -transform.imag])

        def snapshot(number: int) -> tuple[Floats, Floats]:
            total = device.transposed(incoherent[:, number, :])
            if lit := np.abs(pairs[0, number]).max() > 1e-2 * TOLERANCE * numbers[number]:
                total = rows_of(total, emission.orbits, device) + emission.coherent(amplitudes, pairs[:, number])
            weights, spectra = shortened(xp.concat([xp.real(total), xp.imag(total)], axis=1), lines, device)
            return weights if lit else weights[emission.orbits], spectra

        snapshots = device.map(snapshot, range(len(detector.delays)))
        return Expansion.on(mesh.grid, *joined(snapshots, device), detector.energies)

    def _add_valence(self, detector: Detector, holes: Floats, spectra: Floats) -> None:
        pulse, bands = self._probe.pulse, holes.shape[2]
        lines = ((self._holes * lag_envelope(pulse, self._lags)) @ self._transform(detector.energies, 0.0)).real
        lines = lines[self._carriers.hole_orbits].reshape(-1, bands, len(detector.energies))
        regions = sparse.csr_array(detector.regions * 1.0)
        for spectrum, missing in zip(spectra, self._seen_holes(detector.delays, holes), strict=True):
            spectrum += regions @ ((1 - missing[..., None]) * lines).sum(axis=1)

    def _at_fine_lags(self, rows: Signal, delays: Floats, hermitian: bool) -> Array:
        """(fine lag, delay, column). Unless they are `hermitian` in time, the columns are a matrix and its adjoint."""
        xp, put, sums = self._device.xp, self._device.put_as_is, rows.gated(self._probe.pulse, delays)
        mirrored = sums
        if not hermitian:
            side = math.isqrt(sums.shape[2])
            mirrored = sums.reshape(*sums.shape[:2], side, side).swapaxes(2, 3).reshape(sums.shape)
        both = np.hstack([self._to_lags @ part / 2 for part in (self._to_energies, self._to_energies.conj())])
        fine = put(both.astype(sums.dtype)) @ put(np.concatenate([sums, mirrored.conj()]).reshape(2 * len(sums), -1))
        return xp.astype(xp.reshape(fine, (-1, *sums.shape[1:])), xp.complex64, copy=False)

    def _add_incoherent(self, detector: Detector, spectra: Floats) -> None:
        basis, transform = self._carriers.basis, self._transform(detector.energies, self._frame.centre)
        device, xp, (orbits, weights) = self._device, self._device.xp, self._exciton_weights
        sizes, excitons, propagators = np.bincount(orbits), len(basis.weights), device.put_single(self._holes)
        counts = sparse.csr_array(detector.regions * 1.0) @ sparse.csr_array(np.eye(len(sizes))[orbits] / sizes)
        distinct, copies = np.unique(counts.toarray(), axis=0, return_inverse=True)
        chunk = max(1, int(BLOCK / (excitons * len(self._lags))))

        @lru_cache(maxsize=1)
        def correlations(start: int) -> Array:
            return self._at_fine_lags(self._rows, detector.delays[start : start + chunk], True)

        for first in range(0, len(distinct), chunk):
            by_region = sparse.csr_array(distinct[first : first + chunk].astype(np.float32)) @ weights
            holes = SparseMatrix(by_region.reshape((-1, len(self._holes))), np.complex64, device) @ propagators
            holes = xp.reshape(device.transposed(holes[:, 0, :]), (len(self._lags), -1, excitons)).mT
            regions = np.flatnonzero((first <= copies) & (copies < first + chunk))
            for start in range(0, len(spectra), chunk):
                lines = self._spectra(correlations(start) @ holes, transform)
                spectra[start : start + chunk, regions] += lines[:, copies[regions] - first]

    @cached_property
    def _exciton_weights(self) -> tuple[Integers, sparse.csr_array]:
        """Each k's orbit, and Σ |A|² over the images as (orbit of the electron, exciton × orbit of the hole)."""
        basis, holes = self._carriers.basis, len(self._holes)
        orbits = representatives([symmetry.operation.points for symmetry in basis.group])[1]
        system, parts = basis.grid.system, []
        for start, multiplet in zip(basis.starts, basis.multiplets, strict=False):
            squares = np.abs(multiplet.amplitudes.reshape(len(system.grid), *basis.grid.bands, -1)) ** 2
            squares = squares.sum(axis=1) * np.float32(basis.weights[start])
            k, band, exciton = np.nonzero(squares > 1e-9 * squares.max())
            columns = exciton * holes + self._carriers.hole_orbits[k * squares.shape[1] + band]
            places = (orbits[system.grid.plus[multiplet.q, k]], columns)
            shape = (orbits.max() + 1, len(multiplet) * holes)
            parts.append(sparse.csr_array((squares[k, band, exciton], places), shape))
        return orbits, sparse.hstack(parts, format="csr")

    def _add_coherent(self, detector: Detector, spectra: Floats) -> None:
        transform, factors = self._transform(detector.energies, self._frame.centre), self._factors
        valence = self._problem.system.valence
        factors = factors.reshape(len(valence), -1, valence.shape[1], factors.shape[1])
        products = np.einsum("kcvr,kcvs->krsv", factors, factors.conj()).reshape(len(valence), -1, valence.shape[1])
        holes = self._holes[self._carriers.hole_orbits].reshape(*valence.shape, -1)
        fine = self._at_fine_lags(self._coherent_rows, detector.delays, False)
        chunk = max(1, int(BLOCK / (len(self._lags) * max(products.shape[1], len(spectra)))))
        for first in range(0, len(detector.regions), chunk):
            regions = detector.regions[first : first + chunk]
            sums = np.array([_summed(products, holes, region) for region in regions]).T  # (lag, product, region)
            spectra[:, first : first + chunk] += self._spectra(fine @ self._device.put_single(sums), transform)


def _summed(products: Complexes, holes: Complexes, region: Mask) -> Complexes:
    return np.tensordot(products[region], holes[region], ((0, 2), (0, 1)))


def _factorised(amplitudes: Complexes, midpoint: Complexes, lags: int) -> tuple[Complexes, Complexes]:
    """P = Σ_r B_r(pair) f_r(step). Return B, and f_r(n) f_s*(n − lag) as (lag, step, r × s)."""
    _, values, right = np.linalg.svd(midpoint, full_matrices=False)
    right = right[: max(1, np.count_nonzero(values > RANK * values[0]))]
    series = (midpoint @ right.conj().T).astype(np.complex64)
    earlier = np.array([np.pad(series, ((lag, 0), (0, 0)))[: len(series)] for lag in range(lags)])
    rows = (series[..., None] * earlier[:, :, None].conj()).reshape(lags, len(series), -1)
    return (amplitudes @ right.T).astype(np.complex64), rows
