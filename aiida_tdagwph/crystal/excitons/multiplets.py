"""The low excitons of one momentum, with their amplitudes at every k, and their images in a star.

Phonons act on each valley by itself, so the self-energy is nearly diagonal between excitons that each sit in one
valley. Exchange mixes K with −K, and an eigenstate has no valley polarisation. Such a doublet is rotated to the two
combinations that lie apart in k, and its Hamiltonian keeps the element between them.

A circular pump tells K from −K. The excitons and doorways of one valley are still the images of the other's, and
are not found anew: the solver's approximations would differ between the two, and σ+ would not be the mirror of σ−.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.excitons.blocks import channel_blocks
from aiida_tdagwph.crystal.excitons.eigenstates import low_eigenstates, starting_states
from aiida_tdagwph.crystal.excitons.images import Symmetry, star
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.system import System

PARTNER_REACH = 0.1  # eV above the cut-off, where the upper half of a doublet is still taken in
SPARE = 0.1  # eV by which excitons that are kept for other runs reach further, which is enough for 290 K more
TIED = 2e-5  # eV; levels this close are equal within the precision of their search
GROUND = 0.2  # of the binding energy; the states of a channel that lie this close to its lowest are as small

# Of the two halves of a doublet:
APART = 0.9  # the least squared half distance between the two, in `valley_labels`; K and −K have 2.25
MIXED = 0.01  # the least share of that which a rotation must gain
DEGENERATE = 2e-3  # eV; levels this close are rotated for any gain
SHARED = 0.35  # the largest Σ |A| |A′| of the two
VALLEY_GRID = 36  # points; a smaller grid resolves no valleys, and only its degenerate levels are rotated
NEIGHBOURS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0]])

Solved: TypeAlias = dict[tuple[int, int], tuple[float, Floats, Complexes]]  # by q and channel: limit, energies, vectors


@dataclass(frozen=True, eq=False)
class Multiplet:
    """Some excitons of one momentum. H is diagonal in them, but for a positive element within each doublet."""

    q: int
    hamiltonian: Complexes  # (exciton, exciton), eV
    partners: Integers  # (exciton,): the other half of its doublet, or itself
    inner: Complexes  # (pair of the inner grid, exciton)
    amplitudes: Complexes  # (pair, exciton), with the pairs in the order (k, c, v) and the hole at k
    weight: float = 1.0  # the momenta that it stands for, symmetry aside

    def __len__(self) -> int:
        return len(self.partners)

    @cached_property
    def energies(self) -> Floats:
        """(exciton,), eV: the diagonal of H."""
        return self.hamiltonian.diagonal().real


def make_multiplet(
    grid: InnerGrid, q: int, hamiltonian: Complexes, partners: Integers, vectors: Complexes, weight: int = 1
) -> Multiplet:
    """From `vectors` (pair of the inner grid, exciton) of unit length."""
    vectors = vectors.astype(np.complex64)
    amplitudes = grid.on_all_points(q, vectors.T).reshape(len(partners), grid.weight * len(vectors))
    amplitudes = amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)
    return Multiplet(q, hamiltonian, partners, vectors, np.ascontiguousarray(amplitudes.T), weight)


def on_coarser_grid(multiplet: Multiplet, grid: InnerGrid) -> Multiplet:
    """With the `inner` amplitudes of this grid, which are made orthonormal again with the least change."""
    if len(multiplet.inner) == len(grid.positions):
        return multiplet
    vectors = multiplet.amplitudes[grid.positions]
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    return replace(multiplet, inner=left @ right)


def valley_labels(system: System, pairs: Pairs) -> Floats:
    """(label, pair): smooth functions of the hole's k, and the electron's sector, which is nearly its spin."""
    angles = (2 * np.pi * NEIGHBOURS @ system.grid.points.T).astype(np.float32)
    waves = np.vstack([np.cos(angles), np.sin(angles)]).take(pairs[1] // system.valence.shape[1], axis=1)
    return np.vstack([waves, 2 * (system.kernel.sectors[0].ravel()[pairs[0]] % 2)], dtype=np.float32)


def separate_valleys(
    vectors: Complexes, labels: Floats, energies: Floats | None, points: int
) -> tuple[Complexes, Integers]:
    """A unitary matrix that acts on the columns of `vectors`, and each one's partner in it, or itself.

    `points` are those of the grid. Without `energies`, all the columns count as degenerate.
    """
    rotation, partners = np.eye(vectors.shape[1], dtype=complex), np.arange(vectors.shape[1])
    matrices = np.array([adjoint(vectors) @ (label[:, None] * vectors) for label in labels])
    first, second = np.triu_indices(vectors.shape[1], 1)
    diagonal, between = np.einsum("lii->li", matrices).real, matrices[:, first, second]
    # Each label is a vector on a doublet's Bloch sphere. The best axis is their leading principal component.
    spins = np.stack([between.real, -between.imag, (diagonal[:, first] - diagonal[:, second]) / 2], axis=-1)
    tensors = np.einsum("lpi,lpj->pij", spins, spins)
    distances, axes = (part[..., -1] for part in np.linalg.eigh(tensors))
    gains = np.where(distances > APART, 1 - tensors[:, 2, 2] / np.maximum(distances, APART), 0.0)
    splittings = np.zeros(len(first)) if energies is None else np.abs(energies[first] - energies[second])
    gains *= gains > np.where(splittings < DEGENERATE, 1e-4, MIXED if points >= VALLEY_GRID else 1.0)
    if energies is not None:  # equal levels may lie apart as they come, and still have a coherence between them
        gains[(splittings < TIED) & (distances > APART)] = 1.0
    for n in np.argsort(-gains * distances, kind="stable")[: np.count_nonzero(gains)]:
        doublet = np.array([first[n], second[n]])
        if (partners[doublet] == doublet).all():
            x, y, z = axes[n] * (1 if axes[n, 2] >= 0 else -1)
            turn = np.array([[1 + z, -x + 1j * y], [x + 1j * y, 1 + z]]) / np.sqrt(2 + 2 * z)
            if np.cos(np.arange(len(labels)) ** 2) @ spins[:, n] @ [x, y, z] < 0:  # or rounding would order them
                turn = turn[:, ::-1]
            if np.abs(vectors[:, doublet] @ turn).prod(axis=1).sum() < SHARED:
                rotation[np.ix_(doublet, doublet)], partners[doublet] = turn, doublet[::-1]
    return rotation, partners


def low_excitons(grid: InnerGrid, cutoff: float, q: int, solved: Solved | None = None) -> Multiplet:
    """Those up to `cutoff` eV, and the other halves of their doublets. They may be among the `solved`, or join them."""
    pairs, limit = grid.pairs(q), cutoff + PARTNER_REACH
    labels, size = valley_labels(grid.system, pairs), len(pairs[0])
    blocks, partners, columns = [np.zeros((0, 0))], [np.zeros(0, dtype=np.int64)], [np.zeros((size, 0))]
    for number, channel in enumerate(grid.channels(q)):
        if solved is not None and solved.get((q, number), [-np.inf])[0] < limit:
            solved[q, number] = limit + SPARE, *low_eigenstates(grid, q, channel, limit + SPARE)
        energies, vectors = low_eigenstates(grid, q, channel, limit) if solved is None else solved[q, number][1:]
        if not (energies <= cutoff).any():
            continue
        energies, vectors = _with_fixed_ties(energies[energies <= limit], vectors[:, energies <= limit], channel)
        rotation, partner = separate_valleys(vectors, labels[:, channel], energies, len(grid.grid))
        exchange = np.vecdot(rotation[:, partner].T, rotation.T * energies)
        rotation *= np.where(partner < np.arange(len(partner)), np.exp(-1j * np.angle(exchange)), 1)
        kept = np.flatnonzero(np.minimum(energies, energies[partner]) <= cutoff)
        blocks.append(((adjoint(rotation) * energies) @ rotation)[np.ix_(kept, kept)])
        partners.append(sum(map(len, partners)) + np.searchsorted(kept, partner[kept]))
        columns.append(np.zeros((size, len(kept)), dtype=complex))
        columns[-1][channel] = vectors @ rotation[:, kept]
    return make_multiplet(grid, q, linalg.block_diag(*blocks) + 0j, np.concatenate(partners), np.hstack(columns))


def _with_fixed_ties(energies: Floats, vectors: Complexes, positions: Integers) -> tuple[Floats, Complexes]:
    """Rounding would decide how equal levels mix, and so the samples of excitons. A fixed operator does it."""
    levels = np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > TIED) + 1)
    for level in (level for level in levels if len(level) > 1):
        tied = vectors[:, level]
        vectors[:, level] = tied @ np.linalg.eigh(adjoint(tied) @ (np.cos(positions**2.0)[:, None] * tied))[1]
        energies[level] = energies[level].mean()
    return energies, vectors


def lowest_excitons(system: System, q: int, count: int, inner: InnerGrid | None = None) -> Floats:
    """(exciton,), eV, ascending: the lowest `count` at one momentum, or all if there are fewer."""
    energies = [
        linalg.eigvalsh(hamiltonian, subset_by_index=(0, min(count, len(hamiltonian)) - 1))
        for hamiltonian, _ in channel_blocks(inner or InnerGrid(system, (1, 1, 1)), q)
    ]
    return np.sort(np.concatenate(energies))[:count]


def ground_levels(grid: InnerGrid) -> list[Floats]:
    """For each channel at q = 0, in eV: its lowest exciton, and those that only spin or exchange set apart from it."""
    free = grid.pair_energies(0)

    def levels(channel: Integers) -> Floats:
        edge = float(free[channel[0]])
        roughly = float(starting_states(grid, 0, channel, edge + PARTNER_REACH)[0].min(initial=edge))
        energies = low_eigenstates(grid, 0, channel, roughly + PARTNER_REACH)[0]
        lowest = energies.min(initial=edge)
        return energies[energies <= lowest + GROUND * (edge - lowest)]

    return grid.device.map(levels, grid.channels(0))


def split_excitons(
    system: System, whole: list[Symmetry], group: list[Symmetry], low: list[Multiplet]
) -> list[Multiplet]:
    """One multiplet for each star of the pump's `group`. An operation that keeps q keeps its excitons."""
    found: dict[int, Multiplet] = {}
    for multiplet in low:
        for symmetry in whole:
            if (q := int(symmetry.operation.points[multiplet.q])) == min(star(group, q)) and q not in found:
                found[q] = _image(system, symmetry, multiplet)
    return [found[q] for q in sorted(found)]


