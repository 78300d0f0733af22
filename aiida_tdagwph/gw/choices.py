"""The settings of a GW run that follow from the crystal: band counts, and the small q."""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import bloch_hamiltonian
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, plane_vectors, reciprocal
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import Sampling
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.units import BOHR

SMALL_Q = np.array([0.001, 0.0, 0.0])  # stands in for q = 0
APART = 1e-3  # eV; levels that are closer count as one. BerkeleyGW's own limit is 1.4e-5 eV
MARGIN = 0.3  # eV; how far spin-orbit coupling or disentanglement may move a level
MIXING = 0.7  # eV; in WS2, spin-orbit coupling mixes 14% of a band into one that is 0.45 eV away
ANISOTROPY = 0.05
LARGEST_KERNEL = 10e9  # bytes
IN_VACUUM = "BerkeleyGW's kernel is that of a layer in vacuum; a substrate needs the projected kernel"


def plane_waves_within(lattice: Floats, cutoff_ry: float) -> int:
    """About how many there are, which is also the number of spinless bands up to that energy."""
    return round(abs(np.linalg.det(lattice)) / BOHR**3 * cutoff_ry**1.5 / (6 * np.pi**2))


def plane_waves_along_z(lattice: Floats, cutoff_ry: float) -> int:
    """How many of the shortest G lie along z, and stay within the cut-off when a step in the plane is added.

    Yambo averages W over the cells of the q grid for these, and reads their neighbours in q to do so.
    """
    steps = np.linalg.norm(reciprocal(lattice), axis=1) * BOHR
    shortest = np.sort(np.linalg.norm(plane_vectors(2) @ reciprocal(lattice), axis=1))[1] * BOHR
    if (spare := cutoff_ry - steps[:2].max() ** 2) <= 0:
        raise InputError(f"Yambo needs a `screening_cutoff_ry` above {steps[:2].max() ** 2:.2f} for this lattice")
    return 2 * int(min(0.999 * shortest, math.sqrt(spare)) / steps[2]) + 1


def shared_grid(material_grid: Grid, gw_grid: Grid) -> Grid:
    """The coarser of the two, on which the corrections are computed."""
    coarse, fine = sorted((material_grid, gw_grid), key=len)
    if gw_grid.size[2] != 1 or any(n % m for n, m in zip(fine.size, coarse.size, strict=True)):
        raise InputError(
            f"the grid of GW, {gw_grid}, must be a multiple or a divisor of the Material's {material_grid}"
        )
    if min(gw_grid.size[:2]) < 3:
        raise InputError(f"GW needs three k points along each axis at least, and not {gw_grid}")
    return coarse


def clean_cuts(energies: Floats) -> list[int]:
    """The numbers of bands that split no degeneracy at any k. `energies` are (k, band), eV."""
    return [0, *(int(n) + 1 for n in np.flatnonzero(np.diff(energies, axis=1).min(axis=0) > APART))]


def summed_bands(energies: Floats, wanted: int, filled: int) -> int:
    """The count nearest to `wanted` that splits no degeneracy."""
    counts = [count for count in clean_cuts(energies) if count > filled]
    if not counts:
        raise InputError(f"every count of empty bands up to {energies.shape[1]} splits a degeneracy; ask for more")
    return min(counts, key=lambda count: abs(count - wanted))


def spanning_bands(material: Material, wannier: slice, points: Floats, energies: Floats, filled: int) -> range:
    """The bands of a DFT run, from 0 and with whole degeneracies, that some Wannier bands are made of."""
    levels = np.linalg.eigvalsh(bloch_hamiltonian(material, points))
    levels = levels[:, wannier] + energies[:, filled - 1].max() - levels[:, material.filled_bands - 1].max()
    first = min((energies < levels[:, :1] - MARGIN).sum(axis=1).min(), filled - 1)
    stop = max((energies < levels[:, -1:] + MARGIN).sum(axis=1).max(), filled + 1)
    cuts = clean_cuts(energies)
    if cuts[-1] <= filled:
        raise InputError(f"the {energies.shape[1]} bands of DFT end within a degeneracy; more are needed")
    return range(max(n for n in cuts if n <= first), min((n for n in cuts if n >= stop), default=cuts[-1]))


def bands_near_gap(energies: Floats, filled: int, window: float) -> list[range]:
    """For each k, the bands of a DFT run that states within `window` eV of a band edge can be made of.

    Spin-orbit coupling may move a level into the window, and mix it with its neighbours. The bands at the gap always
    count, and no degeneracy is split.
    """
    counts = []
    for levels in -energies[:, filled - 1 :: -1], energies[:, filled:]:
        inside = levels < levels.min() + window + MARGIN / 2
        reach = np.maximum(np.where(inside, levels + MIXING, -np.inf).max(axis=1), levels[:, 0])
        counts.append((levels < reach[:, None] + APART).sum(axis=1))
    return [range(filled - int(below), filled + int(above)) for below, above in zip(*counts, strict=True)]


def subsampling(material: Material, grid: Grid, count: int) -> tuple[Floats, Floats]:
    """Points (count, 3) along the first axis, and their weights in a mean over the grid's cell around q = 0.

    The cell is taken as a disc. Gauss's rule in ln(1 + r0 q) is exact for Keldysh's W = 1/q(1 + r0 q).
    """
    radius = math.sqrt(4 * np.pi / (cell_area(material.lattice) * len(grid)))
    length = material.screening_length or 20.0
    nodes, weights = np.polynomial.legendre.leggauss(count)
    stretch = (1 + length * radius) ** ((nodes + 1) / 2)
    momenta = (stretch - 1) / length
    weights = weights * stretch * momenta
    return np.outer(momenta / np.linalg.norm(reciprocal(material.lattice)[0]), [1, 0, 0]), weights / weights.sum()


def check_isotropic(material: Material) -> None:
    """The limit q → 0 is sampled along one direction only."""
    low, high = np.linalg.eigvalsh(material.dielectric_tensor[:2, :2]) - 1
    if high > 0 and high - low > ANISOTROPY * high:
        raise InputError(
            f"the polarisability of {material.name} differs by {1 - low / high:.0%} between two directions in its "
            f"plane. The limit q → 0 is taken as isotropic, which allows {ANISOTROPY:.0%}"
        )


def system_sampling(material: Material, conduction: int | None, valence: int | None) -> Sampling:
    """The Material's own grid. A count that is not given is 2, or all the bands if there are fewer."""
    empty = len(material.centres) - material.filled_bands
    return Sampling(material.electron_grid, conduction or min(2, empty), valence or min(2, material.filled_bands))


def check_kernel_grid(material_grid: Grid, gw_grid: Grid) -> None:
    """BerkeleyGW's kernel needs the screening at every q of the Material's grid."""
    if len(gw_grid) < len(material_grid):
        raise InputError(
            f"the explicit kernel needs GW on the Material's {material_grid} grid at least, and not on {gw_grid}; "
            "use the projected kernel"
        )


def check_system_size(grid: Grid, conduction: int, valence: int) -> None:
    """A System file holds the kernel whole."""
    size = 16.0 * len(grid) ** 3 * (conduction * valence) ** 2
    if size > LARGEST_KERNEL:
        raise TooLargeError(
            f"the kernel of {conduction}+{valence} bands at every Q of {grid} takes "
            f"{size / 1e9:,.0f} GB, and the limit is {LARGEST_KERNEL / 1e9:g} GB; use the projected kernel"
        )
