"""An input of pw.x, read by the rules of its INPUT_PW. Its masses, which are often placeholders, are left out.

ASE takes only ibrav = 0, and qe-tools neither a card without a unit nor a coordinate such as 1/3.
"""

import ast
import operator
import re
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np
from ase import Atoms

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.bravais import bravais_cell
from aiida_tdagwph.formats.structures.symmetry import Operations, fill_cell, group_settings, operations_of
from aiida_tdagwph.formats.structures.words import ELEMENTS, as_number, element_of, fields, leading_numbers
from aiida_tdagwph.units import BOHR

_CARD = re.compile(
    r"(ATOMIC_(?:SPECIES|POSITIONS|VELOCITIES|FORCES)|(?:ADDITIONAL_)?K_POINTS|(?:REF_)?CELL_PARAMETERS|OCCUPATIONS"
    r"|CONSTRAINTS|SOLVENTS|HUBBARD|TOTAL_CHARGE|END|EOF|&\w+)\b(?!\s*=)(.*)",
    re.IGNORECASE,
)
_KEYS = {"ibrav", "nat", "celldm", "a", "b", "c", "cosab", "cosac", "cosbc", "space_group", "origin_choice"}
_SWITCHES = {"uniqueb", "rhombohedral"}
_LENGTHS = {"bohr": BOHR, "angstrom": 1.0}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
System = dict[str, float]  # the keys of &SYSTEM that shape the crystal, with celldm(1) and so on apart
Cards = dict[str, tuple[str, list[str]]]  # by name: the option, and the lines
# The ibrav of the conventional cell, by the last group of each crystal system.
_CRYSTAL_SYSTEMS = {2: 14, 15: 12, 74: 8, 142: 6, 194: 4, 230: 1}
# The Wyckoff positions on the threefold axes of honeycomb layers and their stacks: x in thirds (y = −x), and z.
_AXES: dict[int, dict[str, tuple[int, float | None]]] = {
    156: {"1a": (0, None), "1b": (1, None), "1c": (2, None)},
    164: {"1a": (0, 0), "1b": (0, 0.5), "2c": (0, None), "2d": (1, None)},
    187: {"1a": (0, 0), "1b": (0, 0.5), "1c": (1, 0), "1d": (1, 0.5), "1e": (2, 0), "1f": (2, 0.5)}
    | {"2g": (0, None), "2h": (1, None), "2i": (2, None)},
    194: {"2a": (0, 0), "2b": (0, 0.25), "2c": (1, 0.25), "2d": (1, 0.75), "4e": (0, None), "4f": (1, None)},
}


def is_pw_input(text: str) -> bool:
    """By its content. An output has cards too, and is left to ASE."""
    return bool(re.search(r"(?im)^[ \t]*(&system|atomic_positions)\b", text)) and "Program PWSCF" not in text


def pw_atoms(text: str) -> Atoms:
    """Cards alone will do, if they state their units."""
    system, cards = _system(text), _cards(text)
    if not cards.get("ATOMIC_POSITIONS", ("", []))[1]:
        raise InputError("is an input of pw.x without ATOMIC_POSITIONS")
    option, lines = cards["ATOMIC_POSITIONS"]
    check_atom_count(len(lines))
    if system.get("nat", len(lines)) != len(lines):
        raise InputError(f"has nat = {system['nat']:g}, but {len(lines)} lines of ATOMIC_POSITIONS")
    unit, rows = _unit(option, "ATOMIC_POSITIONS", "crystal", "crystal_sg") or "alat", [*map(fields, lines)]
    bare = [
        name for name in ("CELL_PARAMETERS", "ATOMIC_POSITIONS") if name in cards and not cards[name][0].strip("(){} ")
    ]
    if bare and not system:
        raise InputError(f"{bare[0]} has no unit, and there is no &SYSTEM to tell it; add one, such as angstrom")
    elements = _elements({row[0] for row in rows}, cards)
    symbols, (alat, shape) = [elements[row[0]] for row in rows], _parameters(system)
    if bool(system.get("space_group")) != (unit == "crystal_sg"):
        raise InputError("space_group and ATOMIC_POSITIONS crystal_sg go together")
    if unit == "crystal_sg":
        cell, operations = _group_cell(system, _needed(alat, "space_group"), shape)
        places = [_wyckoff_place(round(system["space_group"]), row) or _place(row) for row in rows]
        return fill_cell(Atoms(symbols, scaled_positions=places, cell=cell, pbc=True), operations)
    cell, alat = _cell(round(system.get("ibrav", 0)), alat, shape, cards)
    basis = cell if unit == "crystal" else np.eye(3) * (_LENGTHS.get(unit) or _needed(alat, "ATOMIC_POSITIONS alat"))
    return Atoms(symbols, np.array([*map(_place, rows)]) @ basis, cell=cell, pbc=True)


