"""Dipoles with the crystal's symmetry, from the mean of H and r over it, and how far a Material's own lack it.

Wannier90 finds r from finite differences in k. Their error depends on where an orbital lies in the cell, so r lacks
the crystal's symmetry. A basis can also lack it in its gauge, while its bands have it. A rotation or mirror S takes

    H(k) → D H(S⁻¹k) D†,    ρ(k) → D S ρ(S⁻¹k) D†,    X(k) = Σ_R exp(ik·(R + τ_n − τ_m)) X_mn(R)

where ρ is r less the orbitals' positions τ. Time reversal adds a conjugate. A Material does not store the unitary
matrix D, so it is taken as the one that changes H and ρ least.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.electrons.bands import BlochStates, bloch_hamiltonian, bloch_states, dipoles
from aiida_tdagwph.crystal.electrons.basis_check import DOUBTFUL_SPLITTING, rotations, rounded_group
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum, in_cells
from aiida_tdagwph.crystal.material import Material

SAME_PLACE = 0.01  # Å
POSITION_WEIGHT = 0.02  # eV/Å; ρ decides only what H leaves open, such as the phase between two sectors
GAUGE_TOLERANCE = 0.2  # eV; the basis lacks an operation that changes an element of H(k) by more. `wse2` has 0.04
SAMPLES = 32  # k points from which D is found
SAME_LEVEL = 0.05  # eV; the half width within which a level of the averaged H stands for one of the Material's
TEST_GRID = Grid((12, 12, 1))
EDGE_WIDTH = 0.1  # eV above the direct gap, over which the weight of a transition in that test falls by e


@dataclass(frozen=True, eq=False)
class _Move:
    """An operation of the space group, without its D."""

    matrix: Integers  # (3, 3): as in `SpaceGroup`
    reverses: bool
    translation: Floats  # (3,)

    @property
    def key(self) -> Integers:
        """(4, 4): its products are those of the operations, translations aside."""
        key = np.diag([0, 0, 0, -1 if self.reverses else 1])
        key[:3, :3] = self.matrix
        return key

    @property
    def rotation(self) -> Integers:
        return -self.matrix if self.reverses else self.matrix

    @property
    def powers(self) -> list[Integers]:
        """The keys of its distinct powers, from the identity on."""
        powers = [np.eye(4, dtype=np.int64)]
        while not np.array_equal(following := powers[-1] @ self.key, powers[0]):
            powers.append(following)
        return powers


def with_symmetric_operators(material: Material) -> tuple[Material, int]:
    """With H and r averaged over the operations that the Wannier basis has, and the number of those.

    Those that turn the layer over are left out, since a field across it breaks them without a trace in the atoms.
    The mean over the rotations, and then over a mirror and time reversal, is the mean over all.
    """
    group, operators, known = rounded_group(material), _on_grid(material), [np.eye(4, dtype=np.int64)]
    moves = [_Move(*parts) for parts in zip(group.matrices, group.reverses.tolist(), group.translations, strict=True)]
    for move in sorted(moves, key=lambda move: -len(move.powers)):
        if move.rotation[2, 2] < 0 or any(np.array_equal(move.key, key) for key in known):
            continue
        if (unitary := _representation(material, move, operators)) is None:
            continue
        images = [operators]
        for _ in move.powers[1:]:
            images.append(unitary @ _moved(material, move, images[-1]) @ adjoint(unitary))
        operators = np.mean(images, axis=0)
        known = list(np.unique([key @ power for key in known for power in move.powers], axis=0))
    return (_from_grid(material, operators) if len(known) > 1 else material), len(known)


def _representation(material: Material, move: _Move, operators: Complexes) -> Complexes | None:
    """D, or None if the basis lacks the operation. It joins only orbitals whose places the operation joins."""
    grid, places = material.electron_grid, _places(material)
    offsets = places @ move.rotation.T + move.translation - places[:, None]
    rows, columns = np.nonzero(np.linalg.norm((offsets - np.rint(offsets)) @ material.lattice, axis=-1) < SAME_PLACE)
    if len(set(rows)) < len(places) or grid.find(grid.points @ move.matrix) is None:
        return None
    moved, some = _moved(material, move, operators), np.unique(np.linspace(0, len(grid) - 1, SAMPLES).astype(int))
    weights = np.array([1.0, *3 * [POSITION_WEIGHT]])[:, None, None]
    left, right = ((weights * matrices[some]).reshape(-1, len(places), len(places)) for matrices in (operators, moved))
    # Σ ‖X D − D X′‖² as a quadratic form in the elements of D.
    same_row, same_column = rows[:, None] == rows, columns[:, None] == columns
    form = (left @ left).sum(axis=0)[np.ix_(rows, rows)] * same_column
    form += (right @ right).sum(axis=0).T[np.ix_(columns, columns)] * same_row
    for one, other in zip(left, right, strict=True):
        form -= 2 * one[np.ix_(rows, rows)] * other.T[np.ix_(columns, columns)]
    misfits, solutions = np.linalg.eigh(form)
    best = solutions[:, misfits < 2 * misfits[0] + 1e-10 * misfits[-1]]
    matrix = np.zeros((len(places), len(places)), dtype=complex)
    matrix[rows, columns] = best @ np.exp(1j * np.arange(best.shape[1]) ** 2)
    before, _, after = np.linalg.svd(matrix)
    unitary = before @ after
    misfit = np.abs(unitary @ moved[:, 0] @ adjoint(unitary) - operators[:, 0]).max()
    edges = np.linalg.eigvalsh(np.stack([operators[:, 0], moved[:, 0]]))[..., material.filled_bands - 1 :][..., :2]
    return unitary if misfit < GAUGE_TOLERANCE and np.ptp(edges, axis=0).max() < DOUBTFUL_SPLITTING else None


def _moved(material: Material, move: _Move, operators: Complexes) -> Complexes:
    """Their image, but for D."""
    grid = material.electron_grid
    sources = grid.points @ move.matrix
    numbers = grid.nearest(sources)
    values = operators[numbers] * _bond_phases(material, sources - grid.points[numbers])
    mixing = np.eye(4)
    mixing[1:, 1:] = material.lattice.T @ move.rotation @ np.linalg.inv(material.lattice.T)
    return np.einsum("ab,kbmn->kamn", mixing, values.conj() if move.reverses else values, optimize=True)


def _on_grid(material: Material) -> Complexes:
    """(k, 4, m, n): H in eV, and ρ in Å."""
    grid, values = material.electron_grid, np.concatenate([material.hamiltonian[..., None], material.position], axis=3)
    values = np.moveaxis(values, 3, 1) - _home_cell(material)
    return fourier_sum(grid.points, grid.steps, values) * _bond_phases(material, grid.points)


def _from_grid(material: Material, operators: Complexes) -> Material:
    grid = material.electron_grid
    values = in_cells(grid, operators * _bond_phases(material, -grid.points)) + _home_cell(material)
    return replace(material, hamiltonian=values[:, 0], position=np.moveaxis(values[:, 1:], 1, 3))


def _home_cell(material: Material) -> Floats:
    """(R, 4, m, n): the part of r that ρ lacks."""
    orbitals = np.arange(len(material.centres))
    values = np.zeros((len(material.electron_grid), 4, len(orbitals), len(orbitals)))
    values[0, 1:, orbitals, orbitals] = material.orbital_positions
    return values


def _places(material: Material) -> Floats:
    """(orbital, 3): τ in crystal coordinates."""
    return material.orbital_positions @ np.linalg.inv(material.lattice)


def _bond_phases(material: Material, points: Floats) -> Complexes:
    """(k, 1, m, n): exp(ik·(τ_n − τ_m))."""
    phases = np.exp(2j * np.pi * points @ _places(material).T)
    return (phases.conj()[:, :, None] * phases[:, None])[:, None]


_averaged = lru_cache(maxsize=1)(with_symmetric_operators)


def symmetric_dipoles(material: Material, conduction: BlochStates, valence: BlochStates) -> Complexes:
    """⟨c k|r|v k⟩: (k, c, v, 3), Å, of the averaged H and r, in the gauge of the Material's own states."""
    averaged, operations = _averaged(material)
    if operations == 1:
        return dipoles(material, conduction, valence)
    levels, vectors = np.linalg.eigh(bloch_hamiltonian(averaged, valence.points))

    def counterparts(states: BlochStates) -> BlochStates:
        nearness = 1 / (1 + ((levels[:, :, None] - states.energies[:, None]) / SAME_LEVEL) ** 4)
        projected = vectors @ (nearness * (adjoint(vectors) @ states.vectors))
        return replace(states, vectors=projected / np.linalg.norm(projected, axis=1, keepdims=True))

    return dipoles(averaged, counterparts(conduction), counterparts(valence))


