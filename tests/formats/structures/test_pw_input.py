"""An input of pw.x gives the atoms that pw.x itself finds in it."""

import subprocess

import numpy as np
import pytest
from ase.data import atomic_numbers

from aiida_tdagwph.formats.espresso.xml_files import DATA_FILE, cell_of, read_xml
from aiida_tdagwph.formats.structures.pw_input import pw_atoms
from aiida_tdagwph.units import BOHR
from tests.workflows.crystals import needs_espresso

CELLDM = "celldm(1) = 9, celldm(2) = 1.1, celldm(3) = 1.3, celldm(4) = 0.1, celldm(5) = 0.2, celldm(6) = 0.3"
LENGTHS = "A = 5, B = 5.5, C = 6.5, cosAB = 0.1, cosAC = 0.2, cosBC = 0.3"
VECTORS = "\n4 0.1 0\n-1 5 0.2\n0 0.3 6\n"
ATOMS = "\nB 0.11 0.23 0.37\nN 1/3 -1/2*3^(-1/2) 8d-1 0 0 1\n"
SITES = "ATOMIC_POSITIONS crystal_sg\nB 0.11 0.23 0.37\nN 0.41 0.09 0.17"
IBRAVS = *range(1, 15), -3, -5, -9, 91, -12, -13
CASES = [
    *((f"ibrav = {ibrav}, {CELLDM}", f"ATOMIC_POSITIONS crystal{ATOMS}") for ibrav in IBRAVS),
    *((f"ibrav = {ibrav}, {LENGTHS}", f"ATOMIC_POSITIONS {{alat}}{ATOMS}") for ibrav in (4, -5, 12, -12, -13, 14)),
    ("ibrav = 4, celldm = 9, , 1.3", f"ATOMIC_POSITIONS (bohr){ATOMS}"),
    ("ibrav = 0", f"CELL_PARAMETERS bohr{VECTORS}ATOMIC_POSITIONS angstrom{ATOMS}"),
    ("ibrav = 0", f"CELL_PARAMETERS angstrom{VECTORS}ATOMIC_POSITIONS alat{ATOMS}"),
    ("ibrav = 0, A = 0.9", f"CELL_PARAMETERS alat{VECTORS}ATOMIC_POSITIONS alat{ATOMS}"),
    ("ibrav = 0, celldm(1) = 2", f"CELL_PARAMETERS{VECTORS}ATOMIC_POSITIONS{ATOMS}"),
    ("ibrav = 0", f"CELL_PARAMETERS{VECTORS}ATOMIC_POSITIONS crystal{ATOMS}"),
    *(
        (f"space_group = {group}, {CELLDM}", SITES)
        for group in (2, 11, "14, uniqueb = .true.", 53, 59, "59, origin_choice = 2", 146)
    ),
    (f"space_group = 187, {LENGTHS}", "ATOMIC_POSITIONS crystal_sg\nB 1d\nN 2i 0.2"),
    (f"space_group = 164, {LENGTHS}", "ATOMIC_POSITIONS crystal_sg\nB 1b\nN 2d 0.2"),
    (f"space_group = 194, {LENGTHS}", "ATOMIC_POSITIONS crystal_sg\nB 2d\nN 4f 0.1"),
    (f"space_group = 156, {LENGTHS}", "ATOMIC_POSITIONS crystal_sg\nB 1b 0.3\nN 1c 0.1"),
]


def pw_input(system, cards, pseudos):
    return f"""&control outdir = '.', pseudo_dir = '{pseudos}' /
&system nat = 2, ntyp = 2, ecutwfc = 4, nosym = .true., {system} /
&electrons /
ATOMIC_SPECIES
B 10.8 B.upf
N 14.0 N.upf
K_POINTS gamma
{cards}
"""


def atoms_of_pw(text, folder):
    """Told to stop, it only saves what it has read."""
    (folder / "pwscf.EXIT").touch()
    (folder / "pw.in").write_text(text)
    done = subprocess.run(["pw.x", "-in", "pw.in"], cwd=folder, capture_output=True, text=True)
    assert (folder / "pwscf.save" / DATA_FILE).is_file(), done.stdout[-600:]
    lattice, positions, _ = cell_of(root := read_xml(folder / "pwscf.save" / DATA_FILE))
    numbers = [atomic_numbers[atom.get("name")] for atom in root.findall("output/atomic_structure/*/atom")]
    return lattice * BOHR, positions * BOHR, numbers


@needs_espresso
@pytest.mark.slow
@pytest.mark.parametrize(("system", "cards"), CASES, ids=range(len(CASES)))
def test_cell_and_atoms_are_those_of_pw_x(system, cards, pseudos, tmp_path):
    text = pw_input(system, cards, pseudos)
    (lattice, positions, numbers), ours = atoms_of_pw(text, tmp_path), pw_atoms(text)
    assert ours.cell.array == pytest.approx(lattice, abs=1e-6)
    offsets = (ours.positions[:, None] - positions) @ np.linalg.inv(lattice)
    same = (np.abs(offsets - np.rint(offsets)).max(axis=-1) < 1e-6) & (ours.numbers[:, None] == numbers)
    assert same.sum(axis=0).tolist() == same.sum(axis=1).tolist() == [1] * len(ours)
