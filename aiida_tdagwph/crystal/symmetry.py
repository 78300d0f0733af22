"""The point group and time reversal, as far as a System's own numbers show them.

Nothing is assumed about atoms or gauge. An operation is a candidate if it leaves the lattice, the grid and the
bands alone; `kernel_phases` then tests it on each block of the kernel, and finds the phases that the gauge adds.
"""

from dataclasses import dataclass, replace
from itertools import islice, permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import reciprocal
from aiida_tdagwph.crystal.system import System

ENERGY_TOLERANCE = 3e-3  # eV; a plane-wave code's real-space grid breaks the symmetry by about 1 meV
KERNEL_TOLERANCE = 0.01  # relative, in the norm of the sampled columns
ROW_TOLERANCE = 0.3  # likewise for each row, whose phase is otherwise decided by noise


@dataclass(frozen=True, eq=False)
class Operation:
    """Where a rotation or a mirror, with or without time reversal, takes each point and each state."""

    points: Integers  # (k,)
    electrons: Integers  # (state,)
    holes: Integers  # (state,)


def find_operations(system: System) -> list[Operation]:
    """The candidates, without the identity."""
    operations = []
    for points in _point_maps(system):
        trials = [_with_sectors(system, points, np.array(order)) for order in _sector_orders(system)]
        errors = [_mismatch(system, trial) for trial in trials]
        best = int(np.argmin([error.sum() for error in errors]))
        if errors[best].max() < ENERGY_TOLERANCE:
            operations.append(trials[best])
    return operations


def with_symmetric_bands(system: System, operations: list[Operation]) -> System:
    """Each energy becomes the mean over its state's images."""
    if not operations:
        return system
    conduction = _orbit_means(system.conduction, [operation.electrons for operation in operations])
    return replace(system, conduction=conduction, valence=_orbit_means(system.valence, [o.holes for o in operations]))


def kernel_phases(original: Complexes, images: Complexes, columns: Integers) -> list[tuple[Complexes, bool] | None]:
    """For each image K′ of a block K: φ with K′ = φ K φ* or with K′ = φ K* φ*, and which of the two; or None.

    `original` (pair, column) and `images` (image, pair, column) hold the same few `columns` of each.
    """
    sources = np.stack([original, original.conj()])[:, None]
    links = images * sources.conj()  # φ_i |K_ij|² φ_j*
    evidence = links[..., 0].copy()
    for column in range(1, len(columns)):
        evidence += links[..., column] * np.exp(1j * np.angle(np.vecdot(links[..., column], evidence)))[..., None]
    phases = np.exp(1j * np.angle(evidence))
    errors = (np.abs(images - phases[..., None] * sources * phases[..., None, columns].conj()) ** 2).sum(axis=-1)
    sizes = (np.abs(original) ** 2).sum(axis=-1)
    holds = (errors.sum(axis=-1) < KERNEL_TOLERANCE**2 * sizes.sum()) & (errors < ROW_TOLERANCE**2 * sizes).all(axis=-1)
    reverses = np.where(holds, errors.sum(axis=-1), np.inf).argmin(axis=0)
    return [(phases[way, n], bool(way)) if holds[way, n] else None for n, way in enumerate(reverses)]


def _point_maps(system: System) -> list[Integers]:
    grid, vectors = system.grid, reciprocal(system.lattice)
    metric, matrices = vectors @ vectors.T, np.indices((3,) * 9).reshape(9, -1).T.reshape(-1, 3, 3) - 1
    rigid = np.abs(matrices @ metric @ matrices.swapaxes(1, 2) - metric).max(axis=(1, 2)) < 1e-4 * metric.max()
    maps = (grid.find(grid.points @ matrix) for matrix in matrices[rigid])
    distinct = {points.tobytes(): points for points in maps if points is not None}
    return [points for points in distinct.values() if (points != np.arange(len(grid))).any()]


def _sector_orders(system: System) -> list[tuple[int, ...]]:
    count = 1 + max(int(labels.max()) for labels in system.kernel.sectors)
    return list(islice(permutations(range(count)), 24))


def _with_sectors(system: System, points: Integers, order: Integers) -> Operation:
    """The operation that takes sector s to order[s]. Within a sector, bands keep their order."""
    states = []
    for sectors in system.kernel.sectors:
        here, there = (np.argsort(labels, axis=1, kind="stable") for labels in (order[sectors], sectors[points]))
        bands = np.take_along_axis(there, np.argsort(here, axis=1), axis=1)
        states.append((points[:, None] * sectors.shape[1] + bands).ravel())
    return Operation(points, *states)


def _mismatch(system: System, operation: Operation) -> Floats:
    manifolds = (system.conduction.ravel(), operation.electrons), (system.valence.ravel(), operation.holes)
    return np.concatenate([np.abs(levels[images] - levels) for levels, images in manifolds])


def _orbit_means(levels: Floats, maps: list[Integers]) -> Floats:
    edges = np.tile(np.arange(levels.size), len(maps)), np.concatenate(maps)
    _, orbit = connected_components(sparse.coo_array((np.ones(len(edges[0])), edges)), directed=False)
    return (np.bincount(orbit, levels.ravel()) / np.bincount(orbit))[orbit].reshape(levels.shape)
