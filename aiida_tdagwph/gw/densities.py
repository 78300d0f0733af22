"""The charge densities that the Wannier functions of one site can form, and their Fourier transforms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.electrons.bands import bloch_states, sector_bases
from aiida_tdagwph.crystal.electrons.plane_waves import Waves
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.gw.basis import WannierWaves
from aiida_tdagwph.memory import require_memory

RADIUS = 8.0  # Å; a Wannier function is cut off this far from its site
WARMTH = 0.25  # eV; how far from its band edge a state counts towards the carriers' density
KEPT = 3e-3  # a transition density is dropped if its squared norm is below this share of the largest
ELECTRON, HOLE, TRANSITIONS = 0, 1, slice(2, None)


@dataclass(frozen=True, eq=False)
class SiteDensities:
    """Those of an electron, of a hole, and of the transition operators. The first operator projects on the site."""

    transitions: Complexes  # (operator, orbital, orbital)
    dipoles: Floats  # (operator, 3), Å, in the plane
    mesh: tuple[int, ...]
    columns: Integers  # (column, 3): points of the mesh in the plane, counted on beyond the cell
    values: Complexes  # (column, density, G_z)

    def transform(self, momenta: Floats) -> Complexes:
        """(density, p): ∫ρ exp(ip·r), for `momenta` that differ by reciprocal lattice vectors."""
        plane, count = Grid((*self.mesh[:2], 1)), len(self.columns)
        phases = np.exp(2j * np.pi * (self.columns / self.mesh) @ (momenta[0] * [1, 1, 0]))
        folding = sparse.csr_array((phases, (plane.number(self.columns), np.arange(count))), shape=(len(plane), count))
        folded = (folding @ self.values.reshape(count, -1)).reshape(*self.mesh[:2], *self.values.shape[1:])
        first, second, third = (np.rint(momenta - momenta[0] * [1, 1, 0]).astype(int) % self.mesh).T
        return fft.ifft2(folded, axes=(0, 1), norm="forward")[first, second, :, third].T


def carrier_matrices(material: Material) -> Complexes:
    """(2, orbital, orbital): the mean of |state⟩⟨state| near the conduction and near the valence band's edge."""
    states, matrices = bloch_states(material, Grid((18, 18, 1)).points), []
    for bands, sign in (slice(material.filled_bands, None), 1), (slice(material.filled_bands), -1):
        manifold = states.select(bands)
        weights = np.exp(((sign * manifold.energies).min() - sign * manifold.energies) / WARMTH)
        matrices.append((manifold.vectors * weights[:, None] @ adjoint(manifold.vectors)).sum(axis=0) / weights.sum())
    return np.array(matrices)


def site_densities(orbitals: WannierWaves, site: int) -> SiteDensities:
    """The product of any two orbitals of the site is a sum of transition densities."""
    material, mesh = orbitals.material, orbitals.source.mesh
    members, centre = np.flatnonzero(material.sites[1] == site), material.sites[0][site]
    block, identity = np.ix_(members, members), np.eye(len(members))
    columns = _columns(material, centre, mesh)
    functions = _functions(orbitals, members, columns)
    overlaps = np.sum([(products @ products.T).astype(float) for products in _products(functions)], axis=0)
    neutral = _leading_operators(overlaps, [(basis @ adjoint(basis))[block] for basis in sector_bases(material)])
    carriers = [matrix[block] + 1e-9 * identity for matrix in carrier_matrices(material)]
    charged = [_as_real(matrix) / np.trace(matrix).real for matrix in (*carriers, identity + 0j)]
    rows = np.array([*charged, *neutral], dtype=np.float32)
    values = np.hstack([rows @ products for products in _products(functions)]).astype(float)
    # W's 1/q would magnify any rounding in the charges.
    values[:3] /= values[:3].sum(axis=1, keepdims=True)
    values[3:] -= values[3:].sum(axis=1, keepdims=True) * values[2]
    values = values.reshape(len(rows), len(columns), -1)
    transitions = np.zeros((1 + len(neutral), *material.hamiltonian.shape[1:]), dtype=complex)
    transitions[:, block[0], block[1]] = [identity, *map(_as_hermitian, neutral)]
    dipoles = values[TRANSITIONS].sum(axis=-1) @ (columns / mesh @ material.lattice - centre)
    spectra = np.ascontiguousarray(fft.ifft(values, norm="forward").swapaxes(0, 1))
    return SiteDensities(transitions, dipoles, mesh, columns, spectra)


