"""The low excitons of the clamped crystal as levels: at q = 0, and at the momenta that join the bands' valleys.

The electron is on the Wannier function m in cell R, and the hole on n in cell 0, with the amplitude

    Ψ_mn(R) = (1/Nk) Σ_k exp(ik·R) Σ_cv U_mc(k + q) A(k, c, v) U*_nv(k),    radius² = Σ |Ψ_mn(R)|² |R + τ_m − τ_n|²

R + τ_m − τ_n is the nearest image in the supercell, as in the kernel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import fft, linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.excitons.blocks import channel_blocks
from aiida_tdagwph.crystal.excitons.eigenstates import low_eigenstates
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.optical import BRIGHT
from aiida_tdagwph.crystal.kernel.blocks import WannierKernel
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal, zone_distance
from aiida_tdagwph.crystal.lattice.wigner_seitz import nearest_images
from aiida_tdagwph.crystal.symmetry import ENERGY_TOLERANCE, find_operations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.memory import require_memory

SPINS = "unknown", "like", "unlike", "singlet"  # results store the position
DEGENERATE = 5e-4  # eV; excitons of one spin this close are one level
OPTICAL_STATES = 48  # of each channel at q = 0, among which the second bright line is looked for
OPTICAL_LEVELS = 16  # at most, at q = 0
SECOND_LINE = 0.04  # of the first one's strength. A 2p has less, and a 2s more
VALLEY_REACH = 0.4  # eV above the gap, up to which two valleys make a momentum
ONE_VALLEY = 0.1  # of a reciprocal lattice vector; equivalent points this close are of one valley
MOMENTA = 4  # at most, other than zero
FEWEST, MOST = 2, 6  # levels at each of those, if so many are well bound
OUTSKIRTS = 0.8  # of the radius of the largest circle in the supercell
SPILLED = 0.05  # an exciton with more of its weight beyond that feels the supercell


@dataclass(frozen=True, eq=False)
class ExcitonLevel:
    """Degenerate excitons of one momentum and spin."""

    q: int
    band: int  # the excitons below it at this momentum
    degeneracy: int  # at this momentum
    momenta: int  # that symmetry makes equivalent
    energy: float  # eV
    binding: float  # eV below the free pair of its own two bands in its own valley
    hole: int  # the k of that pair's hole
    spin: str  # one of `SPINS`
    dipoles: Complexes  # (exciton, 3), Å; zero unless q = 0
    radius: float | None  # Å, rms; None without orbitals
    held: bool  # whether the supercell is known to be large enough for it

    @property
    def strengths(self) -> Floats:
        """(2,), eV Å²: Σ E |d|² in the plane, and along z."""
        x, y, z = self.energy * (np.abs(self.dipoles) ** 2).sum(axis=0)
        return np.array([x + y, z])

    @property
    def radiating_dipole(self) -> Complexes:
        """(3,), Å: that of the combination of its excitons which has the largest in the plane."""
        _, lengths, directions = np.linalg.svd(self.dipoles * [1, 1, 0])
        return lengths[0] * directions[0]

    def is_in_series(self, other: "ExcitonLevel") -> bool:
        """Whether both are bound below the same free pair, as a 1s and its 2s are."""
        edges = self.energy + self.binding - other.energy - other.binding
        return self.spin == other.spin and abs(edges) < ENERGY_TOLERANCE


def exciton_levels(system: System, inner: InnerGrid | None = None) -> list[ExcitonLevel]:
    """Those at q = 0 up to the bright 2s, and then the lowest of each series at each of the `valley_momenta`."""
    inner = inner or InnerGrid(system, (1, 1, 1))
    require_memory(64.0 * max(map(len, inner.channels(0))) ** 2, f"the excitons on {inner.grid}", "; use fewer points")
    levels = _optical_levels(inner)
    for q, images in valley_momenta(system).items():
        limit = system.pair_energies(*system.pairs(q)).min() - levels[0].binding / 2 + 0.05
        solved = [(channel, *low_eigenstates(inner, q, channel, limit)) for channel in inner.channels(q)]
        listed: list[ExcitonLevel] = []
        for level in islice(_levels(inner, q, images, solved, limit), OPTICAL_LEVELS):
            if len(listed) < FEWEST or not any(map(level.is_in_series, listed)):
                listed.append(level)
        levels += listed[:MOST]
    return levels


def valley_momenta(system: System) -> dict[int, int]:
    """The q ≠ 0 from a valley of holes to one of electrons, lowest first: one of each star, and how many it stands for.

    A valley whose bottom lies between points of the grid has several equally low ones, which count once.
    """
    grid, depths = system.grid, (system.conduction.min(axis=1), -system.valence.max(axis=1))
    electrons, holes = (_valleys(system.lattice, grid, depth) for depth in depths)
    energies = (depths[0][electrons, None] + depths[1][holes]).ravel()
    maps = np.array([np.arange(len(grid)), *(operation.points for operation in find_operations(system))])
    width = ONE_VALLEY * np.linalg.norm(reciprocal(system.lattice)[:2], axis=1).min()
    stars: dict[int, int] = {}
    for n in np.argsort(energies, kind="stable")[: np.count_nonzero(energies <= system.gap + VALLEY_REACH)]:
        ends = electrons[n // len(holes)], holes[n % len(holes)]
        images = maps[:, grid.number(grid.steps[ends[0]] - grid.steps[ends[1]])]
        if (q := int(images.min())) != 0 and q not in stars:
            moves = [zone_distance(grid.points[maps[:, k]], grid.points[[k]], system.lattice)[:, 0] for k in ends]
            stars[q] = len(set(images)) // len(set(images[np.maximum(*moves) < width]))
        if len(stars) == MOMENTA:
            break
    return stars


def _valleys(lattice: Floats, grid: Grid, energies: Floats) -> Integers:
    """The points at which `energies` (k,) are no higher than at any neighbour."""
    offsets = np.unique((Grid((3, 3, 3)).steps - 1) * np.greater(grid.size, 1), axis=0)
    vectors = offsets / grid.size @ reciprocal(lattice)
    products = vectors @ vectors.T
    offsets = offsets[(products <= 1.001 * products.diagonal()).all(axis=1)]  # no other point lies between
    return np.flatnonzero(energies <= energies[grid.number(grid.steps[:, None] + offsets)].min(axis=1))


def _optical_levels(inner: InnerGrid) -> list[ExcitonLevel]:
    """In double precision, since rounding would make the dark ones shine."""
    solved, limit, (conduction, valence) = [], np.inf, inner.bands
    for hamiltonian, (electrons, holes) in channel_blocks(inner, 0):
        energies, vectors = linalg.eigh(hamiltonian, subset_by_index=(0, min(OPTICAL_STATES, len(holes)) - 1))
        if len(energies) < len(holes):
            limit = min(limit, energies[-1] - DEGENERATE)
        k = np.searchsorted(inner.points, holes // valence)
        solved.append(((k * conduction + electrons % conduction) * valence + holes % valence, energies, vectors))
    levels = list(islice(_levels(inner, 0, 1, solved, max(limit, min(part[1][0] for part in solved))), OPTICAL_LEVELS))
    strengths = np.array([level.strengths[0] for level in levels])
    first = int(np.argmax(strengths >= BRIGHT * strengths.max()))
    for n in range(first + 1, len(levels)):
        if levels[n].is_in_series(levels[first]) and strengths[n] > SECOND_LINE * strengths[first] > 0:
            return levels[: n + 1]
    return levels


def _levels(
    inner: InnerGrid, q: int, images: int, solved: list[tuple[Integers, Floats, Complexes]], limit: float
) -> Iterator[ExcitonLevel]:
    """The lowest, and the other bound ones up to `limit` eV.

    `solved` has each channel's positions among the pairs, its energies and its vectors.
    """
    system, pairs = inner.system, inner.pairs(q)
    energies, (family, edges, valleys) = np.concatenate([part[1] for part in solved]), _families(inner, q)
    amplitudes = np.zeros((len(energies), len(family)), dtype=complex)
    filled = np.concatenate([channel[: len(vectors)] for channel, _, vectors in solved])  # short above the limit
    amplitudes[:, filled] = linalg.block_diag(*(part[2].T for part in solved))
    order = np.argsort(energies, kind="stable")
    energies, amplitudes = energies[order], amplitudes[order]
    spins = _spins(system, *(states[np.abs(amplitudes).argmax(axis=1)] for states in pairs))
    bare, left = system.pair_dipoles(*pairs) * np.sqrt(inner.weight) * (q == 0), np.ones(len(order), dtype=bool)
    for first in (n for n in np.flatnonzero(energies <= limit) if left[n]):
        members = left & (spins == spins[first]) & (energies < energies[first] + DEGENERATE)
        left &= ~members
        energy, states = float(energies[members].mean()), amplitudes[members]
        main = np.bincount(family, (np.abs(states) ** 2).sum(axis=0)).argmax()
        if energy > edges[main] and first > 0:
            continue
        yield ExcitonLevel(
            q,
            int(first),
            len(states),
            images,
            energy,
            float(edges[main]) - energy,
            int(valleys[main]),
            str(spins[first]),
            states.conj() @ bare,
            *_extent(inner, q, states),
        )


def _families(inner: InnerGrid, q: int) -> tuple[Integers, Floats, Integers]:
    """A family is two bands in one valley. Each pair's family; each family's lowest pair in eV, and its valley's k.

    They are found on the System's own grid, which comes closer to the band edges than an inner one.
    """
    system, grid = inner.system, inner.system.grid
    electrons, holes = system.pairs(q)
    energies = system.pair_energies(electrons, holes)
    lowest = energies.reshape(len(grid), -1).min(axis=1)
    valleys = _valleys(system.lattice, grid, lowest)
    valleys = valleys[lowest[valleys] <= lowest.min() + 2 * VALLEY_REACH]
    nearest = valleys[zone_distance(grid.points, grid.points[valleys], system.lattice).argmin(axis=1)]
    labels = [nearest[holes // inner.bands[1]]]
    for sectors, states in zip(system.kernel.sectors, (electrons, holes), strict=True):
        ranks = np.tril(sectors[:, :, None] == sectors[:, None]).sum(axis=2)  # bands of two sectors may cross
        labels += [sectors.ravel()[states], ranks.ravel()[states]]
    kinds, family = np.unique(labels, axis=1, return_inverse=True)
    edges = np.full(kinds.shape[1], np.inf)
    np.minimum.at(edges, family.ravel(), energies)
    return family.reshape(len(grid), -1)[inner.points].ravel(), edges, kinds[0]


def _spins(system: System, electrons: Integers, holes: Integers) -> np.ndarray:
    """Of pairs. The two sectors of spinors are those of the layer's mirror."""
    conduction, valence = (sectors.ravel() for sectors in system.kernel.sectors)
    if system.spin_degeneracy == 2 or len(np.union1d(conduction, valence)) != 2:
        return np.full(len(holes), "singlet" if system.spin_degeneracy == 2 else "unknown")
    return np.where(conduction[electrons] == valence[holes], "like", "unlike")


