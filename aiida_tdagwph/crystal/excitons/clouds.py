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

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.excitons.doorways import SPREAD, HighExcitons
from aiida_tdagwph.crystal.excitons.images import Symmetry
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling
from aiida_tdagwph.crystal.system import System

SHARPNESS = 4  # the power of the overlap in `likeness`
UNLIKE = 1e-3  # the `likeness` below which one exciton says nothing of another
SEED = 0

Profiles = tuple[Floats, Floats]  # (exciton, state): the roots of its electron's and of its hole's occupations
Snapshot = list[Complexes]  # for each manifold: (k′, k, band′, band), eV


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
        self._energies = np.array([multiplet.energies[n] for multiplet, n, _ in chosen], dtype=np.float32)
        self._momenta = np.searchsorted(grid.points, [s.operation.points[multiplet.q] for multiplet, _, s in chosen])
        images = [_InnerImage(grid, s, multiplet.q).forth(multiplet.inner[:, [n]]) for multiplet, n, s in chosen]
        self._amplitudes = np.hstack(images).T.reshape(len(chosen), -1, *grid.bands)  # (a, k, c, v)
        random = np.random.PCG64(SEED)
        self._snapshots = [_snapshot(grid, coupling, occupations, self._lattice, random) for _ in range(2)]
        momenta, sample = len(self._lattice), len(chosen)
        self._clouds = np.zeros((len(grid.grid), momenta, sample, *grid.bands), np.complex64)  # (k, phonon, a, c, v)
        self._passages = np.zeros((momenta, sample, sample), np.complex64)  # ⟨V₂ b|χ_a⟩ through each momentum
        self._direct = np.zeros((momenta, sample, sample))
        self._shifts, self._weights = np.zeros((2, momenta, sample))
        self._energy = math.nan  # E, which comes with the stars

    def add(self, high: HighExcitons, doorways: Multiplet) -> None:
        """Their parts at the star of one momentum. Several threads may add different stars."""
        grid, low = self._grid, high.low
        self._energy = high.energy
        star = {int(symmetry.operation.points[low.q]): symmetry for symmetry in reversed(self._group)}
        momenta = np.searchsorted(grid.points, list(star))
        images = [_InnerImage(grid, symmetry, low.q) for symmetry in star.values()]
        first, second = (
            [image.back(self._scattered(snapshot, momentum)) for momentum, image in zip(momenta, images, strict=True)]
            for snapshot in self._snapshots
        )
        clouds = np.hsplit(high.resolved(np.hstack(first)), len(star))
        distances = (high.energy - doorways.energies[:, None]).astype(np.float32)
        offsets = self._energies - doorways.energies[:, None].astype(np.float32)
        to_own_energy = offsets / (offsets**2 + self._nearest**2) - 1 / distances
        for momentum, image, kets, bras, cloud in zip(momenta, images, first, second, clouds, strict=True):
            at = np.searchsorted(self._lattice, momentum)
            entries, passages = adjoint(doorways.inner) @ kets, adjoint(bras) @ cloud
            entering, leaving = np.abs(entries) ** 2, np.abs(adjoint(doorways.inner) @ bras) ** 2
            self._shifts[at] = np.vecdot(kets.T, cloud.T).real - (entering / distances).sum(axis=0)
            self._weights[at] = np.vecdot(cloud.T, cloud.T).real - (entering / distances**2).sum(axis=0)
            self._direct[at] = np.abs(passages) ** 2 - leaving.T @ (entering / distances**2)
            self._passages[at] = passages.conj() if image.reverses else passages

            # The cloud that a phonon scatters is whole, so it is needed at its exciton's own energy and not at E.
            whole = cloud + doorways.inner @ (to_own_energy * entries)
            phonons = np.searchsorted(self._lattice, grid.grid.minus[momentum, self._momenta])
            by_point = image.forth(whole).reshape(-1, *grid.bands, len(phonons))
            self._clouds[:, phonons, np.arange(len(phonons))] = np.moveaxis(by_point, 3, 1)

    def sample(self) -> CloudSample:
        """Once every star is added."""
        grid, weight, a = self._grid.grid, self._weight, np.arange(len(self._momenta))
        together = grid.plus[self._momenta[:, None], self._momenta]
        other = np.searchsorted(self._lattice, grid.minus[together, self._lattice[:, None, None]])
        exchanged = (self._passages * self._passages[other, a, a[:, None]]).real
        shifts, weights, direct, exchanged = (
            weight * parts.sum(axis=0) for parts in (self._shifts, self._weights, self._direct, exchanged)
        )
        bare = self._elements(self._amplitudes.swapaxes(0, 1)[:, None], self._lattice[:1])
        within = weight * self._elements(self._clouds, self._lattice)
        return CloudSample(self._profiles, self._energy, shifts, weights, direct, exchanged, bare, within)

    def _scattered(self, snapshot: Snapshot, momentum: int) -> Complexes:
        """V A_a at one momentum: (pair, a), eV."""
        grid, amplitudes = self._grid.grid, self._amplitudes
        k, a = np.arange(len(grid)), np.arange(len(amplitudes))[:, None]
        holes = grid.plus[grid.minus[momentum, self._momenta]]
        electron = _product(snapshot[0][grid.plus[momentum], grid.plus[self._momenta]], amplitudes)
        hole = _product(amplitudes[a, holes], snapshot[1][holes, k])
        return (electron - hole).reshape(len(amplitudes), -1).T

    def _overlaps(self, vectors: Complexes, phonons: Integers) -> tuple[Complexes, Complexes]:
        """What ⟨b|g|a⟩ needs of the electrons and of the holes, as (b, a, k, initial band, final band) of g.

        They are summed over the `phonons`, whose momenta the `vectors` (k, phonon, a, c, v) have gained.
        """
        grid, a = self._grid.grid, np.arange(len(self._momenta))
        electrons, holes = (np.empty((len(a), len(a), len(grid), n, n), np.complex64) for n in self._grid.bands)
        for k in range(len(grid)):
            same_hole = vectors[grid.minus[k, phonons], np.arange(len(phonons))].transpose(1, 2, 0, 3)
            electrons[:, a, grid.plus[k, self._momenta]] = _gram(same_hole).transpose(0, 2, 3, 1)
            shifted = grid.minus[k, self._momenta]
            holes[a, :, shifted] = _gram(vectors[shifted, :, a].transpose(0, 3, 1, 2)).transpose(0, 2, 1, 3)
        return electrons, holes

    def _elements(self, vectors: Complexes, phonons: Integers) -> Complexes:
        """⟨b|g|a⟩ √(2n + 1) between such vectors: (b, a, mode), eV."""
        (electrons, holes), (conduction, valence) = self._overlaps(vectors, phonons), self._coupling.tables.values()
        transfers = self._grid.points[self._grid.grid.minus[self._momenta[:, None], self._momenta]]
        elements = np.zeros((*transfers.shape, conduction.shape[-1]), dtype=complex)
        for q in np.unique(transfers):
            at = transfers == q
            elements[at] = np.tensordot(electrons[at].reshape(-1, *conduction.shape[1:3]), conduction[q])
            elements[at] -= np.tensordot(holes[at].reshape(-1, *valence.shape[1:3]), valence[q])
        return elements * np.sqrt(self._occupations[transfers])


