"""One layer of WSe2, written in a spelling that a random generator picks."""

import gzip
import json

import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_tdagwph.units import BOHR

A, HEIGHT, THICKNESS = 3.3, 20.0, 3.36
CELL = cellpar_to_cell([A, A, HEIGHT, 90, 90, 120])
PLACES = np.array([[1 / 3, 2 / 3, 0.5], [2 / 3, 1 / 3, 0.584], [2 / 3, 1 / 3, 0.416]])
SYMBOLS = "W", "Se", "Se"
OPERATIONS = [f"'{plane}, {z}'" for plane in ("x, y", "-y,x-y", "-x+y,-x") for z in ("+z", "-z")]


def spelled(random):
    """A file's name and its bytes."""
    writer = random.choice([cif, poscar, pw_input, pw_input, extended_xyz, pymatgen_json])
    names, lines = writer(random)
    indent, space = random.choice(["", " ", "\t", "    "]), random.choice([" ", "   ", "\t"])
    text = "".join(f"{indent}{line.replace('|', space)}{random.choice(['', ' '])}\n" for line in lines)
    text = (text + random.choice(["", "\n\n"])).replace("\n", random.choice(["\n", "\r\n", "\r"]))
    content = text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    name = any_case(random, random.choice([*names, "layer.txt", "WSe2"]))
    return (f"{name}.gz", gzip.compress(content)) if random.random() < 0.1 else (name, content)


def any_case(random, text):
    return random.choice([text, text.upper(), text.lower()])


def labels(random, endings=("", "1", "_a", "-2")):
    case, ending = random.choice([str, str.upper, str.lower]), random.choice(endings)
    return [case(symbol) + ending for symbol in SYMBOLS]


def rows(random, values, fortran=True):
    form, letter = random.choice([".6f", ".10f", ".8e", "+.7f"]), random.choice("eEdD" if fortran else "eE")
    return ["|".join(format(value, form).replace("e", letter) for value in row) for row in values]


def thirds(random):
    return np.column_stack([PLACES[:, :2].round(random.choice([2, 3, 4, 12])), PLACES[:, 2]])


def cif(random):
    sizes = zip(("length_a", "length_b", "length_c"), (A, A, HEIGHT), strict=True)
    lines = ["# in Å", "data_layer", *(f"_cell_{key}|{size}{random.choice(['', '0(2)'])}" for key, size in sizes)]
    lines += ["_cell_angle_alpha|90", "_cell_angle_beta|90.", "_cell_angle_gamma|120  # hexagonal"]
    lines += random.choice([[], ["_chemical_formula_sum 'Se2 W'"]])
    count, symmetry = random.choice(
        [
            (3, []),
            (3, ["_symmetry_space_group_name_H-M|'P 1'"]),
            (2, ["_symmetry_space_group_name_H-M|'P -6 m 2'"]),
            (3, ["_space_group_name_H-M_alt|P-6m2"]),
            (2, ["_space_group_IT_number|187"]),
            (2, ["_space_group_name_Hall|'P -6 2'"]),
            (2, ["loop_", "_symmetry_equiv_pos_as_xyz", *OPERATIONS]),
        ]
    )
    columns = {"label": labels(random, ("", "1", "(1)", "_2"))}
    columns |= random.choice([{}, {"type_symbol": labels(random, ("", "0+", "2-", "+4"))}])
    places = [row.split("|") for row in rows(random, thirds(random), fortran=False)]
    columns |= {f"fract_{axis}": [place[n] for place in places] for n, axis in enumerate("xyz")}
    columns |= random.choice([{}, {"occupancy": ["1", "1.0", "."]}])
    keys = random.sample(list(columns), len(columns))
    lines += [*symmetry, "loop_", *(f"_atom_site_{key}" for key in keys)]
    lines += ["|".join(columns[key][n] for key in keys) for n in range(count)]
    return ["a.cif"], [any_case(random, line) for line in lines]


