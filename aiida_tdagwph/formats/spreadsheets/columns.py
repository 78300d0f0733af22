"""The numbers in a table's columns."""

import re
from collections.abc import Sequence

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.sheet import SPACED_NUMBER, Sheet, check_unused

BLANKS = {"", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "null"}

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MAY_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d*)?")


def column_numbers(sheet: Sheet, places: Sequence[int]) -> dict[int, Floats]:
    """Columns of numbers, with NaN in blank cells."""
    check_unused(sheet, places)
    columns = _ungrouped({place: sheet.column(place) for place in places})
    if any("," in "".join(cells) for cells in columns.values()):
        _check_commas(sheet.lines, list(columns.values()))
    return {place: _numbers(sheet.lines, cells) for place, cells in columns.items()}


def _ungrouped(columns: dict[int, list[str]]) -> dict[int, list[str]]:
    """Without thousands marks, where those are certain: spaces, or either mark once a number has both."""
    text = "\n".join("\n".join(cells) for cells in columns.values())
    patterns = [(SPACED_NUMBER, " '’")] if re.search(r"\d[ '’]\d", text) else []
    for group, decimal in (",.", ".,") if "," in text and "." in text else ():
        grouped = rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+"
        # One number that has this mark in another place leaves it in doubt.
        whole = re.compile(rf"{grouped}(\{decimal}\d*)?")
        marked = [cell for cell in text.split("\n") if group in cell]
        if any(decimal in cell for cell in marked) and all(map(whole.fullmatch, marked)):
            patterns.append((whole, group))
    for pattern, marks in patterns:
        without = str.maketrans("", "", marks)
        columns = {
            place: [cell.translate(without) if pattern.fullmatch(cell) else cell for cell in cells]
            for place, cells in columns.items()
        }
    return columns


def _check_commas(lines: list[int], columns: list[list[str]]) -> None:
    """Refuse commas that are not surely decimal marks."""
    commas = [(line, cell) for cells in columns for line, cell in zip(lines, cells, strict=True) if "," in cell]
    points = [(line, cell) for cells in columns for line, cell in zip(lines, cells, strict=True) if "." in cell]
    for line, cell in [*commas, *points] if points else ():
        if _MAY_GROUP.fullmatch(cell):
            raise InputError(
                f'line {line}: "{cell}" is unclear, since some numbers have a comma and other numbers a point; '
                "use no thousands marks"
            )
    line, cell = commas[0]
    if all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise InputError(f'line {line}: the comma in "{cell}" may group thousands; save the numbers without that')


def _numbers(lines: list[int], cells: list[str]) -> Floats:
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        values = np.fromiter(map(_number, lines, cells), float, len(cells))
    if (infinite := np.isinf(values)).any():
        raise InputError(f'line {lines[infinite.argmax()]}: "{cells[infinite.argmax()][:40]}" is not finite')
    return values


def _number(line: int, cell: str) -> float:
    """Also with a decimal comma, or with Fortran's D for the exponent."""
    text = cell.lower()
    try:
        return np.nan if text in BLANKS else float(text.replace(",", ".").replace("d", "e"))
    except ValueError:
        raise InputError(f'line {line}: "{cell[:40]}" is not a number') from None
