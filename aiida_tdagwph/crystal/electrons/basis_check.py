"""Whether a Wannier basis can be trusted: against DFT's bands where the carriers are, and between its grid's points."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, Mask
from aiida_tdagwph.crystal.electrons.bands import bloch_hamiltonian
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, format_point, reciprocal, zone_distance
from aiida_tdagwph.crystal.lattice.space_group import PRECISION, SpaceGroup
from aiida_tdagwph.crystal.lattice.wigner_seitz import interpolated
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError, warn

DEPTH = 0.3  # eV; a valley's edge is at most this far from that of all its bands
RADIUS = 0.08  # 1/Å; about the spread of an exciton around a valley
MOST_VALLEYS = 3  # in each manifold
SEARCH = Grid((48, 48, 1))
ROUNDING = 1e-3  # Å; atoms this close to a symmetric place count as being on it
DOUBTFUL_SPLITTING, FATAL_SPLITTING = 0.01, 0.1  # eV, between equivalent points; the bundled Materials have 0.001
DOUBTFUL_DROP, FATAL_DROP = 0.3, 0.5  # eV, of the gap; a fatal one is also more than a quarter of it
LAYER_SKIN = 1.5  # Å; how far the electrons reach beyond the outermost atoms
REMEDY = "Try other projections or windows, fewer iterations (num_iter = 0 keeps the symmetry), or a finer k grid"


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


class Flaw(NamedTuple):
    """An import refuses a fatal one, and warns of the others."""

    description: str
    fatal: bool


def check_basis(material: Material, spreads: Floats | None, source: str) -> None:
    """Refuse a bad basis. `spreads` (orbital,) are Wannier90's in Å², and `source` names the basis in the message."""
    flaws = _flaws(material)
    if spreads is not None:
        flaws = spread_flaws(spreads, material.lattice, material.atom_positions, material.electron_grid) + flaws
    if any(flaw.fatal for flaw in flaws):
        raise InputError(_message(flaws, source))
    if flaws:
        warn(_message(flaws, source))


def warn_of_basis(material: Material) -> None:
    """Tell a run what an import would say of its Material's basis. It is never an error, since the file must open."""
    if flaws := _flaws(material):
        warn(_message(flaws, material.name))


def spread_flaws(spreads: Floats, lattice: Floats, atom_positions: Floats, grid: Grid) -> list[Flaw]:
    """A function must fit well into the supercell of the k grid, and be no wider than a few cells."""
    supercell = np.linalg.norm(lattice[:2], axis=1) * grid.size[:2]
    limit = min(supercell.min() ** 2 / 8, 2 * cell_area(lattice))
    if spreads.max() <= limit:
        return []
    found = f"the spreads reach {spreads.max():.1f} Å² (limit {limit:.1f})"
    if _on_branch_cut(lattice, atom_positions):
        cause = "the layer is at z = c/2, where spreads, their minimisation and dipoles along z go wrong"
        return [Flaw(f"{found}, and {cause}; move it to z = 0", False)]
    return [Flaw(found, True)]


def point_maps(material: Material, *grids: Grid) -> list[list[Integers]]:
    """For each of the crystal's operations that keeps all `grids`, time reversal included: the image of each point."""
    maps = ([grid.find(grid.points @ matrix) for grid in grids] for matrix in rotations(material))
    kept = ([points for points in images if points is not None] for images in maps)
    return [images for images in kept if len(images) == len(grids)]


def rotations(material: Material) -> Integers:
    """(operation, 3, 3): the distinct ways in which the crystal's symmetry moves a momentum in the plane."""
    return np.unique(rounded_group(material).matrices * np.array([1, 1, 0]), axis=0)


def rounded_group(material: Material) -> SpaceGroup:
    """The space group of atoms whose places were typed with a few digits."""
    shrink = PRECISION / ROUNDING
    return SpaceGroup.of(material.lattice * shrink, material.atom_positions * shrink, material.masses)


