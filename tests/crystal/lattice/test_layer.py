"""Any cell of a crystal gives the same layer, and the same Wannier functions."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, make_supercell, mx2
from scipy.spatial.transform import Rotation

from aiida_tdagwph.crystal.electrons.projections import choose_windows
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import grid_by_distance, grid_problem, standard_layer, vacuum_problem
from aiida_tdagwph.crystal.phonons.modes import instability
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.projection_table import resolve_projections

WSE2 = mx2("WSe2", a=3.3, thickness=3.24, vacuum=7.38)
PHOSPHORENE = Atoms(
    "P4",
    cell=[3.3, 4.6, 18],
    scaled_positions=[[0, 0.09, 0.56], [0.5, 0.41, 0.56], [0.5, 0.59, 0.44], [0, 0.91, 0.44]],
    pbc=True,
)


def layer_of(atoms):
    return standard_layer(atoms.cell.array, atoms.positions, tuple(atoms.symbols), tuple(atoms.pbc))


def scrambled(atoms, seed):
    """In a supercell with other axes, turned, shifted, wrapped, shuffled and rounded as in a file."""
    random = np.random.default_rng(seed)
    matrix = [[[1, 0], [0, 1]], [[1, 0], [1, 1]], [[1, 0], [1, 2]], [[2, 1], [1, 3]]][seed % 4]
    atoms = make_supercell(atoms, [[*matrix[0], 0], [*matrix[1], 0], [0, 0, 1]])
    axes, turn = random.permutation(3), Rotation.random(random_state=seed).as_matrix()
    periodic = np.array([True, True, seed % 2 == 0])[axes]
    positions = (atoms.positions + random.normal(size=3) * 9) @ turn
    other = Atoms(atoms.symbols, positions, cell=atoms.cell[axes] @ turn, pbc=True)[random.permutation(len(atoms))]
    other.set_scaled_positions(other.get_scaled_positions().round(5))
    other.pbc = periodic
    return other


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("atoms", [mx2("WSe2", a=3.3, thickness=3.36, vacuum=6), graphene("BN", a=2.5, vacuum=6)])
def test_a_honeycomb_crystal_has_one_standard_setting(atoms, seed):
    clean, other = layer_of(atoms), layer_of(scrambled(atoms, seed))
    assert other.symbols == clean.symbols
    assert other.symbols[0] in "WB"
    assert np.allclose(other.lattice, clean.lattice, atol=1e-4)
    assert np.allclose(other.positions, clean.positions, atol=1e-3)
    assert np.allclose(np.linalg.solve(other.lattice.T, other.positions[0]), [1 / 3, 2 / 3, 0], atol=1e-12)
    assert other.thickness == pytest.approx(np.ptp(atoms.positions[:, 2]), abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_another_crystal_keeps_its_bonds(seed):
    layer = layer_of(scrambled(PHOSPHORENE, seed))
    distances = Atoms(layer.symbols, layer.positions, cell=layer.lattice, pbc=True).get_all_distances(mic=True)
    assert np.allclose(np.sort(distances, None), np.sort(PHOSPHORENE.get_all_distances(mic=True), None), atol=1e-3)
    assert np.allclose(np.abs(layer.lattice), PHOSPHORENE.cell, atol=1e-4)
    assert layer.family is None


@pytest.mark.parametrize("formula", [f"{metal}{anion}2" for metal in ("Mo", "W") for anion in ("S", "Se", "Te")])
@pytest.mark.parametrize(("electrons", "spinors", "skipped"), [(18, False, 2), (26, True, 12), (60, True, 46)])
def test_semicore_states_are_skipped_whatever_their_number(formula, electrons, spinors, skipped):
    layer = layer_of(scrambled(mx2(formula, vacuum=7), 1))
    table = resolve_projections({}, layer, electrons // (2 - spinors), spinors)
    assert table.bands == range(skipped, skipped + 11 * (1 + spinors))
    assert "".join(table.orbitals).replace(":d", "").replace(":p", "2") == formula


@pytest.mark.parametrize(
    ("atoms", "given", "message"),
    [
        (mx2(kind="1T", vacuum=7), {}, "automatic only for"),
        (PHOSPHORENE, {"orbitals": ["P:p"]}, '"functions": Field required'),
        (PHOSPHORENE, {"orbitals": ["P:p"], "functions": 4}, "both sides of the gap"),
        (PHOSPHORENE, {"orbitals": ["P:p'\n/"], "functions": 12}, "one projection of Wannier90"),
        (mx2(vacuum=7), {"Frozen_ev": 1}, "the keys are orbitals, functions"),
    ],
)
def test_projections_that_cannot_work_are_refused(atoms, given, message):
    with pytest.raises(InputError, match=message):
        resolve_projections(given, layer_of(atoms), 10, False)


def test_bands_that_touch_others_are_disentangled():
    apart = np.array([[-9.0, -1, 1, 4, 6], [-8, -2, 2, 5, 7]])
    touching = np.array([[-9.0, -1, 1, 4, 4], [-8, -2, 1.5, 1.8, 2]])
    assert vars(choose_windows(apart, 2, range(1, 4), None, None)) == {
        "bands": range(1, 4),
        "frozen": None,
        "outer": None,
    }
    windows = choose_windows(touching, 2, range(1, 4), None, None)
    assert (windows.bands, windows.frozen) == (range(1, 5), pytest.approx(1.98))
    with pytest.raises(InputError, match=r"it can reach 0\.98 eV"):
        choose_windows(touching, 2, range(1, 4), 1.5, None)


def test_vacuum_and_grids():
    assert vacuum_problem(layer_of(mx2("WSe2", thickness=3.4, vacuum=5))) is None
    for vacuum in (4.5, None):
        assert "needs 13.2 Å" in vacuum_problem(layer_of(mx2("WSe2", thickness=3.4, vacuum=vacuum)))
    layer = layer_of(mx2("WSe2", a=3.3, vacuum=7))
    assert str(grid_by_distance(layer, 0.5, grid_by_distance(layer, 1.0))) == "6×6"
    assert "not a multiple" in grid_problem(layer, Grid((6, 6, 1)), Grid((4, 4, 1)))
    assert "breaks the symmetry" in grid_problem(layer, Grid((6, 3, 1)), Grid((3, 3, 1)))
    assert grid_problem(layer_of(PHOSPHORENE), Grid((6, 3, 1)), Grid((3, 3, 1))) is None


def test_the_missing_acoustic_sum_rule_is_no_instability():
    at_gamma = np.array([-60.0, 20, 20, 800, 1300, 1300])
    assert instability(at_gamma, at_gamma, True) is None
    assert instability(np.array([-50.0, 300]), at_gamma, False) is None
    assert instability(np.array([-90.0, 300]), at_gamma, False) == -90
    assert instability(np.array([-200.0, *at_gamma]), np.array([-200.0, *at_gamma]), True) == -200


def rounded(atoms, digits, shift=0.0):
    atoms = atoms.copy()
    atoms.set_scaled_positions((atoms.get_scaled_positions() + shift).round(digits))
    return atoms


@pytest.mark.parametrize(
    "atoms",
    [
        *(rounded(WSE2, digits) for digits in (2, 3, 4)),
        rounded(WSE2, 3, [0.1234, 0.4567, 0.0105]),
        rounded(WSE2.repeat((2, 2, 1)), 3),
        rounded(WSE2.repeat((3, 3, 1)), 3),
        rounded(make_supercell(WSE2, [[1, 0, 0], [1, 2, 0], [0, 0, 1]]), 3),
        Atoms("WSe2", (WSE2.positions + np.array([0.126, 0.334, 0])).round(2), cell=WSE2.cell.array.round(2), pbc=True),
        Atoms(
            "WSe2",
            cell=WSE2.cell,
            scaled_positions=[[0, 0, 0.5], [0.666, 0.333, 0.591], [0.666, 0.333, 0.41]],
            pbc=True,
        ),
    ],
)
def test_rounded_coordinates_are_made_exact(atoms):
    layer = layer_of(atoms)
    assert (layer.family, layer.formula, layer.positions[0, 2]) == ("MX2", "WSe2", pytest.approx(0, abs=1e-9))
    assert layer.positions == pytest.approx(layer_of(WSE2).positions, abs=0.015)


def test_a_shift_or_a_strain_that_was_meant_is_kept_and_named():
    shifted, strained = WSE2.copy(), WSE2.copy()
    shifted.positions[0, 0] += 0.0123
    strained.set_cell(WSE2.cell * [1.01, 1, 1], scale_atoms=True)
    for atoms, message in (shifted, "not on a honeycomb"), (rounded(strained, 3), "is strained"):
        with pytest.raises(InputError, match=message):
            resolve_projections({}, layer_of(atoms), 13, False)


def stacked(atoms, count, spacing, height):
    stack = sum(
        (Atoms(atoms.symbols, atoms.positions * [1, (-1) ** n, 1] + [0, 0, n * spacing]) for n in range(count)), Atoms()
    )
    stack.set_cell([*atoms.cell[:2], [0, 0, height]])
    stack.pbc = True
    return stack


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (stacked(WSE2, 2, 6.5, 30), "this is a bilayer of WSe2"),
        (stacked(WSE2, 3, 6.5, 40), "this is a trilayer"),
        (stacked(graphene("BN", a=2.5), 2, 3.3, 20), "this is a bilayer"),
        (stacked(WSE2, 2, 6.5, 13), "bulk crystal of W2Se4, with 3.3 Å"),
        (stacked(graphene("BN", a=2.5), 2, 3.3, 6.6), "bulk crystal"),
        (bulk("GaAs", "zincblende", 5.65), "bulk crystal"),
        (Atoms("BN", [[0, 0, 0], [1.4, 0, 0]], cell=[12, 12, 12], pbc=True), "molecule or a ribbon"),
        (Atoms("WSe2", WSE2.positions * 1.89, cell=WSE2.cell * 1.89, pbc=True), "none of its atoms are bonded"),
        (Atoms("WSe2", WSE2.positions * 0.529, cell=WSE2.cell * 0.529, pbc=True), "wrong unit"),
        (WSE2 + WSE2[:1], "listed twice"),
        (WSE2.repeat((19, 19, 1)), "1,083 atoms"),
    ],
)
def test_what_is_no_monolayer_is_told_what_it_is(atoms, message):
    with pytest.raises(InputError, match=message):
        resolve_projections({}, layer_of(atoms), 13, False)
