"""The sums of `photoemission` on the mesh between the grid's points.

The excitons keep the grid's momenta, and their holes are on the mesh. A hole's propagator is exp(−iε(k)τ/ħ) times an
envelope that the phonons give it. The band energy is known at every k, and only the envelope is interpolated.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, Mask
from aiida_tdagwph.crystal.device import HOST, Array, Device, rows_of
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.sparse import SparseMatrix
from aiida_tdagwph.engine.cost.counts import Buffer
from aiida_tdagwph.engine.observables.expansion import TOLERANCE, interfering
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import LONGEST
from aiida_tdagwph.engine.solvers.weak_pump.replica import mesh_buffers
from aiida_tdagwph.units import HBAR

BLOCK = 4e6  # numbers in one of the arrays between points of the mesh, lags, and excitons or products
EXCITONS = 12  # about as many as emit in one product
SHARES = 6  # into which they are divided for the threads, each with a sum of its own
TERMS = 25  # about as many as a snapshot has


def emission_buffers(problem: Problem, points: int, operations: float) -> list[Buffer]:
    """On a grid of so many `points`, of which so many `operations` make equal ones."""
    if problem.probe is None or (detector := problem.probe.on_mesh) is None or detector.mesh is None:
        return []
    size, valence = detector.mesh.size(points), problem.system.valence
    lags = LONGEST * problem.probe.pulse.sigma * (float(np.ptp(valence)) + 2) / (2 * np.pi * HBAR)
    return [
        *mesh_buffers(detector, points, TERMS),
        Buffer("the holes on the mesh, and a snapshot", (size, valence.shape[1] + 3, lags), 8, "mesh"),
        Buffer("the incoherent emission", (SHARES + 1, size / operations, len(detector.delays), lags), 8, "mesh"),
    ]


class MeshEmission:
    """Two-time functions of the electron as (..., lag), from the holes' `propagators` (k, v, lag) at these `lags`.

    The arrays that have an axis for the mesh or for the lags are on the device.
    """

    def __init__(self, mesh: FineMesh, basis: ExcitonBasis, propagators: Complexes, lags: Floats) -> None:
        self._mesh, self._basis, self._device = mesh, basis, (device := basis.grid.device)
        envelopes = propagators / _phases(mesh.system.valence, lags, HOST)
        heights = device.put_single(mesh.from_grid.heights(envelopes.view(np.float32)).view(np.complex64))
        holes = SparseMatrix(mesh.from_grid.gaussians, np.complex64, device) @ heights
        self._holes = device.xp.reshape(holes, (*mesh.valence.shape, -1))  # (point, v, lag)
        self._holes *= _phases(mesh.valence, lags, device)

    @cached_property
    def orbits(self) -> Integers:
        """(point,): the incoherent excitons emit equally from all points with one number."""
        return representatives([self._mesh.images(symmetry.operation.points) for symmetry in self._basis.group])[1]

    def _hole_weights(self, multiplet: Multiplet) -> Array:
        amplitudes = multiplet.amplitudes.reshape(*self._mesh.system.dipole.shape[:3], -1)
        return self._mesh.hole_weights(multiplet.q, amplitudes, self._device)

    def incoherent(self, correlations: Array) -> Array:
        """(lag, delay, orbit), from the excitons' C as (lag, delay, exciton).

        Pairs are left out if they hold so little that all of them together stay within the tolerance.
        """
        basis, device, xp, sizes = self._basis, self._device, self._device.xp, np.bincount(self.orbits)
        lags, holes = correlations.shape[0], xp.reshape(self._holes, (-1, correlations.shape[0]))
        held = device.get(correlations[0, ...]).real.clip(0) * basis.weights  # (delay, exciton)
        shares = (held / (held.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
        least = TOLERANCE / len(shares) / len(basis.grid.system.grid) / (shares + 1e-30)
        by_orbit = np.argsort(self.orbits, kind="stable")

        def weights_of(number: int) -> sparse.csr_array:
            """|A|² as (exciton × orbit of the electron, hole), summed over the images."""
            multiplet, at = basis.multiplets[number], slice(*basis.starts[number : number + 2])
            points = np.argsort(self._mesh.shifted(multiplet.q), kind="stable")[by_orbit]
            squares = xp.permute_dims(rows_of(self._hole_weights(multiplet), points, device), (2, 0, 1))
            kept = xp.nonzero(xp.reshape(squares > device.put_single(least[at, None, None]), (-1,)))[0]
            values, kept = device.get(xp.take(xp.reshape(squares, (-1,)), kept)), device.get(kept)
            exciton, place, band = np.unravel_index(kept, squares.shape)
            starts = np.searchsorted(
                exciton * len(sizes) + self.orbits[by_orbit][place], range(len(multiplet) * len(sizes) + 1)
            )
            rows = values * np.float32(basis.weights[at.start]), points[place] * squares.shape[2] + band, starts
            return sparse.csr_array(rows, (len(starts) - 1, holes.shape[0]))

        def emitted(numbers: Integers) -> Array:
            total = xp.zeros((*correlations.shape[:2], len(sizes)), dtype=xp.complex64, device=device.device)
            for batch in np.split(numbers, np.flatnonzero(np.diff(basis.starts[numbers] // EXCITONS)) + 1):
                weights = sparse.vstack([weights_of(number) for number in batch], format="csr")
                sums = SparseMatrix(weights, np.complex64, device) @ holes
                by_lag = device.transposed(xp.reshape(sums, (-1, lags)))
                excitons = correlations[..., int(basis.starts[batch[0]]) : int(basis.starts[batch[-1] + 1])]
                total += excitons @ xp.reshape(by_lag, (lags, -1, len(sizes)))
            return total

        numbers = np.arange(len(basis.multiplets))
        parts = device.map(emitted, np.array_split(numbers, min(len(numbers), SHARES)))
        return sum(parts[1:], parts[0]) / device.put_single(sizes + 0j)

    def in_regions(self, regions: Mask, amplitudes: Complexes) -> tuple[Array, Array]:
        """Σ |A|² h over the electrons in the cells of `regions` (region, k), with the weight of the grid's points.

        It is (lag, exciton, region) for the incoherent excitons, and (lag, r × s, region) for B (k, c, v, r).
        """
        mesh, basis, device, xp = self._mesh, self._basis, self._device, self._device.xp
        holes = xp.reshape(self._holes, (-1, self._holes.shape[2]))
        inside = regions[:, mesh.system.grid.nearest(mesh.grid.points)].astype(np.float32) / mesh.factor**2
        means = np.array([np.bincount(self.orbits, region) for region in inside]) / np.bincount(self.orbits)

        def summed(number: int) -> Array:
            multiplet, weight = basis.multiplets[number], basis.weights[basis.starts[number]]
            electrons = device.put_single(weight * means[:, self.orbits[mesh.shifted(multiplet.q)], None])
            weights = xp.permute_dims(self._hole_weights(multiplet), (2, 0, 1))[:, None, ...] * electrons
            return device.real_product(xp.reshape(weights, (-1, holes.shape[0])), holes)

        incoherent = xp.concat(device.map(summed, range(len(basis.multiplets))))
        fine = device.put_single(mesh.amplitudes(amplitudes, device).transpose(3, 1, 0, 2))  # (r, c, point, v)
        products = xp.sum(fine[:, None, ...] * xp.conj(fine), axis=2)
        coherent = [xp.reshape(products * device.put_single(x[:, None]), (-1, holes.shape[0])) @ holes for x in inside]
        by_exciton = xp.reshape(incoherent, (-1, len(regions), holes.shape[1]))
        return xp.permute_dims(by_exciton, (2, 0, 1)), xp.permute_dims(xp.stack(coherent), (2, 1, 0))

    def coherent(self, amplitudes: Complexes, correlations: Complexes) -> Array:
        """(point, lag), from B (point, c, v, r) and one delay's f_r f_s* as (lag, r × s), both on the host."""
        device, xp, lags, rank = self._device, self._device.xp, len(correlations), amplitudes.shape[-1]
        square = correlations.reshape(lags, rank, rank)
        # The weights are real, with the imaginary part of B_r B_s* as their antisymmetric half.
        mixed = ((1 + 1j) * square + (1 - 1j) * square.swapaxes(1, 2)) / 2
        by_product, parts = device.put_single(mixed.reshape(lags, -1).T), []
        chunk = max(1, int(BLOCK / max(rank**2, lags) / 4))
        for at in (slice(start, min(start + chunk, len(amplitudes))) for start in range(0, len(amplitudes), chunk)):
            weights = interfering(device.put_single(amplitudes[at]), device)
            pairs = device.real_product(xp.reshape(weights, (-1, rank**2)), by_product)
            parts.append(xp.sum(xp.reshape(pairs, (*weights.shape[:2], lags)) * self._holes[at, ...], axis=1))
        return xp.concat(parts)


def _phases(energies: Floats, lags: Floats, device: Device) -> Array:
    xp, angles = device.xp, device.put_single(energies[..., None] / -HBAR) * device.put_single(lags)
    phases = xp.astype(xp.sin(angles), xp.complex64)
    phases *= 1j
    phases += xp.cos(angles)
    return phases
