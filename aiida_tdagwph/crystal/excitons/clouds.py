"""The phonon clouds χ_a = G V₁ A_a of a sample of low excitons, with G = (E − H)⁻¹ over those above the cut-off.

V₁ and V₂ are two snapshots of the phonon potential. The clouds give all of the fourth order in V that doorways lack:

    what the doorways leave out      of the shift ⟨V₁ a|χ_a⟩, the weight ⟨χ_a|χ_a⟩ and the strength |⟨V₂ b|χ_a⟩|²
    two phonons in the other order   Re ⟨V₂ b|χ_a⟩ ⟨V₂ a|χ_b⟩
    one phonon within the cloud      ⟨χ_b|g|χ_a⟩, which adds to ⟨b|g|a⟩

The last two are the crossed phonon lines. Only terms in which the phonons pair up are summed, since the others are
noise. Every k and momentum here is numbered on the inner grid, and the momenta are those that carry doorways.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import Array, Device, rows_of
from aiida_tdagwph.crystal.excitons.doorways import SPREAD, HighExcitons
from aiida_tdagwph.crystal.excitons.images import InnerImage, Symmetry
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling, InnerExcitons
from aiida_tdagwph.crystal.system import System

SHARPNESS = 4  # the power of the overlap in `likeness`
UNLIKE = 1e-3  # the `likeness` below which one exciton says nothing of another
SEED = 0
POINTS = 8  # at which the host overlaps the clouds at once. Another device takes the square

Profiles = tuple[Floats, Floats]  # (exciton, state): the roots of its electron's and of its hole's occupations
Snapshot = list[Array]  # for each manifold: (initial band, final band, phonon, initial k), eV


def profiles_of(system: System, multiplets: list[Multiplet]) -> Profiles:
    """On the System's grid."""
    electrons, holes = [], []
    for multiplet in multiplets:
        weights = (np.abs(multiplet.amplitudes.T) ** 2).reshape(len(multiplet), *system.dipole.shape[:3])
        electrons.append(weights.sum(axis=3)[:, system.grid.minus[:, multiplet.q]].reshape(len(multiplet), -1))
        holes.append(weights.sum(axis=2).reshape(len(multiplet), -1))
    return np.sqrt(np.vstack(electrons)), np.sqrt(np.vstack(holes))


def moved(profiles: Profiles, symmetry: Symmetry) -> Profiles:
    """Those of the images."""
    operation = symmetry.operation
    return profiles[0][:, np.argsort(operation.electrons)], profiles[1][:, np.argsort(operation.holes)]


def likeness(first: Profiles, second: Profiles) -> Floats:
    """(first, second): 1 for the same exciton, and next to 0 if either carrier is in another valley or band."""
    return ((first[0] @ second[0].T) * (first[1] @ second[1].T)) ** SHARPNESS


@dataclass(frozen=True, eq=False)
class CloudSample:
    """What the clouds give for each exciton of the sample, and for each two as (b, a)."""

    profiles: Profiles
    energy: float  # eV: E
    shifts: Floats  # eV, less the doorways'
    weights: Floats  # of the clouds, less the doorways'
    direct: Floats  # eV²: the strength of two phonons in one order, less the doorways'
    exchanged: Floats  # eV²: the interference of the two orders
    bare: Complexes  # (b, a, mode), eV: ⟨b|g|a⟩ √(2n + 1)
    within: Complexes  # likewise, of ⟨χ_b|g|χ_a⟩


