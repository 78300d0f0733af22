"""One sheet passes however thick it is, and anything more is refused however it lies in its cell."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import check_stored_layer
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.material_file import bundled_materials, read_material
from tests.crystal.lattice.test_layer import PHOSPHORENE, layer_of, scrambled


def planes(a, text, height=45.0):
    """Hexagonal planes, each as its element, its site A, B or C, and its height in Å."""
    rows = [plane.split() for plane in text.split(",")]
    places = [[(n := "ABC".index(site)) / 3, -n / 3, float(z) / height] for _, site, z in rows]
    return Atoms([row[0] for row in rows], scaled_positions=places, cell=[a, a, height, 90, 90, 120], pbc=True)


def boxed(a, b, symbols, rows):
    return Atoms(symbols, np.array(rows) * [a, b, 1], cell=[a, b, 40], pbc=True)


def above(lower, upper, shift):
    return lower + Atoms(upper.symbols, upper.positions + shift)


WSE2, HBN = planes(3.3, "W A 0, Se B 1.68, Se B -1.68"), planes(2.5, "B A 0, N B 0")
ANTIMONENE = planes(4.12, "Sb A 0, Sb B 1.64")
SNSE = boxed(4.29, 4.4, "Sn2Se2", [[0, 0.05, 2.75], [0.5, 0.55, 0], [0, 0, 0.03], [0.5, 0.5, 2.72]])
MONOLAYERS = {
    "Janus": planes(3.25, "Mo A 0, Se B 1.71, S B -1.53"),
    "MoSi2N4": planes(2.91, "N C -3.5, Si B -3, N B -1.25, Mo A 0, N B 1.25, Si B 3, N C 3.5"),
    "InSe": planes(4.08, "Se B -2.69, In A -1.41, In A 1.41, Se B 2.69"),
    "In2Se3": planes(4.11, "Se A 0, In B 1.33, Se C 3.01, In C 5.56, Se A 6.82"),
    "Bi2Se3": planes(4.14, "Se A -3.52, Bi B -1.94, Se C 0, Bi A 1.94, Se B 3.52"),
    "MnBi2Te4": planes(4.36, "Te A -5.46, Bi B -3.73, Te C -1.6, Mn A 0, Te B 1.6, Bi C 3.73, Te A 5.46"),
    "BiTeCl": planes(4.3, "Te A 1.76, Bi B 0, Cl C -1.62"),
    "PbI2": planes(4.66, "I A 1.87, Pb B 0, I C -1.87"),
    "graphane": planes(2.54, "H A 1.34, C A 0.23, C B -0.23, H B -1.34"),
    "silicene": planes(3.87, "Si A 0, Si B 0.45"),
    "antimonene": ANTIMONENE,
    "phosphorene": PHOSPHORENE,
    "SnSe": SNSE,
    "BiOCl": boxed(
        3.89,
        3.89,
        "O2Bi2Cl2",
        [[0, 0, 0], [0.5, 0.5, 0], [0, 0.5, 1.26], [0.5, 0, -1.26], [0.5, 0, 2.61], [0, 0.5, -2.61]],
    ),
}
STACKS = {
    "a bilayer of WSe2": above(WSE2, planes(3.3, "W B 0, Se A 1.68, Se A -1.68"), [0, 0, 6.5]),
    "a bilayer of MoSe2 and WSe2": above(WSE2, planes(3.3, "Mo C 0, Se A 1.67, Se A -1.67"), [0, 0, 6.5]),
    "a bilayer of BN": above(HBN, HBN, [0, 0, 20]),
    "a bilayer of P4": above(PHOSPHORENE, PHOSPHORENE, [1.65, 0, 5.3]),
    # These two are nearer to each other than any fixed length of a bond could tell.
    "a bilayer of Sb2": above(ANTIMONENE, planes(4.12, "Sb C 0, Sb A 1.64"), [0, 0, 4.05]),
    "a bilayer of PtTe2": planes(4.02, "Te A -1.38, Pt B 0, Te C 1.38, Te A 3.8, Pt B 5.18, Te C 6.56"),
    "W4Se8 with CO beside it": above(WSE2.repeat((2, 2, 1)), Atoms("CO", [[0, 0, 0], [0, 0, 1.14]]), [0, 0, 4.7]),
    "B4N4 with H2 beside it": above(HBN.repeat((2, 2, 1)), Atoms("H2", [[0, 0, 0], [0.74, 0, 0]]), [0, 0, 9]),
}


def check_stored(atoms):
    check_stored_layer("mine", atoms.cell.array, atoms.positions, atoms.get_masses())


@pytest.mark.parametrize("name", MONOLAYERS)
def test_a_thick_monolayer_is_one_sheet(name):
    atoms = MONOLAYERS[name]
    for given in atoms, scrambled(atoms, 0):
        assert layer_of(given).thickness == pytest.approx(np.ptp(atoms.positions[:, 2]), abs=1e-2)
    check_stored(atoms)


@pytest.mark.parametrize("message", STACKS)
@pytest.mark.parametrize("periodic", [True, False])
def test_more_than_one_sheet_is_refused_across_a_face_of_the_cell_too(message, periodic):
    atoms = STACKS[message].copy()
    atoms.positions[:, 2] -= atoms.positions[:, 2].mean()
    atoms.wrap()
    atoms.pbc[2] = periodic
    for check in layer_of, check_stored:
        with pytest.raises(InputError, match=f"this is {message}.* a single sheet"):
            check(atoms)


@pytest.mark.parametrize(("periodic", "message"), [(True, "bulk crystal"), (False, "a bilayer")])
def test_the_cell_of_a_2h_crystal_is_refused(periodic, message):
    atoms = STACKS["a bilayer of WSe2"].copy()
    atoms.cell[2, 2], atoms.pbc[2] = 13.0, periodic
    with pytest.raises(InputError, match=message):
        layer_of(atoms)


def test_the_bundled_materials_pass_and_would_not_with_a_second_layer():
    for material in map(read_material, bundled_materials()):
        positions, masses = material.atom_positions, material.masses
        check_stored_layer(material.name, material.lattice, positions, masses)
        doubled = np.vstack([positions, positions + np.array([0, 0, 6.5])])
        with pytest.raises(InputError, match=r": this is a bilayer of (W|Mo)Se?2"):
            check_stored_layer(material.name, material.lattice * [1, 1, 2], doubled, np.tile(masses, 2))


def test_a_run_refuses_the_material_of_a_bilayer(wse2):
    """Only its atoms are those of one. The second layer's arrays are zero."""
    places = np.vstack([wse2.atom_positions, wse2.atom_positions + np.array([0, 0, 6.5])])
    bilayer = replace(
        wse2,
        lattice=wse2.lattice * [1, 1, 2],
        atom_positions=places,
        masses=np.tile(wse2.masses, 2),
        force_constants=np.pad(wse2.force_constants, [(0, 0), (0, 9), (0, 9)]),
        vertex=np.pad(wse2.vertex, [(0, 0), (0, 9), (0, 0), (0, 0), (0, 0)]),
        born_charges=np.pad(wse2.born_charges, [(0, 3), (0, 0), (0, 0)]),
    )
    with pytest.raises(InputError, match="this is a bilayer of WSe2"):
        clamped_system(bilayer, Sampling(Grid((6, 6, 1))))
