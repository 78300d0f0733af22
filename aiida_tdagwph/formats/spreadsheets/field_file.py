"""A pump's field against time, as a spreadsheet or a script saves it."""

import re
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.columns import column_numbers
from aiida_tdagwph.formats.spreadsheets.sheet import Sheet, open_sheet
from aiida_tdagwph.formats.spreadsheets.titles import field_unit, find_time, is_remark, title_words

_COMPONENT = re.compile(
    r"(?:(?:electric[ _-]?|e[ _-]?)?field[ _]?e?|e)?[ _]?([xyz])(?![^\W_])(?:\(t\))?(.*)", re.IGNORECASE
)
_FIELD_WORDS = {"e", "ex", "ey", "ez", "x", "y", "z", "field", "efield", "v", "kv", "mv", "gv"}
_HEADER = 'head the columns like "time (fs), Ex, Ey"'


def read_field(path: Path) -> tuple[Floats, Floats]:
    """Ascending times in fs, and the field (time, 3) in V/Å."""
    with open_sheet(path, lambda title: bool(_COMPONENT.fullmatch(title)), _HEADER, unheaded=()) as sheet:
        time, time_unit = find_time(sheet.titles, sheet.notes)
        components = _components(sheet, time)
        numbers = column_numbers(sheet, [time, *(place for place, _ in components.values())])
        field = np.zeros((len(sheet.rows), 3))
        with np.errstate(over="ignore"):
            times = numbers[time] * time_unit
            for axis, (place, unit) in components.items():
                field[:, axis] = numbers[place] * field_unit(sheet.titles[place], unit, sheet.notes)
        _check_samples(sheet.lines, times, field)
        lit = [(sheet.titles[place], unit) for axis, (place, unit) in components.items() if field[:, axis].any()]
        bare = [title for title, unit in lit if not unit]
        if bare and (other := [title for title, unit in lit if field_unit(title, unit, ()) != 1]):
            raise InputError(f'"{other[0]}" has a unit and "{bare[0]}" has none; give each component its unit')
    return times, field


def _components(sheet: Sheet, time: int) -> dict[int, tuple[int, str]]:
    """For each axis that has a column: its place, and what its title says of the unit."""
    components: dict[int, tuple[int, str]] = {}
    others = []
    for place, title in enumerate(sheet.titles):
        if place == time or not title or is_remark(title):
            continue
        if match := _COMPONENT.fullmatch(title):
            other, _ = components.setdefault("xyz".index(match[1].lower()), (place, match[2].strip()))
            if other != place:
                raise InputError(f'which is E{match[1].lower()}, "{sheet.titles[other]}" or "{title}"? Keep one column')
        elif sheet.has_numbers(place):
            others.append(title)
    for title in others:
        if not components or _FIELD_WORDS & {word.rstrip("0123456789'′") for word in title_words(title)}:
            raise InputError(f'the column "{title}" is not one each of Ex, Ey and Ez; {_HEADER}')
        warn(f'the column "{title}" of the field table is not used; the choices are time, Ex, Ey and Ez')
    if not components:
        raise InputError(f"no column is headed Ex, Ey or Ez; {_HEADER}")
    return components


def _check_samples(lines: list[int], times: Floats, field: Floats) -> None:
    for wrong, complaint in (
        (np.isnan(times) | np.isnan(field).any(axis=1), "has an empty cell"),
        (np.abs(times) > 1e7, "is more than 10 ns from zero"),
        (np.append(False, times[1:] <= times[:-1]), "is not later than the one before"),
        (np.abs(field).max(axis=1) > 100, "has more than 100 V/Å; name another unit in the header, as in Ex (V/m)"),
    ):
        if wrong.any():
            raise InputError(f"line {lines[wrong.argmax()]} {complaint}")
    if len(times) < 8 or np.abs(field).max() < 1e-30:
        raise InputError("it needs at least 8 times, and a field that is not zero at all of them")
