"""The screened interaction W(q + G, q + G′) of a slab, from a GW code's dielectric matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.coulomb.interaction import slab_coulomb
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors, reciprocal
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
from aiida_tdagwph.formats.gw_results import DielectricMatrices, MeanField


def sphere(lattice: Floats, centre: Floats, radius: float) -> Integers:
    """(G, 3): all with |centre + G| up to `radius` 1/Å."""
    reach = np.ceil(radius * np.linalg.norm(lattice, axis=1) / (2 * np.pi) + np.abs(centre)).astype(int)
    millers = Grid(tuple(2 * reach + 1)).steps - reach
    return millers[np.linalg.norm((centre + millers) @ reciprocal(lattice), axis=1) <= radius]


@dataclass(frozen=True, eq=False)
class Screened:
    """W at one q."""

    momenta: Floats  # (G, 3): q + G, in crystal coordinates
    matrix: Complexes  # (G, G′), eV Å³

    def image(self, group: SpaceGroup, operation: int) -> "Screened":
        """W at the q that this one is taken to."""
        phases = np.exp(2j * np.pi * self.momenta @ group.translations[operation])
        matrix = phases[:, None] * self.matrix * phases.conj()
        momenta = self.momenta @ group.matrices[operation]
        return Screened(momenta, matrix.conj() if group.reverses[operation] else matrix)


def screened_at(file: DielectricMatrices, q: int) -> Screened:
    """For one of a file's own points."""
    millers, inverse = file.inverse(q)
    momenta = file.points[q] + millers
    matrix: Complexes = inverse * slab_coulomb(file.mean_field.lattice, momenta)
    return Screened(momenta, (matrix + adjoint(matrix)) / 2)


@dataclass(frozen=True, eq=False)
class Screening:
    """All the dielectric matrices of a GW run."""

    finite: DielectricMatrices  # on the grid, whole or reduced by symmetry
    centre: DielectricMatrices  # the small q that stands for q = 0
    subsampled: DielectricMatrices | None = None  # those that BerkeleyGW's sigma averaged over
    weights: Floats | None = None  # of these

    @property
    def mean_field(self) -> MeanField:
        return self.finite.mean_field

    @cached_property
    def group(self) -> SpaceGroup:
        return SpaceGroup.of(self.mean_field.lattice, self.mean_field.atom_positions, self.mean_field.elements)

    def at(self, point: Floats) -> Screened:
        """For any point of the grid but Γ, as the mean over all the operations that lead there.

        Yambo's plane waves are a sphere around G = 0 and not around −q, so its own matrices lack their q's symmetry.
        """
        (source,), _ = self.group.sources(self.finite.points, point[None], str(self.finite.path))
        screened, lattice = screened_at(self.finite, source), self.mean_field.lattice
        induced = Screened(screened.momenta, screened.matrix - np.diag(slab_coulomb(lattice, screened.momenta)))
        offsets = self.finite.points[source] @ self.group.matrices - point
        operations = np.flatnonzero(np.abs(offsets - np.rint(offsets)).max(axis=1) < 1e-5)
        images = [induced.image(self.group, int(operation)) for operation in operations]
        steps = np.rint([image.momenta - point for image in images]).reshape(-1, 3)
        millers, places = np.unique(steps.astype(np.int64), axis=0, return_inverse=True)
        matrix = np.diag(slab_coulomb(lattice, point + millers) + 0j)
        for image, index in zip(images, places.reshape(len(images), -1), strict=True):
            matrix[np.ix_(index, index)] += image.matrix / len(images)
        return Screened(point + millers, matrix)

    def heads(self, grid: Grid) -> Floats:
        """(q,), eV Å³: W at the shortest q + G, and zero at Γ."""
        sources, _ = self.group.sources(self.finite.points, grid.points[1:], str(self.finite.path))
        values = {}
        for source in set(sources):
            screened = screened_at(self.finite, source)
            shortest = np.linalg.norm(screened.momenta @ reciprocal(self.mean_field.lattice), axis=1).argmin()
            values[source] = screened.matrix[shortest, shortest].real
        return np.array([0.0, *(values[source] for source in sources)])

    def centre_head(self, grid: Grid) -> float:
        """eV Å³: the head's mean over the cell around Γ, by BerkeleyGW's 1/W = 1/v + g q², g from the small q."""
        lattice, screened = self.mean_field.lattice, screened_at(self.centre, 0)
        vectors = reciprocal(lattice)
        head = np.linalg.norm(screened.momenta @ vectors, axis=1).argmin()
        small = screened.momenta[[head]]
        square = ((small @ vectors) ** 2).sum()
        slope = (1 / screened.matrix[head, head].real - 1 / slab_coulomb(lattice, small)) / square
        angles = (np.arange(720) + 0.5) * np.pi / 360
        directions = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
        others = np.delete(plane_vectors(2), 12, axis=0) / grid.size @ vectors
        edges = 0.5 / (directions @ others.T / (others**2).sum(axis=1)).max(axis=1)
        nodes, weights = np.polynomial.legendre.leggauss(48)
        radii = np.outer(edges, (nodes + 1) / 2)
        bare = slab_coulomb(lattice, (radii[..., None] * directions[:, None]).reshape(-1, 3) @ np.linalg.inv(vectors))
        areas = (radii * edges[:, None] * weights).ravel()
        return float(np.average(1 / (1 / bare + slope * radii.ravel() ** 2), weights=areas))
