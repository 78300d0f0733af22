"""The electron-hole interaction between the sites of a Material, and its Keldysh model.

    screened   W(r) = (π e²/2r0) [H0(r/r0) − Y0(r/r0)] + δW(r),    with the first term taken at r = a for r = 0
    bare       v(p) = (2π e²/κp) erfc(pσ)    between Gaussian charges of width σ

The layer is treated as flat. δW and κ(p) are those of its `surroundings`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, special

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.coulomb.surroundings import FREE, DielectricSlab
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, plane_vectors, reciprocal
from aiida_tdagwph.crystal.lattice.wigner_seitz import pair_images, sum_on_grid
from aiida_tdagwph.units import COULOMB

ORBITAL_WIDTH = 0.8  # Å; σ of an orbital with a spread of 2 Å², as in the dichalcogenides


@dataclass(frozen=True, eq=False)
class SiteInteraction:
    """Σ_R exp(ip·R) × the energy of a unit charge on site s in cell 0 and one on site t in cell R."""

    screened: Complexes  # (p, s, t), eV: the direct term
    bare: Complexes  # (p, s, t), eV: the exchange term, without G = 0 at p = 0
    transitions: Complexes | None = None  # (s, orbital, orbital): what s stands for in `bare`, if not a site

    def cut_off(self, grid: Grid, inner: Grid) -> Self:
        """With W(p) on an `inner` grid. Of the cells that this cannot tell apart, the nearest has the largest W."""
        sites, axes = self.screened.shape[1:], (0, 1, 2)
        cells = fft.fftn(self.screened.reshape(*grid.size, *sites), axes=axes, norm="forward").real
        strides = np.floor_divide(grid.size, inner.size)
        nearest = cells.reshape(strides[0], inner.size[0], strides[1], *inner.size[1:], -1).max(axis=(0, 2))
        return replace(self, screened=fft.ifftn(nearest, axes=axes, norm="forward").reshape(len(inner), *sites))


@dataclass(frozen=True)
class Keldysh:
    """The screening of a thin sheet."""

    screening_length: float  # r0, Å
    cutoff: float = np.inf  # Å; W is zero beyond it

    def potential(self, distance: Floats) -> Floats:
        """W(r) in vacuum, in eV."""
        x = distance / self.screening_length
        energy = np.pi * COULOMB / (2 * self.screening_length) * (special.struve(0, x) - special.y0(x))
        return np.where(distance > self.cutoff + 1e-5, 0.0, energy)


def keldysh_interaction(
    model: Keldysh, lattice: Floats, sites: Floats, grid: Grid, slab: DielectricSlab = FREE
) -> SiteInteraction:
    """Both tables on `grid`. Each electron attracts the nearest image of the hole, so W(p = 0) is finite."""
    cells, weights = pair_images(grid, lattice, sites)
    distance = np.linalg.norm((cells @ lattice)[:, None, None] + sites[None, :] - sites[:, None], axis=-1)
    lattice_constant = np.linalg.norm(lattice[:2], axis=1).min()
    potential = model.potential(np.where(distance < 1e-6, lattice_constant, distance)) + slab.image_potential(distance)
    screened = sum_on_grid(grid, cells, potential * weights)
    return SiteInteraction(screened, bare_coulomb(lattice, grid.points, sites, np.ones(len(sites)), 0 * sites, slab))


def bare_coulomb(
    lattice: Floats, points: Floats, places: Floats, charges: Floats, dipoles: Floats, slab: DielectricSlab = FREE
) -> Complexes:
    """(point, s, t), eV: between Gaussians at `places` (s, 3), each with a charge and a dipole (s, 3) in Å."""
    # erfc(5) is 2e-12, and |p| = 5/σ lies within this many reciprocal lattice vectors.
    reach = 1 + int(np.ceil(5 / ORBITAL_WIDTH * np.linalg.norm(lattice[:2], axis=1).max() / (2 * np.pi)))
    momenta = (points[:, None] + plane_vectors(reach)) @ reciprocal(lattice)
    length = np.linalg.norm(momenta, axis=-1)
    length[length < 1e-10] = np.inf  # the macroscopic field belongs to the pump
    coulomb = 2 * np.pi * COULOMB / (cell_area(lattice) * length) * special.erfc(length * ORBITAL_WIDTH)
    coulomb /= slab.environment(length)
    phases = np.exp(1j * momenta @ places.T) * (charges + 1j * momenta @ dipoles.T)
    return (coulomb[..., None] * phases).swapaxes(1, 2) @ phases.conj()


def slab_coulomb(lattice: Floats, momenta: Floats) -> Floats:
    """(p,), eV Å³: v cut off at half the cell's height, and zero at p = 0. `momenta` are in crystal coordinates."""
    vectors, sign = momenta @ reciprocal(lattice), 1 - 2 * (np.rint(momenta[:, 2]) % 2)
    decay = np.expm1(-np.linalg.norm(vectors[:, :2], axis=1) * abs(lattice[2, 2]) / 2)
    return 4 * np.pi * COULOMB * (1 - sign - sign * decay) / np.maximum((vectors**2).sum(axis=1), 1e-30)
