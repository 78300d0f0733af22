"""A CIF. ASE splits it into its tags; its own atoms would take SE for sulphur, and triple a site at 0.333."""

import io
import re
import warnings
from collections import Counter
from fractions import Fraction
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.io.cif import parse_cif
from ase.spacegroup.spacegroup import parse_sitesym

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.symmetry import (
    Operations,
    fill_cell,
    fits,
    group_settings,
    named_operations,
    operations_of,
)
from aiida_tdagwph.formats.structures.words import ELEMENTS, as_number, element_of

DEUTERON = 2.01355  # daltons
_CELL = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
_UNKNOWN = "?", ".", ""
_DECISIVE = re.compile("_cell[._](length|angle)")
Tags = dict[str, list[str]]


def is_cif(text: str) -> bool:
    """By its content."""
    return bool(re.search(r"^[ \t]*_(cell[._]length_a|atom_site[._](fract|cartn)_x)\b", text, re.I | re.M))


def cif_atoms(text: str) -> Atoms:
    """Those of the last block that has any."""
    tags = _last_block(text)
    sizes = [_numbers(tags, f"_cell_{name}")[0] for name in _CELL]
    if min(sizes) <= 0 or 2 * max(sizes[3:]) >= sum(sizes[3:]) or sum(sizes[3:]) >= 360:
        raise InputError(f"its lengths and angles, {', '.join(f'{size:g}' for size in sizes)}, make no cell")
    cell = cellpar_to_cell(sizes)
    kind = "fract" if "_atom_site_fract_x" in tags else "cartn"
    places = np.array([_numbers(tags, f"_atom_site_{kind}_{axis}") for axis in "xyz"]).T
    shares = [_number(word, "an occupancy") for word in tags.get("_atom_site_occupancy", ()) if word not in _UNKNOWN]
    if any(abs(share - 1) > 1e-3 for share in shares):
        raise InputError("has sites that are shared or partly empty")
    formula = _formula(tags)
    atoms = fill_cell(
        _sites(tags, places @ cell if kind == "fract" else places, cell, formula), _operations(tags, cell)
    )
    counts = Counter(atoms.symbols)
    shares = [formula.get(key, 0) / counts[key] * len(atoms) for key in counts]
    if counts.keys() < formula.keys() or (counts.keys() == formula.keys() and np.ptp(shares) > 0.05):
        raise InputError(
            f"its sites add up to {atoms.get_chemical_formula('metal')}, but its _chemical_formula_sum is "
            f"{tags['_chemical_formula_sum'][0]}; sites or symmetry operations may be missing"
        )
    return atoms


def _last_block(text: str) -> Tags:
    lines = "\n".join(line.strip() for line in text.split("\n"))
    start = re.search(r"^data_", lines, re.I | re.M)
    lines = lines[start.start() :] if start else f"data_\n{lines}"
    lines = re.sub(r"(?im)^(loop_|_\S+)[ \t]+#.*", r"\1", lines)
    lines = re.sub(r"(?im)^loop_(?:[ \t]+_\S+)+$", lambda header: "\n".join(header[0].split()), lines)
    lines = _with_all_values(re.sub(r"(?m)^(#.*)?\n", "", lines + "\n"))
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Wrong number")  # ASE would leave that row out
        try:
            blocks = [dict(block) for block in parse_cif(io.StringIO(lines))]
        except (UserWarning, ValueError, RuntimeError, IndexError, AssertionError) as error:
            raise InputError(f"is not a valid CIF: {str(error)[:200]}") from error
    for block in reversed(blocks):
        tags = {tag.replace(".", "_"): _words(value) for tag, value in block.items()}
        if tags.get("_atom_site_fract_x") or tags.get("_atom_site_cartn_x"):
            return tags
    raise InputError("is a CIF without atoms' coordinates")


def _with_all_values(text: str) -> str:
    """With "?" behind each tag that has no value, where ASE would take the next tag for one."""
    lines, given = text.split("\n")[:-1], dict[str, str]()
    in_text = in_header = False
    for number, (line, following) in enumerate(zip(lines, [*lines[1:], "data_"], strict=True)):
        in_text ^= line.startswith(";")
        if in_text:
            continue
        tag, *value = line.lower().split(maxsplit=1)
        in_header = tag == "loop_" or (in_header and tag.startswith("_") and not value)
        if tag.startswith("data_"):
            given.clear()
        elif value and _DECISIVE.match(tag) and given.setdefault(tag, value[0]) != value[0]:
            raise InputError(f"has {tag} twice, as {given[tag][:40]} and as {value[0][:40]}")
        elif tag.startswith("_") and not (value or in_header) and re.match("(?i)_|loop_|data_", following):
            lines[number] += " ?"
    return "\n".join(lines)


