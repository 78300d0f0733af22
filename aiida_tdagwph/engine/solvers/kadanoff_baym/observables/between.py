"""The sums of `photoemission` on the mesh between the grid's points.

The excitons keep the grid's momenta, and their holes are on the mesh. A hole's propagator is exp(−iε(k)τ/ħ) times an
envelope that the phonons give it. The band energy is known at every k, and only the envelope is interpolated.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, Mask
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.engine.cost.counts import Buffer
from aiida_tdagwph.engine.observables.expansion import TOLERANCE, interfering
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import LONGEST
from aiida_tdagwph.engine.solvers.weak_pump.replica import mesh_buffers
from aiida_tdagwph.units import HBAR

BLOCK = 4e6  # numbers in one of the arrays between points of the mesh, lags, and excitons or products
TERMS = 25  # about as many as a snapshot has


def emission_buffers(problem: Problem, points: int, operations: float) -> list[Buffer]:
    """On a grid of so many `points`, of which so many `operations` make equal ones."""
    if problem.probe is None or (detector := problem.probe.on_mesh) is None or detector.mesh is None:
        return []
    size, valence = detector.mesh.size(points), problem.system.valence
    lags = LONGEST * problem.probe.pulse.sigma * (float(np.ptp(valence)) + 2) / (2 * np.pi * HBAR)
    return [
        *mesh_buffers(detector, points, TERMS),
        Buffer("the holes on the mesh, and a snapshot", (size, valence.shape[1] + 3, lags), 8, "mesh", host=True),
        Buffer("the incoherent emission", (2, size / operations, len(detector.delays), lags), 8, "mesh", host=True),
    ]


class MeshEmission:
    """Two-time functions of the electron as (..., lag), from the holes' `propagators` (k, v, lag) at these `lags`."""

    def __init__(self, mesh: FineMesh, basis: ExcitonBasis, propagators: Complexes, lags: Floats) -> None:
        self._mesh, self._basis = mesh, basis
        envelopes = propagators / _phases(mesh.system.valence, lags)
        self._holes = mesh.from_grid.linear(envelopes.view(np.float32)).view(np.complex64)
        self._holes *= _phases(mesh.valence, lags)  # (point, v, lag)

    @cached_property
    def orbits(self) -> Integers:
        """(point,): the incoherent excitons emit equally from all points with one number."""
        return representatives([self._mesh.images(symmetry.operation.points) for symmetry in self._basis.group])[1]

    def incoherent(self, correlations: Complexes) -> Complexes:
        """(lag, delay, orbit), from the excitons' C as (lag, delay, exciton)."""
        lags, sizes = len(correlations), np.bincount(self.orbits)
        holes = self._holes.reshape(-1, lags).view(np.float32)
        total = np.zeros((*correlations.shape[:2], len(sizes)), dtype=np.complex64)
        for excitons, weights in self._batches(correlations[0].real.clip(0), max(1, int(BLOCK / lags / len(sizes)))):
            sums = (weights @ holes).view(np.complex64).reshape(len(excitons), len(sizes), lags)
            total += correlations[..., excitons] @ np.ascontiguousarray(sums.transpose(2, 0, 1))
        return total / sizes.astype(np.complex64)

    def in_regions(self, regions: Mask, amplitudes: Complexes) -> tuple[Complexes, Complexes]:
        """Σ |A|² h over the electrons in the cells of `regions` (region, k), with the weight of the grid's points.

        It is (lag, exciton, region) for the incoherent excitons, and (lag, r × s, region) for B (k, c, v, r).
        """
        mesh, basis, holes = self._mesh, self._basis, self._holes.reshape(-1, self._holes.shape[2])
        inside = regions[:, mesh.system.grid.nearest(mesh.grid.points)].astype(np.float32) / mesh.factor**2
        means = np.array([np.bincount(self.orbits, region) for region in inside]) / np.bincount(self.orbits)
        electrons, incoherent = means.astype(np.float32)[:, self.orbits], []
        for multiplet in basis.multiplets:
            squares = mesh.hole_weights(multiplet.q, multiplet.amplitudes.reshape(*mesh.system.dipole.shape[:3], -1))
            weights = squares.transpose(2, 0, 1)[:, None] * electrons[:, mesh.shifted(multiplet.q), None]
            sums = weights.reshape(-1, len(holes)).astype(np.float32) @ holes.view(np.float32)
            incoherent.append(sums.view(np.complex64).reshape(len(multiplet), len(regions), -1))
        fine = mesh.amplitudes(amplitudes)
        products = np.einsum("kcvr,kcvs->rskv", fine, fine.conj()).reshape(fine.shape[3] ** 2, *self._holes.shape[:2])
        coherent = [(products * region[:, None]).reshape(len(products), -1) @ holes for region in inside]
        return np.moveaxis(np.concatenate(incoherent), 2, 0) * basis.weights[:, None], np.array(coherent).T

    def coherent(self, amplitudes: Complexes, correlations: Complexes) -> Complexes:
        """(point, lag), from B (point, c, v, r) and one delay's f_r f_s* as (lag, r × s)."""
        lags, rank = len(correlations), amplitudes.shape[-1]
        square = correlations.reshape(lags, rank, rank)
        # The weights are real, with the imaginary part of B_r B_s* as their antisymmetric half.
        mixed = ((1 + 1j) * square + (1 - 1j) * square.swapaxes(1, 2)).astype(np.complex64) / 2
        by_product = np.ascontiguousarray(mixed.reshape(lags, -1).T).view(np.float32)
        chunk = max(1, int(BLOCK / max(rank**2, lags) / 4))
        total = np.empty((len(amplitudes), lags), np.complex64)
        for at in (slice(start, start + chunk) for start in range(0, len(amplitudes), chunk)):
            pairs = np.tensordot(interfering(amplitudes[at]), by_product, 1).view(np.complex64)
            total[at] = (pairs * self._holes[at]).sum(axis=1)
        return total

    def _batches(self, populations: Floats, size: int) -> Iterator[tuple[list[int], sparse.csr_array]]:
        """Some excitons, and their |A|² as (exciton × orbit of the electron, hole), summed over the images.

        Pairs are left out if they hold so little that all of them together stay within the tolerance.
        """
        basis, count = self._basis, self.orbits.max() + 1
        shape = len(basis.grid.system.grid), *basis.grid.bands, -1
        held = populations * basis.weights  # (delay, exciton)
        shares = (held / (held.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
        least = TOLERANCE / len(shares) / len(basis.grid.system.grid)
        excitons, blocks = [], []
        for start, multiplet in zip(basis.starts, basis.multiplets, strict=False):
            squares = self._mesh.hole_weights(multiplet.q, multiplet.amplitudes.reshape(shape))
            electrons = self.orbits[self._mesh.shifted(multiplet.q)].repeat(squares.shape[1])
            for exciton, weights in enumerate(squares.reshape(len(electrons), -1).T, start=start):
                holes = np.flatnonzero(weights * shares[exciton] > least)
                values = weights[holes] * np.float32(basis.weights[exciton])
                blocks.append(sparse.csr_array((values, (electrons[holes], holes)), (count, len(weights))))
                excitons.append(exciton)
                if len(excitons) == size or exciton == len(shares) - 1:
                    yield excitons, sparse.vstack(blocks, format="csr")
                    excitons, blocks = [], []


def _phases(energies: Floats, lags: Floats) -> Complexes:
    return np.exp(-1j * (energies[..., None] * lags / HBAR).astype(np.float32))
