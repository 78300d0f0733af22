"""VASP's POSCAR. ASE knows one only by its name, and guesses the elements of the older form from its title."""

import re

import numpy as np
from ase import Atoms

from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.words import ELEMENTS, element_of, fields, leading_numbers

_ENGLISH = {"Am", "As", "At", "Be", "He", "I", "In", "No"}  # a title may begin so without meaning the element


def is_poscar(text: str) -> bool:
    """By its content. An XDATCAR begins alike, and is left to ASE."""
    lines = [line for line in text.split("\n", 60)[:60] if fields(line)]
    return _scale_line(lines) is not None and not re.search(r"(?i)direct +configuration", text)


def poscar_atoms(text: str) -> Atoms:
    """With or without the line of elements, selective dynamics and velocities."""
    raw = text.split("\n")
    numbers = [number for number, line in enumerate(raw) if fields(line)]
    lines = [raw[number] for number in numbers]
    if (start := _scale_line(lines)) is None:
        raise InputError(
            "is no POSCAR, which has a title, a scale, three lattice vectors, the elements, their counts, "
            'and then "Direct" or "Cartesian"'
        )
    scale, cell = np.array(leading_numbers(lines[start])), np.array([*map(leading_numbers, lines[start + 1 :][:3])])
    if len(scale) == 1 and scale[0] < 0:  # the cell's volume
        scale = np.cbrt(-scale / abs(np.linalg.det(cell)))
    at = start + 4
    labels = [] if leading_numbers(lines[at]) else fields(lines[at])
    at += bool(labels)
    counts = [round(count) for count in leading_numbers(lines[at])]
    check_atom_count(total := sum(counts))
    at += 1 + lines[at + 1].lstrip().lower().startswith("s")
    mode, rows = lines[at].lstrip()[0].lower(), lines[at + 1 : at + 1 + total]
    if mode not in "dfck":
        raise InputError(f'line {numbers[at] + 1} must say "Direct" or "Cartesian"')
    places = [leading_numbers(row)[:3] for row in rows]
    for number, place in zip(numbers[at + 1 :], places, strict=False):
        if len(place) != 3:
            raise InputError(f"line {number + 1} must have an atom's three coordinates: {raw[number].strip()[:80]}")
    following = "".join(raw[numbers[at + len(rows)] + 1 :][:1])  # velocities come after a blank line
    if len(rows) < total or len(leading_numbers(following)) >= 3:
        raise InputError(f"its counts add up to {total} atoms, but it lists {'fewer' if len(rows) < total else 'more'}")
    symbols = _symbols(labels, counts, rows, " ".join(lines[:start]))
    positions = np.array(places) * scale if mode in "ck" else places @ (cell * scale)
    return Atoms(symbols, positions, cell=cell * scale, pbc=True)


def _scale_line(lines: list[str]) -> int | None:
    """The one above the lattice vectors. A title may be missing, be a number, or take several lines."""
    rows = [leading_numbers(line) for line in lines[:20]]
    for start in range(len(rows) - 6):
        if len(rows[start]) in (1, 3) and all(len(row) == 3 for row in rows[start + 1 : start + 4]):
            at = start + 4 + (not rows[start + 4])
            counted = rows[at] and all(count >= 1 and count % 1 == 0 for count in rows[at])
            if counted and not rows[at + 1] and (len(rows[start]) == 1 or min(rows[start]) > 0):
                return start
    return None


def _symbols(labels: list[str], counts: list[int], rows: list[str], title: str) -> list[str]:
    if not labels:
        remarks = [re.findall(r"\b(?![TF]\b)[A-Za-z]\S*", row) for row in rows]
        if all(len(words) == 1 for words in remarks):
            return [element_of(words[0]) for words in remarks]
        labels = _title_elements(title, counts)
    if len(labels) != len(counts):
        raise InputError(f"names {len(labels)} elements, {' '.join(labels)[:80]}, but has {len(counts)} counts")
    return [element_of(label) for label, count in zip(labels, counts, strict=True) for _ in range(count)]


def _title_elements(title: str, counts: list[int]) -> list[str]:
    """A title serves if it begins with the elements, or with a formula that agrees with the counts."""
    words = title.split()
    first = [word.capitalize() for word in words[: len(counts)]]
    is_prose = len(words) > len(counts) and _ENGLISH.issuperset(first)
    if len(first) == len(counts) and ELEMENTS.issuperset(first) and not is_prose:
        return first
    words = words[len(counts) :] if is_prose else words
    for formula in ("".join(words[: len(counts)]), *words):
        parts = re.findall(r"([A-Z][a-z]?)([1-9]\d*)?", formula)
        whole = "".join(map("".join, parts)) == formula and all(symbol in ELEMENTS for symbol, _ in parts)
        ratios = {count / int(share or 1) for count, (_, share) in zip(counts, parts, strict=False)}
        if whole and len(parts) == len(counts) and len(ratios) == 1:
            return [symbol for symbol, _ in parts]
    raise InputError("names no elements; add them in a line above their counts")
