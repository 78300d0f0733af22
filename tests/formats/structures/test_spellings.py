"""A structure reads back the same however it is spelled, or is refused by its file's name."""

import gzip
import json
import re
from random import Random

import numpy as np
import pytest
from aiida import orm
from ase.build import mx2
from ase.io import write

from aiida_tdagwph.crystal.lattice.formulas import formula_layer
from aiida_tdagwph.crystal.lattice.layer import standard_layer
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.structure_file import read_structure
from aiida_tdagwph.formats.structures.words import element_of
from tests.formats.structures.spellings import HEIGHT, THICKNESS, A, spelled
from tests.models import DATA

FILES = DATA / "users_structures"
CIF, POSCAR, PW, CARDS = "capital_symbols.cif", "POSCAR_WSe2", "ibrav4.in", "indented.in"


def assert_wse2(atoms, thickness=THICKNESS, height=HEIGHT):
    layer = standard_layer(atoms.cell.array, atoms.positions, tuple(atoms.symbols), tuple(atoms.pbc))
    known = formula_layer("WSe2", A, thickness)
    assert (layer.symbols, layer.family) == (known.symbols, "MX2")
    assert layer.lattice == pytest.approx(np.array([*known.lattice[:2], [0, 0, height]]), abs=1e-4)
    assert layer.positions == pytest.approx(known.positions, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_every_spelling_is_the_same_crystal(seed, tmp_path):
    for number in range(100 * seed, 100 * seed + 100):
        name, content = spelled(Random(number))
        (path := tmp_path / name).write_bytes(content)
        assert_wse2(read_structure(path))


def test_a_file_that_has_lost_a_line_is_the_same_crystal_or_is_refused_by_name(tmp_path):
    """The CIF keeps its sites, since nothing in it tells their number."""
    refused = 0
    for file, thickness in (POSCAR, 3.312), (PW, 3.312), (CARDS, 3.312), (CIF, 3.348):
        lines = (FILES / file).read_text().splitlines(keepends=True)
        for lost in range(len(lines) - 3 * (file == CIF)):
            (path := tmp_path / file).write_text("".join(lines[:lost] + lines[lost + 1 :]))
            try:
                atoms = read_structure(path)
            except InputError as error:
                refused += str(error).startswith(f"{path}: ") or pytest.fail(str(error))
            else:
                assert_wse2(atoms, thickness, 18)
    assert refused > 30


@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
def test_users_files_are_wse2(path):
    assert_wse2(read_structure(path), 3.348 if path.name == CIF else 3.312, 18)


@pytest.mark.parametrize(("old", "new"), [("= 50", "= 50\0"), ("ibrav", "\x1b[1mibrav\x1b[0m"), ("&CON", "```\n&CON")])
def test_what_copying_leaves_behind_is_ignored(old, new, tmp_path):
    (tmp_path / PW).write_text((FILES / PW).read_text().replace(old, new))
    assert_wse2(read_structure(tmp_path / PW), 3.312, 18)


@pytest.mark.parametrize(
    ("label", "expected", "element"),
    [
        *((label, (), "Se") for label in ("SE", "se1", "Se2-", "SE_top", "SeA", "SETOP", "Se(1)")),
        *((label, (), "S") for label in ("S", "s2", "S_e", "Sup", "Sbot", "S2-")),
        ("MO4+", (), "Mo"),
        ("Wa", (), "W"),
        ("Cup", ("C", "N"), "C"),
        ("SB", ("Sb", "S"), "Sb"),
    ],
)
def test_a_label_names_its_element(label, expected, element):
    assert element_of(label, expected) == element


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (CIF, "SE2", "CUP", 'label "CUP" may mean C or Cu'),
        (CIF, "SE2", "Vacancy", "names no element"),
        (POSCAR, "0.408", "0.4\0\08", "is not a text file"),
        (CIF, "W1", "Q1", '"Q1" names no element'),
        (CIF, "loop_", "_chemical_formula_sum 'S2 W'\nloop_", "may mean S or Se"),
        (CIF, "loop_", "_chemical_formula_sum 'Se3 W'\nloop_", "sites add up to WSe2"),
        (CIF, "0.407", "0.407 0.1", "not a valid CIF"),
        (CIF, "0.407", "0,407", "not a number"),
        (CIF, "SE2 0.666667 0.333333 0.407", "S2 0.666667 0.333333 0.593", "shared or partly empty"),
        (CIF, "'P 1'", "'P 4'", "does not fit the cell"),
        (CIF, "gamma 120\n_symmetry_space_group_name_H-M 'P 1'", "gamma 90\n_space_group_IT_number 59", "of origin"),
        (CIF, "loop_", "loop_\n_symmetry_equiv_pos_as_xyz\n-y,x-y,z\nloop_", "form no group"),
        (CIF, "gamma 120", "gamma 180", "make no cell"),
        (CIF, "gamma 120", "gamma", "has no value for _cell_angle_gamma"),
        (CIF, "gamma 120", "gamma 120\n_cell_angle_gamma 60", "_cell_angle_gamma twice"),
        (CIF, "loop_", "_chemical_formula_sum 'H2 Se2 W'\nloop_", "sites add up to WSe2"),
        (CIF, "'P 1'", "'P 1'\n_space_group_IT_number 187", "is number 1, but it says 187"),
        (POSCAR, "W Se\n", "", "names no elements"),
        (POSCAR, "1 2", "1 1", "lists more"),
        (POSCAR, "1 2", "1 3", "lists fewer"),
        (POSCAR, "1 2", "1 2000000000", "may have 1,000"),
        (POSCAR, "W Se", "W Se S", "names 3 elements"),
        (POSCAR, "Direct", "Angstrom", 'must say "Direct" or "Cartesian"'),
        (POSCAR, "0.408", "1e999", "not finite"),
        (PW, "nat = 3", "nat = 2", "nat = 2, but 3 lines"),
        (PW, "a = 3.3", "a = 3,3", "is not a number"),
        (PW, "c = 18", "celldm(1) = 6", "both A and celldm(1)"),
        (PW, "c = 18,", "", "needs celldm(3) or C"),
        (PW, "ibrav = 4", "ibrav = 15", "no ibrav = 15"),
        (PW, "crystal", "nm", 'the unit "nm"'),
        (PW, "crystal", "crystal_sg", "go together"),
        (PW, "x.upf", "S.pbe.upf", "may mean S or Se"),
        (PW, "m.upf", "Mo.upf", "pseudopotential of another element"),
        (PW, "0.408", "9^9^9^9", "is not a number"),
        (PW, "0.408", "exit(1)", "is not a number"),
        (CARDS, "ibrav = 0", "ibrav = 4, a = 3.2, c = 18", "give different cells"),
        (CARDS, "angstrom", "alat", "needs one lattice parameter"),
        (CARDS, "K_POINTS", "ATOMIC_POSITIONS", "twice"),
    ],
)
def test_what_is_in_doubt_is_refused(file, old, new, message, tmp_path):
    (path := tmp_path / file).write_text((FILES / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{file}: .*{re.escape(message)}"):
        read_structure(path)


@pytest.mark.parametrize(
    ("keys", "site", "message"),
    [
        ("14", "0 0 0", "not read in this setting"),
        ("166, rhombohedral = .false.", "0 0 0", "not read in this setting"),
        ("187", "3j 0.1", "give its three coordinates"),
    ],
)
def test_a_space_group_that_pw_x_may_mean_otherwise_is_refused(keys, site, message, tmp_path):
    text = f"&system A = 3, B = 4, C = 20, space_group = {keys} /\nATOMIC_POSITIONS crystal_sg\nW {site}"
    (tmp_path / "a.in").write_text(text)
    with pytest.raises(InputError, match=message):
        read_structure(tmp_path / "a.in")


@pytest.mark.parametrize(
    ("content", "kind", "message"),
    [
        (lambda: b"", InputError, "is empty"),
        (lambda: b"1\n\nW 0 0 0\n", InputError, "no lattice"),
        (lambda: b'{"a":' * 100_000, InputError, "not valid JSON"),
        (lambda: gzip.compress(b" " * 50_000_001, 1), TooLargeError, "50 MB"),
        (lambda: b"_cell_length_a 1\n" * 200_000, TooLargeError, "200,000 lines"),
    ],
)
def test_a_file_without_a_crystal_or_past_a_limit_is_refused(content, kind, message, tmp_path):
    (path := tmp_path / "a.xyz").write_bytes(content())
    with pytest.raises(kind, match=f"a.xyz: .*{message}"):
        read_structure(path)


@pytest.mark.parametrize("name", ["a.xsf", "a.traj", "a.json", "geometry.in", "XDATCAR", "a.res"])
def test_the_other_formats_are_left_to_ase(name, tmp_path):
    atoms = mx2("WSe2", a=A, thickness=THICKNESS, vacuum=(HEIGHT - THICKNESS) / 2)
    atoms.pbc = True
    write(tmp_path / name, atoms)
    assert_wse2(read_structure(tmp_path / name))


def edited(folder, name, text):
    (folder / name).write_text(text)
    return read_structure(folder / name)


@pytest.mark.parametrize(
    "lines",
    [
        "_space_group_name_H-M_alt\n",
        "_journal_year\n# unknown\n\n_journal_volume  # unknown\n",
        "_publ_section_title\n;\n_cell_length_a 9\n_cell_length_a 8\n;\n_chemical_name_common\n'a layer'\n",
    ],
)
def test_a_tag_without_a_value_takes_nothing_from_the_next(lines, tmp_path):
    text = (FILES / CIF).read_text()
    for place in "_cell_length_b", "loop_":
        assert_wse2(edited(tmp_path, CIF, text.replace(place, lines + place)), 3.348, 18)
    assert_wse2(edited(tmp_path, CIF, text.replace("\nSE", "\n\nSE") + lines), 3.348, 18)


def test_a_space_group_is_taken_only_in_a_setting_that_is_certain(tmp_path):
    """Black phosphorus, in the axes and under the older name that the databases have."""
    sizes = {"length_a": 3.3136, "length_b": 4.3763, "length_c": 10.478}
    sizes |= dict.fromkeys(("angle_alpha", "angle_beta", "angle_gamma"), 90)
    columns = "label", "symmetry_multiplicity", "fract_x", "fract_y", "fract_z"
    text = "".join(f"_cell_{key} {size}\n" for key, size in sizes.items())
    text += "loop_\n" + "".join(f"_atom_site_{column}\n" for column in columns) + "P 8 0 0.08056 0.10168\n"
    group = "_space_group_IT_number 64\n_space_group_name_H-M_alt "
    distances = edited(tmp_path, CIF, f"{text}{group}'B m a b'").repeat((2, 1, 1)).get_all_distances(mic=True)
    assert np.sort(distances[0])[1:4] == pytest.approx([2.224, 2.224, 2.244], abs=2e-3)
    for lines, message in (f"{group}'B m a b S'", "is unknown"), ("", "neither a space group nor its operations"):
        with pytest.raises(InputError, match=message):
            edited(tmp_path, CIF, text + lines)


def test_a_short_monoclinic_symbol_keeps_its_glide(tmp_path):
    text = (FILES / CIF).read_text().replace("gamma 120", "gamma 90").replace("beta 90", "beta 100")
    text = text[: text.index("W1")].replace("'P 1'", "'P 21/n'\n_space_group_IT_number 14") + "W1 0.1 0.2 0.3"
    places = edited(tmp_path, CIF, text).get_scaled_positions().round(6).tolist()
    assert sorted(places) == [[0.1, 0.2, 0.3], [0.4, 0.7, 0.2], [0.6, 0.3, 0.8], [0.9, 0.8, 0.7]]


def test_a_title_in_english_names_no_element(tmp_path):
    rest = "\n1\n4.1 0 0\n-2.05 3.55 0\n0 0 20\n2\nDirect\n0 0 0\n0.33 0.67 0.08\n"
    for title, element in ("As", "As"), ("Sb relaxed", "Sb"), ("As relaxed, Sb2", "Sb"):
        assert set(edited(tmp_path, "POSCAR", title + rest).symbols) == {element}
    with pytest.raises(InputError, match="names no elements"):
        edited(tmp_path, "POSCAR", "In vacuum" + rest)


def test_cards_alone_must_state_their_units(tmp_path):
    with pytest.raises(InputError, match="CELL_PARAMETERS has no unit"):
        edited(tmp_path, PW, "CELL_PARAMETERS\n4 0 0\n0 4 0\n0 0 30\nATOMIC_POSITIONS crystal\nBi 0 0 0\n")


def test_the_order_of_a_records_keys_chooses_no_structure(tmp_path):
    site = {"species": [{"element": "P"}], "abc": [0, 0, 0]}
    first, last = ({"lattice": {"matrix": np.diag([a, 3, 20]).tolist()}, "sites": [site]} for a in (3, 4))
    record = {"final_structure": last, "initial_structure": first}
    assert edited(tmp_path, "a.json", json.dumps(record)).cell[0, 0] == 4
    with pytest.raises(InputError, match='different structures under "after" and "before"'):
        edited(tmp_path, "a.json", json.dumps({"after": last, "before": first}))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.res", r"(?m)^(W .*) 1\.0$", r"\1", "lists 3 atoms, of which only 2"),
        ("a.res", "SFAC", "SYMM x,y,-z\nSFAC", "lines of SYMM"),
        ("a.xsf", "3 1\n", "1\n", "lists 3 atoms, of which only 1"),
    ],
)
def test_what_ase_would_pass_over_is_refused(name, old, new, message, tmp_path):
    atoms = mx2("WSe2", vacuum=8)
    atoms.pbc = True
    write(path := tmp_path / name, atoms)
    with pytest.raises(InputError, match=message):
        edited(tmp_path, name, re.sub(old, new, path.read_text()))


def test_python_may_give_any_object_that_holds_a_structure(tmp_path):
    structure = pytest.importorskip("pymatgen.core").Structure.from_file(FILES / POSCAR)
    structure.add_oxidation_state_by_element({"W": 4, "Se": -2})
    for name in ("a.json", "a.cif", "a.vasp"):
        structure.to(str(tmp_path / name))
        assert_wse2(as_structure(tmp_path / name).get_ase(), 3.312, 18)
    for source in (structure, read_structure(FILES / POSCAR), str(FILES / PW)):
        assert_wse2((node := as_structure(source)).get_ase(), 3.312, 18)
    assert as_structure(node) is node
    assert_wse2(as_structure(orm.CifData(file=FILES / CIF)).get_ase(), 3.348, 18)
    structure.replace(0, {"W": 0.5, "Mo": 0.5})
    for source, message in (structure, "the Structure: has sites that are shared"), (3, "and not int"):
        with pytest.raises(InputError, match=message):
            as_structure(source)