def _gram(vectors: Complexes) -> Complexes:
    """(b, band, a, band), from (exciton, band, ...)."""
    rows = vectors.reshape(math.prod(vectors.shape[:2]), -1)
    return (rows.conj() @ rows.T).reshape(vectors.shape[:2] * 2)


def _product(left: Complexes, right: Complexes) -> Complexes:
    """Of matrices over a few bands, for which BLAS is slow."""
    product = np.zeros((*left.shape[:-1], right.shape[-1]), dtype=np.complex64)
    for row, column, band in np.ndindex(*product.shape[-2:], left.shape[-1]):
        product[..., row, column] += left[..., row, band] * right[..., band, column]
    return product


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
    snapshot, k = [], np.arange(len(inner))
    for manifold, bands in zip(MANIFOLDS, grid.bands, strict=True):
        matrix = np.zeros((len(inner), len(inner), bands, bands), dtype=np.complex64)
        for phonon, q, modes in zip(phonons, momenta, amplitudes, strict=True):
            elements = coupling.tables[manifold][q].reshape(-1, len(modes)) @ modes
            matrix[inner.plus[phonon], k] = elements.reshape(-1, bands, bands).swapaxes(1, 2)
        snapshot.append(matrix + matrix.transpose(1, 0, 3, 2).conj())
    return snapshot


class _InnerImage:
    """Between vectors (pair of the inner grid, column) at the System's momentum q and at its image."""

    def __init__(self, grid: InnerGrid, symmetry: Symmetry, q: int) -> None:
        (electrons, holes), (conduction, valence), operation = grid.pairs(q), grid.bands, symmetry.operation
        k, band = np.divmod(operation.holes[holes], valence)
        rows = np.searchsorted(grid.points, k) * conduction + operation.electrons[electrons] % conduction
        self._positions = rows * valence + band
        self._phases = (symmetry.phases[0][electrons].conj() * symmetry.phases[1][holes]).astype(np.complex64)[:, None]
        self.reverses = symmetry.reverses

    def forth(self, vectors: Complexes) -> Complexes:
        image = np.empty_like(vectors)
        image[self._positions] = self._phases * (vectors.conj() if self.reverses else vectors)
        return image

    def back(self, image: Complexes) -> Complexes:
        vectors = self._phases.conj() * image[self._positions]
        return vectors.conj() if self.reverses else vectors