def _message(flaws: list[Flaw], source: str) -> str:
    verdict = "is not fit for interpolation" if any(flaw.fatal for flaw in flaws) else "may interpolate poorly"
    return f"{source}: the Wannier basis {verdict}: {'; '.join(flaw.description for flaw in flaws)}. {REMEDY}"


def _flaws(material: Material) -> list[Flaw]:
    side = 6 * math.ceil(max(12, *material.electron_grid.size) / 3)  # it has K and M, and points between the grid's
    fine = Grid((side, side, 1))
    energies = np.linalg.eigvalsh(bloch_hamiltonian(material, fine.points))
    return _symmetry_flaws(material, fine, energies) + _gap_flaws(material, fine, energies) + _centre_flaws(material)


def band_asymmetry(material: Material, fine: Grid, energies: Floats) -> tuple[float, Floats]:
    """eV: the largest difference between equivalent points, near the band edges. Also those two points (2, 3)."""
    top, bottom = energies[:, material.filled_bands - 1].max(), energies[:, material.filled_bands].min()
    is_filled = np.arange(energies.shape[1]) < material.filled_bands
    near = np.where(is_filled, energies > top - DEPTH, energies < bottom + DEPTH)
    images = np.array([points for (points,) in point_maps(material, fine)])
    splittings = (np.abs(energies[images] - energies) * near).max(axis=2)
    operation, k = np.unravel_index(splittings.argmax(), splittings.shape)
    return float(splittings[operation, k]), fine.points[[k, images[operation, k]]]


def _symmetry_flaws(material: Material, fine: Grid, energies: Floats) -> list[Flaw]:
    worst, points = band_asymmetry(material, fine, energies)
    if worst <= DOUBTFUL_SPLITTING:
        return []
    pair = " and ".join(map(format_point, points))
    found = f"the bands break the crystal's symmetry, and differ by {1e3 * worst:.0f} meV between k = {pair}"
    return [Flaw(found, worst > FATAL_SPLITTING)]


def _gap_flaws(material: Material, fine: Grid, energies: Floats) -> list[Flaw]:
    """A true band edge often lies at a corner of the zone or at the middle of its side, and the grid may miss it."""
    filled, distances = material.filled_bands, zone_distance(fine.points, np.zeros((1, 3)), material.lattice)[:, 0]
    special = (distances > distances.max() - 1e-3) | ~(2 * fine.steps % fine.size).any(axis=1)
    exact = np.linalg.eigvalsh(bloch_hamiltonian(material, material.electron_grid.points))
    on_grid, expected, gap = (
        float(levels[:, filled].min() - levels[:, filled - 1].max())
        for levels in (exact, np.concatenate([exact, energies[special]]), np.concatenate([exact, energies]))
    )
    halved = gap < min(on_grid / 2, on_grid - DOUBTFUL_DROP)
    fatal = gap <= 0 or halved or expected - gap > max(FATAL_DROP, expected / 4)
    if not fatal and expected - gap <= DOUBTFUL_DROP:
        return []
    fall = f"falls to {gap:.2f} eV" if gap > 0 else "closes"
    return [
        Flaw(f"the gap is {on_grid:.2f} eV on the {material.electron_grid} grid and {fall} between its points", fatal)
    ]


def _centre_flaws(material: Material) -> list[Flaw]:
    """A Material keeps no spreads, but functions that have run into the vacuum show in their centres."""
    period = abs(material.lattice[2, 2])
    offsets = (material.centres[:, 2, None] - material.atom_positions[:, 2] + period / 2) % period - period / 2
    farthest = np.abs(offsets).min(axis=1).max()
    if farthest <= LAYER_SKIN or _on_branch_cut(material.lattice, material.atom_positions):
        return []
    return [Flaw(f"a centre lies {farthest:.1f} Å outside the layer", False)]


def _on_branch_cut(lattice: Floats, atom_positions: Floats) -> bool:
    """Wannier90 finds heights from phases, which jump at z = c/2. A good function there may get a spread of c²/4."""
    period = abs(lattice[2, 2])
    return bool(np.abs(atom_positions[:, 2] % period - period / 2).min() < LAYER_SKIN)
