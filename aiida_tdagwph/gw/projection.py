"""GW's screened interaction and the bare exchange, projected on the Wannier functions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.coulomb.interaction import ORBITAL_WIDTH, bare_coulomb, slab_coulomb
from aiida_tdagwph.crystal.coulomb.projected import ProjectedInteraction
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, plane_vectors, reciprocal, zone_distance
from aiida_tdagwph.crystal.lattice.wigner_seitz import in_cells, interpolated
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.gw.basis import WannierWaves
from aiida_tdagwph.gw.densities import ELECTRON, HOLE, TRANSITIONS, SiteDensities, carrier_matrices, site_densities
from aiida_tdagwph.gw.screening import Screened, Screening, screened_at, sphere
from aiida_tdagwph.units import COULOMB

NEAR_ZERO = np.array([3e-5, 0, 0])  # where the exchange term's limit is taken


def _terms(
    lattice: Floats, cutoff: float, densities: list[SiteDensities], point: Floats, screened: Screened | None = None
) -> tuple[Complexes, Complexes]:
    """The direct (s, t) and the exchange term (operator, operator) at one q, in eV. The bare `cutoff` is in 1/Å."""
    momenta, volume = point + sphere(lattice, point, cutoff), abs(np.linalg.det(lattice))
    bare, count = slab_coulomb(lattice, momenta), len(momenta)
    wanted = momenta if screened is None else np.concatenate([momenta, screened.momenta])
    forms = [density.transform(wanted) for density in densities]
    electrons, holes = (np.array([form[carrier] for form in forms]) for carrier in (ELECTRON, HOLE))
    direct = electrons[:, :count] * bare @ adjoint(holes[:, :count])
    if screened is not None:
        induced = screened.matrix - np.diag(slab_coulomb(lattice, screened.momenta))
        direct += electrons[:, count:] @ induced @ adjoint(holes[:, count:])
    transitions = np.concatenate([form[TRANSITIONS, :count] for form in forms])
    return direct / volume, transitions * bare @ adjoint(transitions) / volume


@dataclass(frozen=True, eq=False)
class _LongRange:
    """The direct term's analytic part in reciprocal space. `lengths` is r0 for the shortest q + G, and for the rest."""

    lattice: Floats
    sites: Floats
    shares: Floats  # (s, t): how likely the electron is on s and the hole on t

    def value(self, point: Floats, lengths: tuple[float, float]) -> Complexes:
        momenta = self._images(point)
        size = np.linalg.norm(momenta, axis=1)
        screening = 1 + np.where(np.arange(len(size)) == 0, *lengths) * size
        form = np.exp(-((size * ORBITAL_WIDTH) ** 2))
        spectrum = 2 * np.pi * COULOMB * form / (cell_area(self.lattice) * size * screening)
        phases = np.exp(1j * momenta @ self.sites.T)
        return phases.T * spectrum @ phases.conj()

    def centred(self, point: Floats, matrix: Complexes) -> Floats:
        """(s, t): without the phase that the distance between the sites gives."""
        phases = np.exp(1j * self.sites @ self._images(point)[0])
        return (phases.conj()[:, None] * matrix * phases).real

    def fit(self, points: Floats, values: Complexes, beyond: float | None = None) -> float:
        """The r0 with which this part is, for the carriers and on average, all of the `values` (point, s, t)."""

        def excess(length: float) -> float:
            lengths = length, length if beyond is None else beyond
            rests = (self.centred(q, value - self.value(q, lengths)) for q, value in zip(points, values, strict=True))
            return sum(float((self.shares * rest).sum()) for rest in rests)

        if not excess(0.0) < 0 < excess(1e5):
            size = np.linalg.norm(self._images(points[0])[0])
            raise InputError(f"the dielectric matrix at |q| = {size:.3g} /Å does not screen as a semiconductor does")
        return float(brentq(excess, 0.0, 1e5, xtol=1e-9))

    def _images(self, point: Floats) -> Floats:
        momenta = (point - np.rint(point) + plane_vectors(4)) @ reciprocal(self.lattice)
        return momenta[np.argsort(np.linalg.norm(momenta, axis=1).round(9), kind="stable")]


def project_interaction(orbitals: WannierWaves, screening: Screening) -> ProjectedInteraction:
    """On the grid of the dielectric matrices, its tables are exact for the densities within a site."""
    material, grid = orbitals.material, screening.finite.grid
    lattice, sites = material.lattice, material.sites[0]
    densities = [site_densities(orbitals, site) for site in range(len(sites))]
    terms = partial(_terms, lattice, orbitals.source.cutoff, densities)
    direct, exchange = zip(*(terms(q, screening.at(q)) for q in grid.points[1:]), strict=True)
    files = {file.path.resolve(): file for file in (screening.centre, screening.subsampled) if file is not None}
    small = [(q, terms(q, screened_at(file, n))[0]) for file in files.values() for n, q in enumerate(file.points)]
    momenta, lengths, remainder = _split_direct(material, grid, np.array(direct), small)

    places = np.repeat(sites, [len(density.dipoles) for density in densities], axis=0)
    charges = np.concatenate([np.arange(len(density.dipoles)) == 0 for density in densities]).astype(float)
    dipoles = np.concatenate([density.dipoles for density in densities])
    points = np.array([NEAR_ZERO, *grid.points[1:]])
    rest = np.array([terms(NEAR_ZERO)[1], *exchange]) - bare_coulomb(lattice, points, places, charges, dipoles)
    transitions = np.concatenate([density.transitions for density in densities])
    return ProjectedInteraction(
        grid, momenta, lengths, remainder, transitions, places, charges, dipoles, in_cells(grid, rest).real
    )


def _split_direct(
    material: Material, grid: Grid, direct: Complexes, small: list[tuple[Floats, Complexes]]
) -> tuple[Floats, Floats, Floats]:
    """r0(p) takes up all of W out to the grid's first ring of points, and a remainder the rest."""
    lattice, (sites, site) = material.lattice, material.sites
    electron, hole = (np.bincount(site, matrix.diagonal().real) for matrix in carrier_matrices(material))
    model, points = _LongRange(lattice, sites, np.outer(electron, hole).astype(float)), grid.points[1:]
    distances = zone_distance(points, np.zeros((1, 3)), lattice)[:, 0]
    ring = distances < 1.001 * distances.min()
    outer = model.fit(points[ring], direct[ring])
    sizes = np.linalg.norm(np.array([q for q, _ in small]) @ reciprocal(lattice), axis=1)
    if sizes.max() >= distances.min():
        raise InputError(f"eps0mat.h5 has a q of {sizes.max():.2g} /Å, which is not small beside the {grid} grid")
    q, value = small[sizes.argmin()]
    at_zero = model.centred(q, value - model.value(q, (model.fit(q[None], value[None], outer), outer)))
    rest = [term - model.value(q, (outer, outer)) for q, term in zip(points, direct, strict=True)]
    remainder = in_cells(grid, np.array([at_zero, *rest])).real  # as the densities are
    distinct = [small[n] for n in np.unique(sizes.round(6), return_index=True)[1]]
    lengths = [
        model.fit(q[None], term - interpolated(remainder, grid, lattice, sites, q[None]), outer) for q, term in distinct
    ]
    return np.append(np.unique(sizes.round(6)), distances.min()), np.append(lengths, outer), remainder
