"""Columns of numbers against time, as a spreadsheet or a script saves them."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError

TIME_UNITS = {"fs": 1.0, "ps": 1e3, "ns": 1e6, "s": 1e15}
TIME_WORDS = {"t", "time", "delay"}
INTENSITY_WORDS = {"i", "intensity", "signal", "counts"}
ERROR_WORDS = {"error", "err", "errors", "sigma", "std", "sd", "se", "uncertainty"}
BLANKS = {"", "-", "nan", "na", "n/a", "#n/a", "null"}

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's #DIV/0! in place of a time
Row = tuple[int, list[str]]  # a line's number and its cells


def split_table(text: str, example: str, unheaded: Sequence[str] = ()) -> tuple[list[str], list[Row]]:
    """The header is the last row of words before the first of numbers; above it may be anything.

    A table without one may have the columns `unheaded`. The `example` ends the complaint about a missing header.
    """
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    for delimiter in ("\t", ";", "|", ",", " "):
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
        numeric = [sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2 for _, cells in rows]
        starts = [n for n, (_, cells) in enumerate(rows) if numeric[n] and not _COMMENT.match(lines[n][1])]
        if starts:
            break
    else:
        raise InputError("no row holds both a time and a value")
    above = [cells for _, cells in rows[: starts[0]] if any(cells)]
    body = [row for row in rows[starts[0] :] if any(row[1]) and not _COMMENT.match(row[1][0])]
    width = max(max(n for n, cell in enumerate(cells, start=1) if cell) for _, cells in body)
    header = next((cells for cells in reversed(above) if any(map(is_time, cells)) and sum(map(bool, cells)) > 1), None)
    if header is None:
        if any(sum(map(bool, cells)) >= width for cells in above[-1:]) or width > len(unheaded):
            raise InputError(f'no column is headed "time" or "delay"; {example}')
        header = list(unheaded[:width])
    elif len(above) > (below := above.index(header) + 1) and any(
        cell.strip("()[]").lower() in TIME_UNITS for cell in above[below]
    ):
        header = [f"{name} ({unit})" for name, unit in zip(header, above[below] + [""] * len(header), strict=False)]
    for number, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"line {number} has more cells than the header; with decimal commas, separate them by ;")
    return header, [(number, cells + [""] * len(header)) for number, cells in body]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", re.sub(r"^\s*#\s*", "#", line))
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def title_words(name: str) -> list[str]:
    """The words of a column's title, in lower case."""
    return re.findall(r"[^\W_]+", name.lower())


def is_time(name: str) -> bool:
    """Whether a column's title names the time."""
    words = title_words(name)
    return bool(TIME_WORDS & set(words)) and not (INTENSITY_WORDS | ERROR_WORDS) & set(words)


def time_unit(name: str) -> float:
    """fs: the unit in a column's title."""
    spelled = {"femtoseconds": "fs", "picoseconds": "ps", "nanoseconds": "ns", "seconds": "s", "psec": "ps"}
    words = [spelled.get(word, word) for word in title_words(name)]
    if units := [TIME_UNITS[word] for word in words if word in TIME_UNITS]:
        return units[0]
    if re.search(r"[(\[]\s*\w", name):
        raise InputError(f'the unit of "{name}" is none of {", ".join(TIME_UNITS)}')
    return 1.0


def column_numbers(rows: list[Row], places: list[int]) -> dict[int, Floats]:
    """Columns of numbers, with NaN in blank cells. One decimal mark must hold for the whole file."""
    cells = [(number, row[place]) for place in places for number, row in rows]
    comma = any("," in cell for _, cell in cells) and not any("." in cell for _, cell in cells)
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in cells if "," in cell)
    values = []
    for number, cell in cells:
        if "," in cell and not comma:
            raise InputError(f'line {number}: "{cell}" has a comma and other numbers a point; use no thousands marks')
        if "," in cell and grouped:
            raise InputError(f'line {number}: the comma in "{cell}" may group thousands; save the numbers without that')
        try:
            values.append(np.nan if cell.lower() in BLANKS else float(cell.replace(",", ".")))
        except ValueError:
            raise InputError(f'line {number}: "{cell}" is not a number') from None
        if np.isinf(values[-1]):
            raise InputError(f'line {number}: "{cell}" is not finite')
    return dict(zip(places, np.reshape(values, (len(places), -1)), strict=True))
