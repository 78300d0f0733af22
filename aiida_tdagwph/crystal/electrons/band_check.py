"""Wannier bands against DFT bands, where the carriers are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Mask
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal, zone_distance
from aiida_tdagwph.crystal.lattice.wigner_seitz import interpolated

DEPTH = 0.3  # eV; a valley's edge is at most this far from that of all its bands
RADIUS = 0.08  # 1/Å; about the spread of an exciton around a valley
MOST_VALLEYS = 3  # in each manifold
SEARCH = Grid((48, 48, 1))


@dataclass(frozen=True, eq=False)
class WannierBands:
    """A Wannier Hamiltonian, interpolated as a Material's is."""

    lattice: Floats  # (3, 3), Å
    grid: Grid
    positions: Floats  # (orbital, 3), Å
    hamiltonian: Complexes  # (R, m, n), eV
    filled: int  # among the Wannier bands
    vacuum_radius: float  # 1/Å around Γ, where the lowest empty states of DFT are not the layer's

    def energies(self, points: Floats) -> Floats:
        """(k, band), eV."""
        return np.linalg.eigvalsh(interpolated(self.hamiltonian, self.grid, self.lattice, self.positions, points))

    def valley_points(self) -> Floats:
        """(point, 3): one of each kind of valley, each with a neighbour along x and one along y."""
        energies, valleys = self.energies(SEARCH.points), []
        for heights in (-energies[:, self.filled - 1], energies[:, self.filled]):
            lowest = ndimage.minimum_filter(heights.reshape(SEARCH.size[:2]), size=3, mode="wrap").ravel()
            found = np.flatnonzero((heights == lowest) & (heights < heights.min() + DEPTH))
            found = found[np.argsort(heights[found].round(6), kind="stable")]
            valleys += found[np.diff(heights[found], prepend=-np.inf) > 3e-3][:MOST_VALLEYS].tolist()
        steps = np.diag([RADIUS, RADIUS, 0]) @ np.linalg.inv(reciprocal(self.lattice))
        return (SEARCH.points[np.unique(valleys), None] + steps).reshape(-1, 3)

    def errors(self, points: Floats, exact: Floats) -> Floats:
        """(k, band), eV: Wannier less DFT. It is zero for a state that both put far from the band edges.

        `exact` (k, band) begins with the first Wannier band.
        """
        ours = self.energies(points)
        exact = exact[:, : ours.shape[1]]
        vacuum = zone_distance(points, np.zeros((1, 3)), self.lattice) < self.vacuum_radius
        counted = ~(vacuum & (np.arange(ours.shape[1]) >= self.filled))
        return np.where(counted & (self._near(ours, counted) | self._near(exact, counted)), ours - exact, 0.0)

    def _near(self, energies: Floats, counted: Mask) -> Mask:
        top = energies[:, : self.filled].max()
        bottom = np.where(counted, energies, np.inf)[:, self.filled :].min()
        return (energies > top - DEPTH) & (energies < bottom + DEPTH)
