"""A user's measured intensities against the delay, as a spreadsheet or a script saves them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.text import read_text

TIME_UNITS = {"fs": 1.0, "ps": 1e3, "ns": 1e6, "s": 1e15}
TIME_WORDS = {"t", "time", "delay"}
SUM_WORDS = {"sum", "total"}
INTENSITY_WORDS = {"i", "intensity", "signal", "counts"}
ERROR_WORDS = {"error", "err", "errors", "sigma", "std", "sd", "se", "uncertainty"}
BLANKS = {"", "-", "nan", "na", "n/a", "#n/a", "null"}

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True, eq=False)
class Curve:
    """Measured points, in the order of the file."""

    times: Floats  # fs
    values: Floats  # in any unit, the same for all curves of a file
    errors: Floats | None


def read_measurement(path: Path, valleys: Sequence[str]) -> dict[str, Curve]:
    """The file's curves, each under the name of one of the `valleys` or under "sum"."""
    text = read_text(path).replace("−", "-")
    try:
        header, rows = _table(text)
        (time, factor), columns = _columns(header, valleys)
        numbers = _numbers(rows, [time, *(place for own in columns.values() for place in own)])
        curves = {
            name: _curve(rows, factor * numbers[time], *(numbers[n] for n in own)) for name, own in columns.items()
        }
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error
    return {name: curve for name, curve in curves.items() if len(curve.times)}


def _table(text: str) -> tuple[list[str], list[_Row]]:
    """The header is the last row of words before the first of numbers; above it may be anything."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    for delimiter in ("\t", ";", "|", ",", " "):
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
        numeric = [sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2 for _, cells in rows]
        starts = [n for n, (_, cells) in enumerate(rows) if numeric[n] and not lines[n][1].lstrip().startswith("#")]
        if starts:
            break
    else:
        raise InputError("no row holds both a delay and an intensity")
    above = [cells for _, cells in rows[: starts[0]] if any(cells)]
    body = [row for row in rows[starts[0] :] if any(row[1]) and not row[1][0].startswith("#")]
    width = max(max(n for n, cell in enumerate(cells, start=1) if cell) for _, cells in body)
    header = next((cells for cells in reversed(above) if any(map(_is_time, cells)) and sum(map(bool, cells)) > 1), None)
    if header is None:
        if any(sum(map(bool, cells)) >= width for cells in above[-1:]) or width > 3:
            raise InputError('no column is headed "time" or "delay"; head them like "delay (fs), K, Q"')
        header = ["time", "sum", "error"][:width]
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


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _is_time(name: str) -> bool:
    words = _words(name)
    return bool(TIME_WORDS & set(words)) and not (INTENSITY_WORDS | ERROR_WORDS) & set(words)


def _columns(header: list[str], valleys: Sequence[str]) -> tuple[tuple[int, float], dict[str, list[int]]]:
    """The delay's place and its unit in fs, and for each curve its place and, if it has one, its error's."""
    time = next(place for place, name in enumerate(header) if _is_time(name))
    places: dict[tuple[str | None, bool], int] = {}  # by curve, and by whether it is that curve's error
    used, previous = {time}, None
    for place, name in enumerate(header):
        if place == time or not name:
            continue
        curve, is_error = _meaning(name, valleys)
        curve = previous = (curve or previous) if is_error else curve
        if curve is not None and (other := places.setdefault((curve, is_error), place)) != place:
            raise InputError(f'the columns "{header[other]}" and "{name}" both stand for "{curve}"')
    columns = {
        curve: [places[curve, is_error] for is_error in (False, True) if (curve, is_error) in places]
        for curve in (*valleys, "sum")
        if (curve, False) in places
    }
    if not columns:
        raise InputError(f"no column is headed {', '.join(valleys)} or sum")
    used.update(*columns.values())
    for name in (name for place, name in enumerate(header) if name and place not in used):
        warn(f'the column "{name}" is not used; the choices are {", ".join(valleys)}, sum, and their errors')
    return (time, _time_unit(header[time])), columns


def _meaning(title: str, valleys: Sequence[str]) -> tuple[str | None, bool]:
    """The curve that a column's title names, if any, and whether the column is an error."""
    words = set(_words(re.sub(r"\ba\.\s*u\.?", "", title, flags=re.IGNORECASE)))
    named = [valley for valley in valleys if {valley.lower(), f"i{valley.lower()}"} & words]
    words -= {valley.lower() for valley in named}
    is_error = bool(ERROR_WORDS & words)
    if SUM_WORDS & words or (len(named) == len(valleys) > 1 and "+" in title):
        return "sum", is_error
    if named:
        return (named[0] if len(named) == 1 and "/" not in title.partition("(")[0] else None), is_error
    # "I_M" is an intensity, but of a valley that the run does not have.
    plain = INTENSITY_WORDS & words and not re.match(
        r"i(ntensity)?(_(?!arb|norm)|\(\w\))", title.lower().replace("(t)", "")
    )
    return ("sum" if plain and not is_error else None), is_error


def _time_unit(name: str) -> float:
    spelled = {"femtoseconds": "fs", "picoseconds": "ps", "nanoseconds": "ns", "seconds": "s", "psec": "ps"}
    words = [spelled.get(word, word) for word in _words(name)]
    if units := [TIME_UNITS[word] for word in words if word in TIME_UNITS]:
        return units[0]
    if re.search(r"[(\[]\s*\w", name):
        raise InputError(f'the unit of "{name}" is none of {", ".join(TIME_UNITS)}')
    return 1.0


def _numbers(rows: list[_Row], places: list[int]) -> dict[int, Floats]:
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


def _curve(rows: list[_Row], times: Floats, values: Floats, errors: Floats | None = None) -> Curve:
    given = np.isfinite(values)
    errors = None if errors is None or np.isnan(errors).all() else errors
    for wrong, complaint in (
        (np.isnan(times), "has an intensity but no delay"),
        (False if errors is None else ~(errors > 0), "needs an error above zero"),
    ):
        if (given & wrong).any():
            raise InputError(f"line {rows[np.argmax(given & wrong)][0]} {complaint}")
    return Curve(times[given], values[given], None if errors is None else errors[given])