def _extent(inner: InnerGrid, q: int, amplitudes: Complexes) -> tuple[float | None, bool]:
    """The rms radius in Å of the excitons (exciton, pair) together, and whether the supercell holds them."""
    system, grid = inner.system, inner.grid
    if not isinstance(kernel := system.kernel, WannierKernel):
        return None, False
    orbitals, steps = kernel.orbitals, system.grid.steps
    electrons = orbitals.conduction.vectors[system.grid.number(steps[inner.points] + steps[q])]
    holes, density = adjoint(orbitals.valence.vectors[inner.points]), np.zeros(())
    for amplitude in amplitudes.reshape(-1, len(grid), *inner.bands):
        waves = (electrons @ amplitude @ holes).reshape(*grid.size, len(orbitals.site), -1)
        density = density + np.abs(fft.ifftn(waves, axes=(0, 1, 2), norm="ortho")) ** 2 / len(amplitudes)
    on_site = np.eye(orbitals.site.max() + 1)[orbitals.site]
    density = on_site.T @ density.reshape(len(grid), len(on_site), -1) @ on_site
    cells, weights = nearest_images(grid, system.lattice, bonds := _bonds(system.lattice, kernel))
    distances = np.linalg.norm((cells @ system.lattice)[:, None, None] + bonds, axis=-1)
    weights = weights * density[grid.number(cells)]
    circle = np.pi / np.linalg.norm(reciprocal(system.lattice)[:2] / np.array(grid.size)[:2, None], axis=1).max()
    held = min(grid.size[:2]) > 2 and weights[distances > OUTSKIRTS * circle].sum() < SPILLED
    return float(np.sqrt((weights * distances**2).sum())), bool(held)


def _bonds(lattice: Floats, kernel: WannierKernel) -> Floats:
    """(s, t, 3), Å: τ_s − τ_t. W is even about that bond, which therefore is its phase at the smallest momenta."""
    phases = np.angle(kernel.interaction.screened[kernel.grid.number(np.eye(3, dtype=np.int64))])
    return np.moveaxis(phases, 0, -1) * kernel.grid.size / (2 * np.pi) @ lattice
