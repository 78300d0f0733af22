"""A user's measured intensities against the delay, as a spreadsheet or a script saves them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.columns import column_numbers
from aiida_tdagwph.formats.spreadsheets.curve_titles import SUM_WORDS, assign_curves, names_curve
from aiida_tdagwph.formats.spreadsheets.sheet import Sheet, read_sheet
from aiida_tdagwph.formats.spreadsheets.titles import find_time, is_remark, title_words

_HEADER = 'head them like "delay (fs), K, Q"'


@dataclass(frozen=True, eq=False)
class Curve:
    """Measured points, in the order of the file."""

    times: Floats  # fs
    values: Floats  # in any unit, the same for all curves of a file
    errors: Floats | None


def read_measurement(path: Path, valleys: Sequence[str]) -> dict[str, Curve]:
    """The file's curves, each under the name of one of the `valleys` or under "sum"."""
    sheet = read_sheet(path, partial(names_curve, valleys=valleys), _HEADER, ("time", "sum", "error"))
    try:
        time, unit = find_time(sheet.titles, sheet.notes)
        titles = {n: title for n, title in enumerate(sheet.titles) if title and n != time and not is_remark(title)}
        columns = assign_curves(titles, valleys)
        used = [time, *(place for places in columns.values() for place in places)]
        numbers = column_numbers(sheet, used)
        with np.errstate(over="ignore"):
            times = unit * numbers[time]
        curves = {name: _curve(sheet.lines, times, *(numbers[n] for n in places)) for name, places in columns.items()}
        title = titles[columns["sum"][0]] if "sum" in columns else "sum"
        if not (SUM_WORDS & set(title_words(title)) or "+" in title):
            parts = [numbers[columns[name][0]] for name in valleys if name in columns]
            _check_sum(sheet, title, numbers[columns["sum"][0]], parts, valleys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for place, title in titles.items():
        if place not in used and sheet.has_numbers(place):
            warn(f'the column "{title}" is not used; the choices are {", ".join(valleys)}, sum, and their errors')
    return {name: curve for name, curve in curves.items() if len(curve.times)}


def _check_sum(sheet: Sheet, title: str, values: Floats, parts: list[Floats], valleys: Sequence[str]) -> None:
    """A column that is only called an intensity counts as the sum, unless the rest of the table says otherwise."""
    allowed = 0.02 * np.abs(np.nan_to_num(values)).max()
    if len(parts) == len(valleys) and (np.abs(values - np.sum(parts, axis=0)) > allowed).any():
        raise InputError(f'is "{title}" the sum, though the valleys do not add up to it? Head it "sum" or remove it')
    for place, cell in enumerate(sheet.rows[0][: len(sheet.titles)]):
        if cell.strip().lower() in map(str.lower, valleys):
            raise InputError(f"column {place + 1} names valleys row by row; give each valley a column instead")


def _curve(lines: list[int], times: Floats, values: Floats, errors: Floats | None = None) -> Curve:
    given = np.isfinite(values)
    errors = None if errors is None or np.isnan(errors).all() else errors
    for wrong, complaint in (
        (np.isnan(times), "has an intensity but no delay"),
        (False if errors is None else ~(errors > 0), "needs an error above zero"),
    ):
        if (given & wrong).any():
            raise InputError(f"line {lines[np.argmax(given & wrong)]} {complaint}")
    return Curve(times[given], values[given], None if errors is None else errors[given])