def _system(text: str) -> System:
    bare = re.sub(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""", " ", text)
    namelists = re.findall(r"(?is)&system\b(.*?)(?:(?<!\d)/|/(?!\d)|&|\Z)", bare)
    if len(namelists) > 1:
        raise InputError("has several &SYSTEM namelists; keep one input in a file")
    parts = re.split(r"\b([a-z]\w*)\s*(?:\(([^()]*)\)\s*)?=", "".join(namelists).lower())
    system: System = {}
    for key, index, value in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        words = [word for item in re.split("[,;]", value.strip().rstrip(",;")) for word in item.split() or [""]]
        if key in _SWITCHES:
            system[key] = value.strip().lstrip(".").startswith("t")
        elif key in _KEYS:
            numbers = [as_number(word) if word else 0.0 for word in words]
            if None in numbers or len(numbers) > (6 if key == "celldm" else 1) or re.search(r"(?<![.\d])\d+,\d", value):
                raise InputError(f'{key} = "{value.strip()[:40]}" in &SYSTEM is not a number')
            first = int((index or "1").partition(":")[0])
            for place, number in enumerate(numbers, start=first):
                system[f"celldm({place})" if key == "celldm" else key] = number or 0.0
    return system


def _cards(text: str) -> Cards:
    cards: Cards = {}
    lines: list[str] = []
    for line in text.split("\n"):
        if not (line := re.split("[!#]", line)[0].strip()) or line == "/":
            continue
        if card := _CARD.match(line):
            if (name := card[1].upper()) in cards and name in ("ATOMIC_POSITIONS", "CELL_PARAMETERS"):
                raise InputError(f"has {name} twice; keep one")
            cards[name] = card[2].lower(), (lines := [])
        elif fields(line):
            lines.append(line)
    return cards


def _unit(option: str, card: str, *others: str) -> str:
    unit, known = re.sub(r"[\s(){}\[\]]", "", option.partition("=")[0]), ("alat", *_LENGTHS, *others)
    unit = unit.removesuffix("s")  # pw.x looks for the word within the option
    if unit and unit not in known:
        raise InputError(f'{card} has the unit "{option.strip()[:40]}", which is none of {", ".join(known)}')
    return unit


def _parameters(system: System) -> tuple[float | None, dict[int, float]]:
    """alat in Å, and celldm(2) to celldm(6)."""
    if system.get("a") and system.get("celldm(1)"):
        raise InputError("has both A and celldm(1); keep one")
    if min(system.get("a", 0), system.get("celldm(1)", 0)) < 0:
        raise InputError("its lattice parameter is negative")
    if not (a := system.get("a")):
        return system.get("celldm(1)", 0) * BOHR or None, {n: system.get(f"celldm({n})", 0) for n in range(2, 7)}
    triclinic = system.get("ibrav") == 14 or system.get("space_group") in (1, 2)
    cosines = ("cosbc" if triclinic else "cosab"), "cosac", "cosab"
    shape = [system.get("b", 0) / a, system.get("c", 0) / a, *(system.get(key, 0) for key in cosines)]
    return a, dict(enumerate(shape, start=2))


def _needed(alat: float | None, user: str) -> float:
    if alat is None:
        raise InputError(f"{user} needs one lattice parameter, celldm(1) or A, that agrees with the cell")
    return alat


def _cell(ibrav: int, alat: float | None, shape: dict[int, float], cards: Cards) -> tuple[Floats, float | None]:
    """In Å, and the alat of the positions, if that is beyond doubt."""
    built = bravais_cell(ibrav, _needed(alat, f"ibrav = {ibrav}"), shape) if ibrav else None
    if "CELL_PARAMETERS" not in cards:
        if built is None:
            raise InputError("has neither CELL_PARAMETERS nor an ibrav other than 0")
        return built, alat
    option, lines = cards["CELL_PARAMETERS"]
    vectors, unit = [*map(leading_numbers, lines)], _unit(option, "CELL_PARAMETERS")
    if [len(vector) for vector in vectors] != [3, 3, 3]:
        raise InputError("CELL_PARAMETERS must have three lines of three numbers")
    if stated := as_number(option.partition("=")[2].strip(" )}")):  # as pw.x prints it after a relaxation
        if alat and not np.isclose(alat, stated * BOHR, rtol=1e-5):
            raise InputError(f"CELL_PARAMETERS has alat = {stated:g} bohr, but &SYSTEM has {alat / BOHR:g}")
        alat = stated * BOHR
    unit = unit or ("alat" if alat else "bohr")
    cell = np.array(vectors) * (_LENGTHS.get(unit) or _needed(alat, "CELL_PARAMETERS alat"))
    if built is not None and not np.allclose(built, cell, atol=1e-3):
        raise InputError(f"ibrav = {ibrav} and CELL_PARAMETERS give different cells; keep one")
    first = float(np.linalg.norm(cell[0]))
    if unit == "alat" or built is not None:
        return cell, alat
    return cell, first if alat is None or np.isclose(alat, first, rtol=1e-4) else None


def _elements(labels: set[str], cards: Cards) -> dict[str, str]:
    """pw.x takes an element from the pseudopotential and not from the label, so the two must not disagree."""
    files = {row[0].lower(): row[-1] for row in map(fields, cards.get("ATOMIC_SPECIES", ("", []))[1])}
    elements = {}
    for label in sorted(labels):
        if files and label.lower() not in files:
            raise InputError(f'"{label[:20]}" of ATOMIC_POSITIONS is not among the ATOMIC_SPECIES')
        file = PurePath(files.get(label.lower(), "").strip("'\"")).name
        words = re.findall("[A-Za-z]+", file)
        named, hinted = ELEMENTS.intersection(words[:1]), {word.capitalize() for word in words}
        if named and not {label[0].upper(), label[:2].capitalize()} & ELEMENTS:  # such as M and X
            (elements[label],) = named
            continue
        elements[label] = element_of(label, hinted)
        if named and elements[label] not in hinted:
            raise InputError(f'the species "{label[:20]}" has the pseudopotential of another element, {file}')
    return elements


def _place(row: list[str]) -> list[float]:
    if len(row) not in (4, 7) or not set(row[4:]) <= {"0", "1"}:
        raise InputError(f'"{" ".join(row)[:80]}" in ATOMIC_POSITIONS is not a label with three coordinates')
    return [*map(_value, row[1:4])]


def _value(word: str) -> float:
    """pw.x takes arithmetic, such as 1/3 or 1/2*3^(-1/2)."""
    if (number := as_number(word)) is not None:
        return number
    try:
        if len(word) > 80:
            raise ValueError(word)
        return float(_evaluate(ast.parse(word.lower().replace("d", "e").replace("^", "**"), mode="eval").body))
    except (SyntaxError, ValueError, TypeError, KeyError, ArithmeticError):
        raise InputError(f'the coordinate "{word[:40]}" is not a number') from None


def _evaluate(node: ast.expr) -> Any:
    if isinstance(node, ast.BinOp):
        return _ARITHMETIC[type(node.op)](_evaluate(node.left), _evaluate(node.right))
    if isinstance(node, ast.UnaryOp):
        return _ARITHMETIC[type(node.op)](_evaluate(node.operand))
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    raise ValueError(node)


def _group_cell(system: System, a: float, shape: dict[int, float]) -> tuple[Floats, Operations]:
    """The conventional cell in Å, and the group's operations in the setting that &SYSTEM chooses."""
    number, unique_b = round(system["space_group"]), system.get("uniqueb")
    settings = [setting for setting in group_settings() if setting.number == number]
    if not settings:
        raise InputError(f"there is no space_group = {number}")
    known = {setting.choice for setting in settings}
    if ("c1" in known and not unique_b) or ("H" in known and not system.get("rhombohedral", True)):
        # For these, pw.x's cell is not the one that spglib has under the same name.
        raise InputError(f"space_group = {number} is not read in this setting; list all atoms, or give pw.x's output")
    choices = {"", "R", f"{system.get('origin_choice', 1):g}"} | ({"b", "b1"} if unique_b else {"c"})
    if not (chosen := [setting for setting in settings if setting.choice in choices]):
        raise InputError("origin_choice must be 1 or 2")
    ibrav = next(ibrav for last, ibrav in _CRYSTAL_SYSTEMS.items() if number <= last)
    ibrav = 5 if chosen[0].choice == "R" else -12 if ibrav == 12 and unique_b else ibrav
    return bravais_cell(ibrav, a, shape), operations_of(chosen[0])


def _wyckoff_place(group: int, row: list[str]) -> list[float] | None:
    """The coordinates of a line such as "Se 2h 0.09". None if it has no Wyckoff letter."""
    if len(row) < 2 or not re.fullmatch(r"\d+[a-z]|[a-z]\d+", name := row[1].lower()):
        return None
    name = name if name[0].isdigit() else name[1:] + name[0]
    if name not in _AXES.get(group, {}):
        raise InputError(f"the Wyckoff position {name} of group {group} is not read; give its three coordinates")
    thirds, z = _AXES[group][name]
    if z is None and len(row) < 3:
        raise InputError(f"the Wyckoff position {name} needs its z")
    return [thirds / 3, -thirds / 3 % 1, _value(row[2]) if z is None else z]
