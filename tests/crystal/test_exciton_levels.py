"""The levels of the table of excitons, against models that are solved in real space, and against symmetry."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.coulomb.interaction import Keldysh
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.levels import exciton_levels, valley_momenta
from aiida_tdagwph.crystal.excitons.optical import optical_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.errors import TooLargeError
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.memory import memory_budget
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.excitons import solve
from tests.models import honeycomb

LATTICE = np.diag([3.0, 3.5, 20.0])
SITES = np.array([[0, 0, 0], [1.1, 0.6, 0]])
SCREENING = Keldysh(10.0)


def two_orbitals(side, within, hoppings=((0, 0), (0, 0))):
    """On a rectangular lattice. `hoppings` are each orbital's to its own kind, along x and along y."""
    model, hamiltonian = honeycomb(), np.zeros((9, 2, 2), dtype=complex)
    hamiltonian[0] = within
    for cell, pair in zip(np.eye(3, dtype=int), np.transpose(hoppings), strict=False):
        hamiltonian[model.electron_grid.number(np.array([cell, -cell]))] = np.diag(pair)
    model.position[0, [0, 1], [0, 1]] = SITES
    places = {"lattice": LATTICE, "atom_positions": SITES, "centres": SITES}
    sampling = Sampling(Grid((side, side, 1)), 1, 1, gap=6.0, screening=SCREENING, exchange=False)
    return clamped_system(replace(model, hamiltonian=hamiltonian, **places), sampling)


def test_the_excitons_of_separate_molecules_have_the_radii_of_their_sites():
    within = [[2.0, 1.5], [1.5, -2.0]]
    vectors, system = np.linalg.eigh(within)[1], two_orbitals(12, within)
    shares = np.outer(vectors[:, 1] ** 2, vectors[:, 0] ** 2)  # of the electron's site and the hole's
    distances = np.linalg.norm((plane_vectors(2) @ LATTICE)[:, None, None] + SITES[:, None] - SITES, axis=-1)
    bindings = (shares * SCREENING.potential(np.where(distances == 0, 3.0, distances))).sum(axis=(1, 2))
    radii, order = np.sqrt((shares * distances**2).sum(axis=(1, 2))), np.argsort(-bindings)[:4]
    levels = exciton_levels(system)[:4]
    assert [level.binding for level in levels] == pytest.approx(bindings[order], abs=1e-6)
    assert [level.radius for level in levels] == pytest.approx(radii[order], abs=0.03)  # the bond is read off W
    assert {(level.spin, level.degeneracy, level.held) for level in levels} == {("singlet", 1, True)}
    bright = np.abs(vectors[:, 1] * vectors[:, 0] @ SITES) * 12  # all the molecules in phase
    assert np.abs(levels[0].radiating_dipole) == pytest.approx(bright, abs=1e-6)


def test_an_indirect_exciton_is_that_of_the_relative_motion_in_real_space():
    side, electron, hole = 15, (0.5, -0.4), (0.3, 0.2)  # the electron's valley is at (1/2, 0), and the hole's at Γ
    system = two_orbitals(side + 1, np.diag([5.0, -5.0]), (electron, hole))
    cells = plane_vectors(side // 2) @ LATTICE
    distances = np.linalg.norm(cells + SITES[0] - SITES[1], axis=1)
    steps = [np.linalg.norm(np.abs(cells[:, None] - cells) - LATTICE[axis], axis=-1) < 1e-9 for axis in (0, 1)]
    energies, vectors = np.linalg.eigh(-0.8 * steps[0] - 0.6 * steps[1] - np.diag(SCREENING.potential(distances)))
    level = next(level for level in exciton_levels(system) if level.q != 0)
    assert (system.grid.points[level.q].tolist(), level.hole, level.momenta) == ([0.5, 0, 0], 0, 1)
    assert level.binding == pytest.approx(-2.8 - energies[0], abs=1e-3)
    assert level.radius == pytest.approx(np.sqrt(vectors[:, 0] ** 2 @ distances**2), rel=0.01)
    assert level.held
    assert not level.strengths.any()


@pytest.fixture(scope="module")
def system(wse2):
    return clamped_system(wse2, Sampling(Grid((12, 12, 1))))


def test_the_levels_of_wse2_obey_its_symmetry(system):
    dark, bright, *others = levels = exciton_levels(system)
    assert [(level.spin, level.degeneracy) for level in (dark, bright)] == [("unlike", 2), ("like", 2)]
    for level in levels:  # the mirror lets like spins radiate only in the plane, and unlike ones only along z
        assert level.strengths[int(level.spin == "like")] < 1e-9 * bright.strengths[0]
        exact = solve(system, level.q)[0][level.band : level.band + level.degeneracy]
        assert exact == pytest.approx(level.energy, abs=5e-4)
    assert 0 < dark.strengths[1] < 0.02 * bright.strengths[0]
    at_k = system.conduction[dark.hole] - system.valence[dark.hole, -1]
    assert [dark.energy + dark.binding, bright.energy + bright.binding] == pytest.approx(at_k, abs=1e-4)
    assert sorted({level.q: level.momenta for level in others if level.q != 0}.values()) == [2, 3, 6]  # K, M and Q
    assert not any(level.held for level in levels)


def test_the_levels_at_zero_momentum_end_with_the_second_bright_line_of_the_first_series(wse2):
    system = clamped_system(wse2, Sampling(Grid((18, 18, 1))))
    (energies, dipoles), levels = optical_excitons(system), [level for level in exciton_levels(system) if level.q == 0]
    strengths = energies * (np.abs(dipoles[:, :2]) ** 2).sum(axis=1)
    lines = np.flatnonzero(strengths > 0.05 * strengths[:4].max())[:4].reshape(2, 2)
    assert [levels[1].energy, levels[-1].energy] == pytest.approx(energies[lines].mean(axis=1), abs=1e-6)
    assert [levels[1].strengths[0], levels[-1].strengths[0]] == pytest.approx(strengths[lines].sum(axis=1), rel=1e-3)
    assert levels[-1].is_in_series(levels[1])
    assert levels[-1].radius > levels[1].radius


def test_an_inner_grid_gives_the_levels_of_a_grid_of_its_size(wse2, system):
    fine = clamped_system(wse2, Sampling(Grid((24, 24, 1))))
    for ours, theirs in zip(exciton_levels(fine, InnerGrid.of(fine, 12))[:2], exciton_levels(system), strict=False):
        assert (ours.energy, ours.binding) == pytest.approx((theirs.energy, theirs.binding), abs=1e-5)
        assert ours.radius == pytest.approx(theirs.radius, rel=1e-3)
        assert ours.strengths == pytest.approx(4 * theirs.strengths, rel=1e-3, abs=1e-6)


def test_a_valley_between_the_points_of_the_grid_counts_once():
    system = two_orbitals(15, np.diag([5.0, -5.0]), ((0.5, -0.4), (0.3, 0.2)))
    assert {tuple(system.grid.steps[q]): count for q, count in valley_momenta(system).items()} == {(7, 0, 0): 1}


def test_a_system_file_has_levels_without_spin_or_radius():
    system = read_system(ANSWERS / "exact" / "weak_damped" / "system.h5", False)
    levels = exciton_levels(system)
    assert {(level.spin, level.radius, level.held) for level in levels} == {("unknown", None, False)}
    exact = [solve(system, level.q)[0][level.band] for level in levels]
    assert [level.energy for level in levels] == pytest.approx(exact, abs=1e-5)


def test_too_large_a_grid_is_refused(system):
    with memory_budget(1e6), pytest.raises(TooLargeError, match="the excitons on 12×12"):
        exciton_levels(system)