def _columns(material: Material, centre: Floats, mesh: tuple[int, ...]) -> Integers:
    """Those within a disc that fits into the supercell of the k grid."""
    lengths = np.linalg.norm(plane_vectors(2) * material.electron_grid.size @ material.lattice, axis=1)
    radius, inverse = min(RADIUS, 0.499 * lengths[lengths > 0].min()), np.linalg.inv(material.lattice)
    reach = int((radius * np.linalg.norm(inverse, axis=0) * mesh)[:2].max()) + 2
    columns = plane_vectors(reach) + np.rint(centre @ inverse * mesh).astype(int)
    return columns[np.linalg.norm(columns / mesh @ material.lattice - centre, axis=1) < radius]


def _functions(orbitals: WannierWaves, members: Integers, columns: Integers) -> Complexes:
    """(orbital, spin, point), orthonormal on these points."""
    grid, mesh = orbitals.material.electron_grid, orbitals.source.mesh
    shape = len(members), 1 + orbitals.source.spinors, len(columns), mesh[2]
    require_memory(24.0 * np.prod(shape) + 1500.0 * np.prod(shape[2:]), "projecting on the Wannier functions")
    functions, (first, second, _) = np.zeros(shape, dtype=np.complex64), (columns % mesh).T
    for k, point in enumerate(grid.points):
        waves = orbitals.load(k)
        periodic = Waves(waves.millers, waves.coefficients[members].astype(np.complex64)).on_mesh(mesh)
        phases = np.exp(2j * np.pi * (columns / mesh) @ point).astype(np.complex64)[:, None] / len(grid)
        for total, function in zip(functions, periodic, strict=True):
            total += function[:, first, second] * phases
    flat = functions.reshape(len(members), -1)
    values, vectors = linalg.eigh(flat @ adjoint(flat))
    return (vectors / np.sqrt(values) @ adjoint(vectors) @ flat).reshape(*shape[:2], -1)


def _products(functions: Complexes) -> Iterator[Floats]:
    """Σ_spin w_a* w_b as real vectors (a·b, point), for a few points at a time."""
    for start in range(0, functions.shape[-1], 4096):
        chunk = functions[..., start : start + 4096]
        products = sum(spin.conj()[:, None] * spin for spin in chunk.swapaxes(0, 1))
        yield (products.real + products.imag).reshape(len(chunk) ** 2, -1)  # type: ignore[union-attr]


def _as_real(matrix: Complexes) -> Floats:
    """A Hermitian matrix as a real vector of the same norm."""
    return (matrix.real + matrix.imag).ravel()


def _as_hermitian(vector: Floats) -> Complexes:
    square = vector.reshape(2 * [round(len(vector) ** 0.5)])
    return (square + square.T + 1j * (square - square.T)) / 2


def _leading_operators(overlaps: Floats, sectors: list[Complexes]) -> Floats:
    """(operator, a·b): the principal components that have no charge and keep the sectors apart."""
    units, trace = np.eye(len(overlaps)), _as_real(np.eye(len(sectors[0])) + 0j)
    kept = (np.sum([sector @ _as_hermitian(unit) @ sector for sector in sectors], axis=0) for unit in units)
    projector = np.array([_as_real(matrix) for matrix in kept])
    projector -= np.outer(trace, trace) / len(sectors[0])
    values, vectors = np.linalg.eigh(projector @ overlaps @ projector)
    dropped = int((values < max(KEPT * values[-1], 1e-9 * np.trace(overlaps))).sum())
    while 0 < dropped < len(values) and values[dropped - 1] > 0.9 * values[dropped]:  # partners by symmetry
        dropped -= 1
    return vectors[:, dropped:].T
