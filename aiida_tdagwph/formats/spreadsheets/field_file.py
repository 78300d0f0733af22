"""A pump's field against time, as a spreadsheet or a script saves it."""

import csv
import re
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.columns import column_numbers, is_time, split_table, time_unit
from aiida_tdagwph.formats.text import read_text

UNITS = {
    "v/angstrom": 1.0,
    "v/ang": 1.0,
    "v/å": 1.0,
    "v/a": 1.0,
    "v/nm": 0.1,
    "v/m": 1e-10,
    "v/cm": 1e-8,
    "kv/cm": 1e-5,
    "mv/cm": 0.01,
}
_COMPONENT = re.compile(r"(?:e|field)?[ _]?([xyz])(?:\s*[(\[]\s*(.*?)\s*[)\]]|_(v_per_angstrom))?")
_HEADER = 'head the columns like "time (fs), Ex, Ey"'


def read_field(path: Path) -> tuple[Floats, Floats]:
    """Ascending times in fs, and the field (time, 3) in V/Å."""
    text = read_text(path).replace("−", "-")
    try:
        header, rows = split_table(text, _HEADER)
        time = next(place for place, name in enumerate(header) if is_time(name))
        components = _components({place: name for place, name in enumerate(header) if name and place != time})
        numbers = column_numbers(rows, [time, *(place for place, _ in components.values())])
        times, field = numbers[time] * time_unit(header[time]), np.zeros((len(rows), 3))
        for axis, (place, factor) in components.items():
            field[:, axis] = numbers[place] * factor
        for wrong, complaint in (
            (np.isnan(times) | np.isnan(field).any(axis=1), "has an empty cell"),
            (np.diff(times, prepend=-np.inf) <= 0, "is not later than the one before"),
            (np.abs(times) > 1e7, "is more than 10 ns from zero"),
            (np.abs(field).max(axis=1) > 100, "has more than 100 V/Å; name another unit in the header, as in Ex (V/m)"),
        ):
            if wrong.any():
                raise InputError(f"line {rows[wrong.argmax()][0]} {complaint}")
        if len(times) < 8 or np.abs(field).max() < 1e-30:
            raise InputError("it needs at least 8 times, and a field that is not zero at all of them")
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error
    return times, field


def _components(names: dict[int, str]) -> dict[int, tuple[int, float]]:
    """For each axis that has a column: its place, and its unit in V/Å."""
    components: dict[int, tuple[int, float]] = {}
    for place, name in names.items():
        match = _COMPONENT.fullmatch(name.lower())
        if match is None or "xyz".index(match[1]) in components:
            raise InputError(f'the column "{name}" is not one each of Ex, Ey and Ez; {_HEADER}')
        unit = (match[2] or "v/angstrom").replace(" ", "")
        if unit not in UNITS or "mV/" in name:  # milli, where the table knows only mega
            raise InputError(f'the unit of "{name}" is none of V/angstrom, V/nm, V/m, V/cm, kV/cm and MV/cm')
        components["xyz".index(match[1])] = place, UNITS[unit]
    return components