def _words(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    return [re.split(r"\s#", str(item))[0].strip().strip("'\"") for item in values]


def _numbers(tags: Tags, tag: str) -> list[float]:
    if not tags.get(tag) or any(word in _UNKNOWN for word in tags[tag]):
        raise InputError(f"has no value for {tag}")
    return [_number(word, tag) for word in tags[tag]]


def _number(word: str, meaning: str) -> float:
    if re.fullmatch(r"[-+]?\d{1,3}/[1-9]\d{0,2}", word):
        return float(Fraction(word))
    if (number := as_number(re.sub(r"\(\d+\)$", "", word))) is None or not np.isfinite(number):
        raise InputError(f'{meaning} is "{word[:40]}", which is not a number')
    return number


def _first(tags: Tags, *names: str) -> str | None:
    return next((tags[name][0] for name in names if tags.get(name) and tags[name][0] not in _UNKNOWN), None)


def _formula(tags: Tags) -> dict[str, float]:
    """Empty unless it is written as the standard demands, with a space between the elements."""
    words = (_first(tags, "_chemical_formula_sum") or "").split()
    parts = [re.fullmatch(r"([A-Za-z]{1,2})(\d+\.?\d*)?", word) for word in words]
    counts = {part[1].capitalize(): float(part[2] or 1) for part in parts if part}
    return counts if len(counts) == len(words) > 1 and counts.keys() <= ELEMENTS else {}


def _sites(tags: Tags, positions: Floats, cell: Floats, formula: dict[str, float]) -> Atoms:
    missing = ["?"] * len(positions)
    types, labels = tags.get("_atom_site_type_symbol", missing), tags.get("_atom_site_label", missing)
    names = [(label, formula) if kind in _UNKNOWN else (kind, {}) for kind, label in zip(types, labels, strict=True)]
    heavy = [bool(re.match(r"D(?![A-Za-z])", name)) for name, _ in names]
    symbols = ["H" if deuterium else element_of(*name) for name, deuterium in zip(names, heavy, strict=True)]
    sites = Atoms(symbols, positions, cell=cell, pbc=True)
    if any(heavy):
        sites.set_masses(np.where(heavy, DEUTERON, sites.get_masses()))
    return sites


def _operations(tags: Tags, cell: Floats) -> Operations:
    if listed := tags.get("_space_group_symop_operation_xyz") or tags.get("_symmetry_equiv_pos_as_xyz"):
        texts = list(dict.fromkeys(re.sub(r"\s", "", text.lower()) for text in listed))
        if bad := [text for text in texts if not re.fullmatch(r"([-+xyz\d./]+,){2}[-+xyz\d./]+", text)]:
            raise InputError(f'"{bad[0][:40]}" is no symmetry operation')
        if len(texts) > 192:
            raise InputError(f"lists {len(texts):,} symmetry operations, and no space group has more than 192")
        turns, shifts = parse_sitesym(["x,y,z", *texts])
        distinct = np.unique(np.hstack([turns.reshape(-1, 9), shifts.round(3) % 1]), axis=0, return_index=True)[1]
        operations = turns[np.sort(distinct)], shifts[np.sort(distinct)]  # a repeat would shift a site's mean
        if not fits(operations, cell):
            raise InputError("its symmetry operations do not fit the lengths and angles of its cell")
        rotations = {tuple(rotation.flat) for rotation in operations[0]}
        if any(tuple(product.flat) not in rotations for first in operations[0] for product in first @ operations[0]):
            raise InputError("its symmetry operations form no group; some may be missing")
        return operations
    hall = (_first(tags, "_space_group_name_hall", "_symmetry_space_group_name_hall") or "").lower().split()
    for setting in group_settings() if hall else ():
        if setting.hall_symbol.lower().split() == hall and fits(operations_of(setting), cell):
            return operations_of(setting)
    symbol = _first(tags, "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    number = _first(tags, "_space_group_it_number", "_symmetry_int_tables_number")
    if symbol is None and number is None:
        counts = tags.get("_atom_site_symmetry_multiplicity") or tags.get("_atom_site_site_symmetry_multiplicity", [])
        if not hall and any((as_number(count) or 1) > 1 for count in counts):
            raise InputError("has sites that stand for several atoms, but neither a space group nor its operations")
        symbol = " ".join(hall) or "P 1"
    return named_operations(symbol, round(_number(number, "the space group's number")) if number else None, cell)