class Clouds:
    """They are filled in star by star, while the doorways are found."""

    def __init__(
        self,
        grid: InnerGrid,
        group: list[Symmetry],
        low: list[Multiplet],
        coupling: InnerCoupling,
        occupations: Floats,
        strides: tuple[int, ...],
        count: int,
    ) -> None:
        """Of `count` images of the `low` excitons. `occupations` is 2n + 1, and `strides` are the doorways'."""
        self._grid, self._group, self._weight = grid, group, math.prod(strides)
        self._coupling, self._occupations = coupling, occupations
        self._nearest = float(coupling.energies.max())  # a doorway as near as this is not far off
        self._lattice = np.flatnonzero(~(grid.system.grid.steps[grid.points] % strides).any(axis=1))
        on_lattice = [multiplet for multiplet in low if multiplet.q in grid.points[self._lattice]]
        chosen, self._profiles = _choose(grid.system, group, on_lattice, count)
        self._excitons = InnerExcitons(grid, chosen)
        self._momenta, random = self._excitons.momenta, np.random.PCG64(SEED)
        self._snapshots = [_snapshot(grid, coupling, occupations, self._lattice, random) for _ in range(2)]
        momenta, sample, xp = len(self._lattice), len(chosen), grid.device.xp
        shape = momenta, len(grid.grid), sample, *grid.bands
        self._clouds = xp.zeros(shape, dtype=xp.complex64, device=grid.device.device)  # (momentum, k, a, c, v)
        self._passages = np.zeros((momenta, sample, sample), np.complex64)  # ⟨V₂ b|χ_a⟩ through each momentum
        self._direct = np.zeros((momenta, sample, sample))
        self._shifts, self._weights = np.zeros((2, momenta, sample))
        self._energy = math.nan  # E, which comes with the stars

    def add(self, high: HighExcitons, doorways: Multiplet) -> None:
        """Their parts at the star of one momentum. Several threads may add different stars."""
        grid, low, device, xp = self._grid, high.low, self._grid.device, self._grid.device.xp
        self._energy = high.energy
        star = {int(symmetry.operation.points[low.q]): symmetry for symmetry in reversed(self._group)}
        momenta = np.searchsorted(grid.points, list(star)).tolist()
        images = [InnerImage(grid, symmetry, low.q) for symmetry in star.values()]
        first, second = (
            [image.back(self._scattered(snapshot, q), device) for q, image in zip(momenta, images, strict=True)]
            for snapshot in self._snapshots
        )
        resolved, count = high.resolved(xp.concat(first, axis=1)), len(self._momenta)
        states = device.put_single(doorways.inner)
        distances = high.energy - doorways.energies[:, None]
        offsets = self._excitons.energies - doorways.energies[:, None]
        to_own_energy = offsets / (offsets**2 + self._nearest**2) - 1 / distances
        for n, (momentum, image, kets, bras) in enumerate(zip(momenta, images, first, second, strict=True)):
            at, cloud = int(np.searchsorted(self._lattice, momentum)), resolved[:, n * count : (n + 1) * count]
            entries, exits = (device.get(device.adjoint(states) @ vectors) for vectors in (kets, bras))
            passages = device.get(device.adjoint(bras) @ cloud)
            shifts, weights = (device.get(xp.sum(xp.conj(cloud) * vectors, axis=0)).real for vectors in (kets, cloud))
            entering, leaving = np.abs(entries) ** 2, np.abs(exits) ** 2
            self._shifts[at] = shifts - (entering / distances).sum(axis=0)
            self._weights[at] = weights - (entering / distances**2).sum(axis=0)
            self._direct[at] = np.abs(passages) ** 2 - leaving.T @ (entering / distances**2)
            self._passages[at] = passages.conj() if image.reverses else passages

            # The cloud that a phonon scatters is whole, so it is needed at its exciton's own energy and not at E.
            whole = cloud + states @ device.put_single(to_own_energy * entries)
            self._clouds[at, ...] = self._by_point(image.forth(whole, device))

    def sample(self) -> CloudSample:
        """Once every star is added."""
        grid, weight, a = self._grid.grid, self._weight, np.arange(len(self._momenta))
        together = grid.plus[self._momenta[:, None], self._momenta]
        other = np.searchsorted(self._lattice, grid.minus[together, self._lattice[:, None, None]])
        exchanged = (self._passages * self._passages[other, a, a[:, None]]).real
        shifts, weights, direct, exchanged = (
            weight * parts.sum(axis=0) for parts in (self._shifts, self._weights, self._direct, exchanged)
        )
        amplitudes = self._by_point(self._excitons.amplitudes)[None, ...]
        bare = self._elements(amplitudes, self._lattice[:1], np.zeros((1, len(a)), dtype=np.int64))
        reached = np.searchsorted(self._lattice, grid.plus[self._lattice[:, None], self._momenta])
        within = weight * self._elements(self._clouds, self._lattice, reached)
        return CloudSample(self._profiles, self._energy, shifts, weights, direct, exchanged, bare, within)

    def _by_point(self, vectors: Array) -> Array:
        """(k, a, c, v) from (pair, a)."""
        xp = self._grid.device.xp
        return xp.permute_dims(xp.reshape(vectors, (-1, *self._grid.bands, vectors.shape[1])), (0, 3, 1, 2))

    def _scattered(self, snapshot: Snapshot, momentum: int) -> Array:
        """V A_a at one momentum: (pair, a), eV."""
        device = self._grid.device
        phonons = device.put_as_is(np.searchsorted(self._lattice, self._excitons.transfers(momentum)))
        return self._excitons.scattered(momentum, *(device.xp.take(part, phonons, axis=2) for part in snapshot))

    def _overlaps(self, vectors: Array, phonons: Integers, rows: Integers) -> list[Array]:
        """What ⟨b|g|a⟩ needs of the electrons and of the holes, as (b × a, k × initial band × final band) of g.

        They are summed over the `phonons`. An exciton a that has gained one is in the `rows` (phonon, a) of the
        `vectors` (row, k, a, c, v).
        """
        grid, device, xp, a = self._grid.grid, self._grid.device, self._grid.device.xp, np.arange(len(self._momenta))
        flat, firsts = (
            xp.reshape(vectors, (-1, *self._grid.bands)),
            device.put_as_is(rows.T * len(grid) * len(a) + a[:, None]),
        )

        def gathered(points: Integers) -> Array:
            """(k, a, phonon, c, v), with the holes at these `points` (k, a or 1, phonon or 1)."""
            places = firsts + device.put_as_is(points * len(a))
            return xp.reshape(xp.take(flat, xp.reshape(places, (-1,)), axis=0), (*places.shape, *flat.shape[1:]))

        def grams(k: Integers) -> tuple[Array, Array]:
            same_hole = xp.permute_dims(gathered(grid.minus[k[:, None, None], phonons]), (0, 1, 3, 2, 4))
            same_electron = xp.permute_dims(
                gathered(grid.minus[k[:, None, None], self._momenta[:, None]]), (0, 1, 4, 2, 3)
            )
            return (
                xp.permute_dims(_gram(same_hole, device), (0, 1, 3, 4, 2)),
                xp.permute_dims(_gram(same_electron, device), (0, 1, 3, 2, 4)),
            )

        k = np.arange(len(grid))
        parts = device.map(grams, np.array_split(k, -(-len(k) // (POINTS if device.on_host else POINTS**2))))
        electrons, holes = (
            xp.reshape(xp.concat(part), (len(k) * len(a) ** 2, -1)) for part in zip(*parts, strict=True)
        )
        pairs = a[:, None, None] * len(a) + a[:, None]  # (b, a, 1)
        shifts = grid.minus[:, self._momenta].T[None], grid.plus[self._momenta][:, None]
        return [
            xp.reshape(rows_of(overlaps, points * len(a) ** 2 + pairs, device), (len(a) ** 2, -1))
            for overlaps, points in zip((electrons, holes), shifts, strict=True)
        ]

    def _elements(self, vectors: Array, phonons: Integers, rows: Integers) -> Complexes:
        """⟨b|g|a⟩ √(2n + 1) between such vectors: (b, a, mode), eV."""
        device, xp, tables = self._grid.device, self._grid.device.xp, self._coupling.tables.values()
        transfers = self._grid.points[self._grid.grid.minus[self._momenta[:, None], self._momenta]]
        elements = np.zeros((transfers.size, self._occupations.shape[1]), dtype=complex)
        for sign, overlaps, table in zip((1, -1), self._overlaps(vectors, phonons, rows), tables, strict=True):
            for q in np.unique(transfers).tolist():
                at, g = np.flatnonzero(transfers == q), xp.reshape(table[q, ...], (-1, table.shape[3]))
                elements[at] += sign * device.get(rows_of(overlaps, at, device) @ g)
        return elements.reshape(*transfers.shape, -1) * np.sqrt(self._occupations[transfers])


def _gram(vectors: Array, device: Device) -> Array:
    """(k, b, band, a, band), from (k, exciton, band, ...)."""
    rows = device.xp.reshape(vectors, (vectors.shape[0], math.prod(vectors.shape[1:3]), -1))
    return device.xp.reshape(device.xp.conj(rows) @ rows.mT, (*vectors.shape[:3], *vectors.shape[1:3]))


def _choose(
    system: System, group: list[Symmetry], low: list[Multiplet], count: int
) -> tuple[list[tuple[Multiplet, int, Symmetry]], Profiles]:
    """Each next one is low in energy, and unlike those before it and their images. So a small valley is not missed."""
    candidates = [(multiplet, n, symmetry) for symmetry in group for multiplet in low for n in range(len(multiplet))]
    distinct = profiles_of(system, low)
    electrons, holes = map(np.vstack, zip(*(moved(distinct, symmetry) for symmetry in group), strict=True))
    energies = np.array([multiplet.energies[n] for multiplet, n, _ in candidates])
    # The ramp decides between images, which rounding would do otherwise.
    wanted = np.exp((energies.min() - energies) / SPREAD - 0.01 * np.arange(len(energies)) / len(energies))
    covered, chosen = np.zeros(len(candidates)), []
    for _ in range(count):
        chosen.append(int(np.argmax(wanted / (UNLIKE + covered))))
        alike = likeness((electrons, holes), (electrons[chosen[-1:]], holes[chosen[-1:]])).reshape(len(group), -1)
        covered += (alike + alike.mean(axis=0)).ravel()
    return [candidates[number] for number in chosen], (electrons[chosen], holes[chosen])


def _snapshot(
    grid: InnerGrid, coupling: InnerCoupling, occupations: Floats, phonons: Integers, random: np.random.PCG64
) -> Snapshot:
    """Of two opposite `phonons` one has the amplitude of both, so that only its phase is random."""
    inner, momenta = grid.grid, grid.points[phonons]
    shares = (1 + np.sign(inner.minus[0, phonons] - phonons)) / 2
    phases = np.exp(2j * np.pi * random.random_raw(occupations[momenta].shape) / 2.0**64)
    amplitudes = (np.sqrt(shares[:, None] * occupations[momenta]) * phases).astype(np.complex64)
    device, xp, snapshot = grid.device, grid.device.xp, []
    opposite = np.searchsorted(phonons, inner.minus[0, phonons])
    reverse = device.put_as_is((opposite[:, None] * len(inner) + inner.plus[phonons]).ravel())
    for forth in coupling.potentials(momenta, amplitudes):
        back = xp.reshape(xp.take(xp.reshape(forth, (*forth.shape[:2], -1)), reverse, axis=2), forth.shape)
        snapshot.append(xp.conj(xp.permute_dims(back, (1, 0, 2, 3))) + forth)
    return snapshot