def split_doorways(
    system: System, whole: list[Symmetry], group: list[Symmetry], doorways: list[Multiplet]
) -> list[Multiplet]:
    """One image for each coset of the `group`.

    Doorways come from a sample, so an operation that keeps q changes them. Images with one momentum share its weight.
    """
    leaders: dict[bytes, Symmetry] = {}
    for symmetry in whole:
        leaders.setdefault(
            min(other.operation.points[symmetry.operation.points].tobytes() for other in group), symmetry
        )
    found = []
    for multiplet in doorways:
        share = multiplet.weight * len(star(whole, multiplet.q)) / len(leaders)
        images = (_image(system, symmetry, multiplet) for symmetry in leaders.values())
        found += [replace(image, weight=share / len(star(group, image.q))) for image in images]
    return found


def _image(system: System, symmetry: Symmetry, multiplet: Multiplet) -> Multiplet:
    """Its Hamiltonian is real, so time reversal leaves that alone."""
    if (symmetry.operation.points == range(len(system.grid))).all():
        return multiplet
    q = int(symmetry.operation.points[multiplet.q])
    amplitudes = symmetry.image(system, multiplet.q, multiplet.amplitudes)
    return replace(multiplet, q=q, amplitudes=amplitudes, inner=multiplet.inner[:0])