def dipole_asymmetry(material: Material) -> tuple[float, float]:
    """Of the Material's own dipoles, and of the `symmetric_dipoles`.

    Each is the largest relative difference in the absorption at the band edge, between two polarisations in the plane
    that the crystal's symmetry makes equivalent.
    """
    states, filled = bloch_states(material, TEST_GRID.points), material.filled_bands
    conduction, valence = states.select(slice(filled, filled + 4)), states.select(slice(max(filled - 4, 0), filled))
    gaps = conduction.energies[:, :, None] - valence.energies[:, None]
    weights = np.exp((gaps.min() - gaps) / EDGE_WIDTH)
    vectors = reciprocal(material.lattice)[:2, :2]
    turns = np.array([m[:2, :2] for m in rotations(material) if TEST_GRID.find(TEST_GRID.points @ m) is not None])
    turns = np.linalg.inv(vectors) @ turns @ vectors

    def asymmetry(values: Complexes) -> float:
        tensor = np.einsum("kcv,kcvx,kcvy->xy", weights, values[..., :2], values[..., :2].conj())
        excess = tensor - (turns.mT @ tensor.real @ turns).mean(axis=0)
        return float(np.ptp(np.linalg.eigvalsh(excess)) / max(np.trace(tensor).real / 2, 1e-300))

    stored, averaged = (asymmetry(of(material, conduction, valence)) for of in (dipoles, symmetric_dipoles))
    return stored, averaged