def poscar(random):
    scale, named = random.choice([1, A, -np.linalg.det(CELL)]), random.random() < 0.8
    title = random.choice(["", "a layer, in Å", "1", "MoS2"] if named else ["W Se", "WSe2 relaxed", "W1 Se2"])
    lines = [title, f"{scale}", *rows(random, CELL / (unit := scale if scale > 0 else 2))]
    lines += ["|".join(labels(random, ("", "_pv", "1", "_sv/6a2f"))[:2])] * named + [
        "1|2" + random.choice(["", " ! n"])
    ]
    mode, places = random.choice([("Direct", thirds(random)), ("Cartesian", PLACES @ CELL / unit)])
    flags = random.choice(["", "|T|T|F"])
    lines += [*[any_case(random, "Selective dynamics")] * bool(flags), any_case(random, mode)]
    lines += [row + flags for row in rows(random, places)] + random.choice([[], ["", *["0 0 0"] * 3]])
    return ["POSCAR", "POSCAR_WSe2", "WSe2.CONTCAR", "a.vasp"], lines


def pw_input(random):
    keys, unit, vectors = random.choice(
        [
            (["ibrav = 4", f"A = {A}", f"C={HEIGHT}"], None, None),
            (["ibrav=4", f"celldm(1) = {A / BOHR}", f"celldm( 3 )={HEIGHT / A}d0"], None, None),
            (["ibrav = 12", f"A = {A}", f"B = {A}", f"C = {HEIGHT}", "cosAB = -0.5"], None, None),
            (["ibrav = 0"], "angstrom", CELL),
            (["ibrav = 0"], random.choice(["bohr", ""]), CELL / BOHR),
            (["ibrav = 0", f"A = {A}"], random.choice(["alat", ""]), CELL / A),
            (["ibrav = 0"], f"alat= {A / BOHR:.8f}", CELL / A),
        ]
    )
    keys = random.sample([*keys, "nat = 3", "ntyp = 2", "input_dft = 'a=1/2'"], len(keys) + 3)
    lines = ["! in Å", "&control", "outdir = './out/'", "/", "&system", *random.choice([keys, [", ".join(keys)]])]
    lines += ["! A = 9", "/", "&electrons /"]
    names, cartesian = labels(random), PLACES @ CELL
    units = {"crystal": thirds(random), "angstrom": cartesian, "bohr": cartesian / BOHR}
    option, places = random.choice(list((units | dict.fromkeys(("alat", ""), cartesian / A)).items()))
    bracket, flags = random.choice(["{}", "({})", "{{{}}}", "{{ {} }}"]), random.choice(["", "|0|0|1", " # a remark"])
    atoms = [f"{name}|{row}{flags}" for name, row in zip(names, rows(random, places), strict=True)]
    cards = [
        ["ATOMIC_SPECIES", f"{names[0]}|183.8|W_ONCV_PBE_FR.upf", f"{names[1]}|1.0|se_pbe_v1.UPF"],
        [f"ATOMIC_POSITIONS|{bracket.format(option)}", "# the layer", *random.sample(atoms, 3), ""],
        ["K_POINTS automatic", "6 6 1 0 0 0"],
        [] if unit is None else [f"CELL_PARAMETERS|{bracket.format(unit)}", *rows(random, vectors)],
    ]
    lines += [line for card in random.sample(cards, 4) for line in card]
    return ["scf.in", "a.pwi", "in.scf"], [any_case(random, line) for line in lines]


def extended_xyz(random):
    header = f'Lattice="{" ".join(map(str, CELL.flat))}" Properties=species:S:1:pos:R:3 pbc="T T {random.choice("TF")}"'
    places = rows(random, PLACES @ CELL, fortran=False)
    atoms = [f"{name}|{row}" for name, row in zip(labels(random), places, strict=True)]
    return ["a.xyz", "a.extxyz"], ["3", any_case(random, header), *atoms]


def pymatgen_json(random):
    species = [[{"element": symbol, "occu": 1, "oxidation_state": 0}] for symbol in SYMBOLS]
    sites = [{"species": kinds, "abc": place} for kinds, place in zip(species, thirds(random).tolist(), strict=True)]
    structure = {"@class": "Structure", "lattice": {"matrix": CELL.tolist()}, "sites": sites}
    document = random.choice([structure, [structure], {"data": [{"material_id": "x", "structure": structure}]}])
    return ["a.json"], json.dumps(document, indent=random.choice([None, 1])).splitlines()
