"""A few states at each momentum that stand for all the excitons above the cut-off.

No real transition reaches those, but V (E − H_above)⁻¹ V lowers the excitons below, and scatters them with two
phonons at once. Both need only the span of (E − H_above)⁻¹ V A_a. Its leading principal components over the low
excitons a and the modes are the doorways, each with its mean energy. They change slowly with the momentum, so a
coarser grid of momenta carries them.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import Array, plus_diagonal, rows_of
from aiida_tdagwph.crystal.excitons.eigenstates import lowest_states
from aiida_tdagwph.crystal.excitons.images import Symmetry, star
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet, make_multiplet, separate_valleys, valley_labels
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling, InnerExcitons

SPREAD = 0.08  # eV; their density falls by e over this much energy
LIFT = 5.0  # eV; puts the low excitons out of the way in H_above


class Parents:
    """Low excitons of every valley, with momenta on the inner grid, and each with its own mixture of the modes."""

    def __init__(
        self, grid: InnerGrid, group: list[Symmetry], low: list[Multiplet], occupations: Floats, count: int
    ) -> None:
        """`count` of them sample the span. `occupations` is 2n + 1 for each (q, mode)."""
        self._grid, self._thermal = grid, np.sqrt(occupations).astype(np.float32)
        on_grid = [multiplet for multiplet in low if multiplet.q in grid.points]
        candidates = [(m, n, symmetry) for m in on_grid for n in range(len(m)) for symmetry in group]
        energies = np.array([m.energies[n] for m, n, _ in candidates])
        images = np.array([len(star(group, m.q)) for m, _, _ in candidates])
        ladder = np.cumsum(images * np.exp((energies.min() - energies) / SPREAD))
        chosen = np.searchsorted(ladder, ladder[-1] * (np.arange(count) + 0.5) / count)
        self.energy = float(energies[chosen].mean())
        self._excitons = InnerExcitons(grid, [candidates[number] for number in chosen])
        turns = np.arange(count * occupations.shape[1]).reshape(count, -1) ** 2 * math.sqrt(2)
        self._mixtures = np.exp(2j * np.pi * turns) / math.sqrt(count)

    def scattered(self, coupling: InnerCoupling, q: int) -> Array:
        """V A_a: (pair of the inner grid, parent), eV, so scaled that sums over the parents are means."""
        grid, momentum = self._grid, int(np.searchsorted(self._grid.points, q))
        transfers = grid.points[self._excitons.transfers(momentum)]
        potentials = coupling.potentials(transfers, self._mixtures * self._thermal[transfers])
        return self._excitons.scattered(momentum, *potentials)


class HighExcitons:
    """Those above the excitons `low`, as the Cholesky factor of H_above − E in each channel.

    The `energy` E is that of the excitons which are scattered. Kets are (pair of the inner grid, column) on its device.
    """

    def __init__(self, grid: InnerGrid, low: Multiplet, energy: float) -> None:
        self.grid, self.low, self.energy, device = grid, low, energy, grid.device
        self.channels = grid.channels(low.q)
        self._below = device.put_single(low.inner)
        self.roots: list[Array] = []
        for channel in self.channels:
            below, matrix = rows_of(self._below, channel, device), grid.hamiltonian(low.q, channel)
            matrix += (LIFT * below) @ device.adjoint(below)
            self.roots.append(device.cholesky(plus_diagonal(matrix, np.full(len(channel), -energy), device)))

    def halves(self, kets: Array) -> list[Array]:
        """For each channel: the inverse of its factor, times what the low excitons leave of the kets."""
        device = self.grid.device
        kets = kets - self._below @ (device.adjoint(self._below) @ kets)
        return [
            device.solve_lower(root, rows_of(kets, at, device))
            for at, root in zip(self.channels, self.roots, strict=True)
        ]

    def resolved(self, kets: Array) -> Array:
        """(E − H_above)⁻¹ times them."""
        device, halves = self.grid.device, zip(self.roots, self.halves(kets), strict=True)
        parts = [device.solve_lower(root, half, adjoint=True) for root, half in halves]
        return -rows_of(device.xp.concat(parts), np.argsort(np.concatenate(self.channels)), device)


def doorways_at(high: HighExcitons, scattered: Array, count: int, weight: int) -> tuple[Multiplet, float]:
    """`count` doorways, and the second-order shift in eV that they leave out."""
    grid, low, energy, device = high.grid, high.low, high.energy, high.grid.device
    pairs, found, whole = grid.pairs(low.q), [], 0.0
    for channel, root, halves in zip(high.channels, high.roots, high.halves(scattered), strict=True):
        overlaps = device.adjoint(halves) @ halves
        shifts, mixtures = lowest_states(-overlaps, device, count=count)
        whole += float(device.xp.real(device.xp.linalg.trace(overlaps)))
        found.append((channel, root, -shifts[::-1], device.get(halves @ device.put_single(mixtures[:, ::-1]))))
    ranked = np.sort(np.concatenate([shifts for _, _, shifts, _ in found]))[::-1]
    least = max(ranked[:count][-1], 1e-5 * ranked[0], 1e-12)
    labels, columns, energies = valley_labels(grid.system, pairs), [], []
    for channel, root, shifts, halves in found:
        kept = shifts >= least
        whole -= float(shifts[kept].sum())
        vectors, levels = _in_valleys(root, halves[:, kept] / np.sqrt(shifts[kept]), labels[:, channel], grid)
        columns.append(np.zeros((len(pairs[0]), len(levels)), dtype=np.complex64))
        columns[-1][channel] = vectors
        energies.append(energy + levels)
    hamiltonian = np.diag(np.concatenate(energies)) + 0j
    partners: Integers = np.arange(len(hamiltonian))
    return make_multiplet(grid, low.q, hamiltonian, partners, np.hstack(columns), weight), whole * weight


def _in_valleys(root: Array, halves: Complexes, labels: Floats, grid: InnerGrid) -> tuple[Complexes, Floats]:
    """Unit vectors, and their H − E. Any unitary mixture of `halves` gives the same (E − H)⁻¹."""
    if not halves.size:
        return halves, np.zeros(0)
    device, points = grid.device, len(grid.grid)
    vectors = device.get(device.solve_lower(root, device.put_single(halves), adjoint=True))
    for _ in range(2):
        lengths = np.linalg.norm(vectors, axis=0)
        vectors = vectors @ separate_valleys(vectors / lengths, labels, None, points)[0].astype(np.complex64)
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / lengths, 1 / lengths.astype(float) ** 2
