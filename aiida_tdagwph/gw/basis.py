"""How a Material's Wannier functions are made of the wavefunctions of DFT, after checking that they are."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.electrons.bands import BAND_EDGE, BlochStates, bloch_hamiltonian, bloch_states
from aiida_tdagwph.crystal.electrons.basis_check import DEPTH
from aiida_tdagwph.crystal.electrons.plane_waves import Wavefunctions, Waves, neighbour_overlaps
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point, reciprocal
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError, MismatchError

SAME_LEVEL = 2e-3  # eV; two runs of pw.x on one ground state agree better
SAME_PLACE = 1e-3  # Å
MISPLACED = 0.06  # eV; the loosest protocol allows the Wannier bands this error
MULTIPLET = 0.1  # eV; bands this close count as one, since a Wannier state may be any mixture of them
TWIST = 0.5  # radians
CONTAINED = 0.9  # of a state near a band edge, within the bands that stand for it


def check_crystal(material: Material, lattice: Floats, positions: Floats, name: str) -> None:
    """Atoms may be in another order or cell, but the origin and the axes must be the same."""
    if np.allclose(lattice, material.lattice, rtol=0, atol=SAME_PLACE) and len(positions) == len(material.masses):
        offsets = (positions[:, None] - material.atom_positions) @ np.linalg.inv(lattice)
        if np.linalg.norm((offsets - np.rint(offsets)) @ lattice, axis=-1).min(axis=0).max() < SAME_PLACE:
            return
    raise MismatchError(f"{name}: has another cell or other atomic positions than {material.name}")


def near_edge(energies: Floats) -> Floats:
    """(k, band): which states of one manifold carriers reach. The `energies` ascend away from the gap."""
    return energies < energies.min() + BAND_EDGE


@dataclass(frozen=True, eq=False)
class WannierWaves:
    """The Material's orbitals in plane waves."""

    material: Material
    source: Wavefunctions
    rotation: Complexes  # (k, band, orbital)

    def __post_init__(self) -> None:
        material, name = self.material, self.source.name
        check_crystal(material, self.source.lattice, self.source.atom_positions, name)
        if min(material.electron_grid.size[:2]) < 3:
            raise InputError(f"GW needs three k points along each axis at least, and not {material.electron_grid}")
        rebuilt = adjoint(self.rotation) @ (self.source.energies[..., None] * self.rotation)
        error = np.abs(rebuilt - bloch_hamiltonian(material, material.electron_grid.points)).max()
        if error > SAME_LEVEL:
            raise MismatchError(
                f"the Hamiltonian of {material.name} is {error:.2g} eV from that of {name} with the .ukk file; "
                "they are of different runs"
            )
        for axis in 0, 1:
            self._check_phases(axis)

    def band_errors(self, depth: float) -> Floats:
        """(k, state), eV: each Wannier band less the band of DFT that it is mostly made of.

        It is zero for frozen states, and is set to zero for those that DFT has beyond `depth` eV from the band edges.
        """
        material, levels = self.material, self.source.energies[..., None]
        states = bloch_states(material, material.electron_grid.points)
        shares = np.abs(self.rotation @ states.vectors) ** 2  # (k, band, state)
        median = np.take_along_axis(levels, (shares.cumsum(axis=1) > 0.5).argmax(axis=1, keepdims=True), axis=1)
        shares *= np.abs(levels - median) < MULTIPLET
        exact = (shares * levels).sum(axis=1) / shares.sum(axis=1)
        top, bottom = exact[:, : material.filled_bands].max(), exact[:, material.filled_bands :].min()
        counted = (shares.sum(axis=1) > 0.5) & (exact > top - depth) & (exact < bottom + depth)
        return np.where(counted, states.energies - exact, 0)

    @property
    def misplaced_band(self) -> str | None:
        """A warning, if the Wannier bands miss those of DFT in the valleys."""
        errors = self.band_errors(DEPTH)
        k, state = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        if abs(errors[k, state]) < MISPLACED:
            return None
        return (
            f"a Wannier band near the gap is {errors[k, state]:+.2f} eV from that of DFT at k = "
            f"{format_point(self.material.electron_grid.points[k])}, which is mended only on the coarse grid; "
            "change the windows or the projections"
        )

    def load(self, k: int) -> Waves:
        """The Bloch sums of the orbitals."""
        waves = self.source.load(k)
        return Waves(waves.millers, np.tensordot(self.rotation[k], waves.coefficients, axes=(0, 0)))

    def _check_phases(self, axis: int) -> None:
        """With the right phases the orbitals are localised, so neighbouring states overlap as in tight binding."""
        material, grid = self.material, self.material.electron_grid
        vectors = bloch_states(material, grid.points).vectors
        bras = adjoint(vectors[grid.number(grid.steps + np.eye(3, dtype=np.int64)[axis])])
        phases = np.exp(1j * material.centres @ reciprocal(material.lattice)[axis] / grid.size[axis])
        exact = bras @ neighbour_overlaps(self.load, grid, axis) @ vectors
        agreement = ((bras * phases @ vectors).conj() * exact).sum(axis=1)
        twist = np.abs(np.angle(agreement)) * (np.abs(agreement) > 0.3)
        if twist.max() > TWIST or agreement.real.mean() < 0.4:
            raise MismatchError(
                f"{self.source.name}: its phases, as at k = {format_point(grid.points[twist.max(axis=1).argmax()])}, "
                "are not those that the Wannier functions were made from. Each run of pw.x has its own, so use the "
                "very folder that epw.x read"
            )


@dataclass(frozen=True, eq=False)
class Basis:
    """The wavefunctions of GW on the grid of its corrections, and the Material's orbitals in them."""

    waves: Wavefunctions
    overlaps: Complexes  # (k, spin, band, orbital). There are two spins only for spinors in spinless bands

    def expand(self, states: BlochStates, bands: slice) -> Complexes:
        """(k, spin, band, state), within some of the bands."""
        return self.overlaps[:, :, bands] @ states.vectors[:, None]


def wannier_run_basis(orbitals: WannierWaves, grid: Grid) -> Basis:
    """For a GW run on the wavefunctions of the Material itself. `grid` is the Material's, or divides it."""
    waves, kept = orbitals.source, orbitals.source.grid.nearest(grid.points)
    fewer = replace(
        waves, grid=grid, numbers=waves.numbers[kept], energies=waves.energies[kept], load=lambda k: waves.load(kept[k])
    )
    return Basis(fewer, orbitals.rotation[kept, None])


def spinless_basis(orbitals: WannierWaves, spinless: Wavefunctions) -> Basis:
    """For a GW run without spin-orbit coupling. The overlaps are computed, so any phases will do."""
    check_crystal(orbitals.material, spinless.lattice, spinless.atom_positions, spinless.name)
    if spinless.spinors or 2 * spinless.filled != orbitals.source.filled:
        raise MismatchError(
            f"{spinless.name}: must be without spinors, and have the electrons of {orbitals.source.name}"
        )
    overlaps = []
    for k, same in enumerate(orbitals.source.grid.nearest(spinless.grid.points)):
        spinors = orbitals.load(same)
        overlaps.append(spinless.load(k).at(spinors.millers)[:, 0].conj() @ spinors.coefficients.transpose(1, 2, 0))
    return Basis(spinless, np.array(overlaps))
