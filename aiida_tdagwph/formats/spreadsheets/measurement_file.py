"""A user's measured intensities against the delay, as a spreadsheet or a script saves them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.columns import column_numbers
from aiida_tdagwph.formats.spreadsheets.curve_titles import (
    SUM_WORDS,
    assign_curves,
    names_curve,
    valley_of_time,
    with_caption,
)
from aiida_tdagwph.formats.spreadsheets.sheet import Sheet, open_sheet
from aiida_tdagwph.formats.spreadsheets.titles import (
    is_remark,
    is_time,
    states_time_unit,
    time_name,
    time_unit,
    title_words,
)

_HEADER = 'head them like "delay (fs), K, Q"'


@dataclass(frozen=True, eq=False)
class Curve:
    """Measured points, in the order of the file."""

    times: Floats  # fs
    values: Floats  # in any linear unit
    errors: Floats | None


def read_measurement(path: Path, valleys: Sequence[str]) -> dict[str, Curve]:
    """The file's curves, each under the name of one of the `valleys` or under "sum"."""
    with open_sheet(path, partial(names_curve, valleys=valleys), _HEADER, ("time", "sum", "error")) as sheet:
        captioned = zip_longest(sheet.titles, sheet.captions, fillvalue="")
        titles = {
            place: with_caption(title, caption, valleys)
            for place, (title, caption) in enumerate(captioned)
            if title and not is_time(title) and not is_remark(title)
        }
        columns = assign_curves(titles, valleys)
        delays = _delay_columns(sheet, {name: places[0] for name, places in columns.items()}, valleys)
        used = [*(place for place, _ in delays.values()), *(place for places in columns.values() for place in places)]
        numbers = column_numbers(sheet, used)
        curves = {}
        for name, (time, unit) in delays.items():
            with np.errstate(over="ignore"):
                times = unit * numbers[time]
            curves[name] = _curve(sheet.lines, times, *(numbers[place] for place in columns[name]))
        title = titles[columns["sum"][0]] if "sum" in columns else "sum"
        if not (SUM_WORDS & set(title_words(title)) or "+" in title):
            parts = [numbers[columns[name][0]] for name in valleys if name in columns]
            _check_sum(sheet, title, numbers[columns["sum"][0]], parts, valleys)
    for place, title in titles.items():
        if place not in used and sheet.has_numbers(place):
            warn(f'the column "{title}" is not used; the choices are {", ".join(valleys)}, sum, and their errors')
    return {name: curve for name, curve in curves.items() if len(curve.times)}


def _delay_columns(sheet: Sheet, curves: dict[str, int], valleys: Sequence[str]) -> dict[str, tuple[int, float]]:
    """For each curve, the place of its delays and their unit in fs.

    Of several columns of delays, a curve has the one that names it, or else the nearest on its left. That is on
    its right if the table begins with a curve.
    """
    times = {place: valley_of_time(title, valleys) for place, title in enumerate(sheet.titles) if is_time(title)}
    first, *others = times
    if not others and {times[first][0]} != curves.keys():
        return dict.fromkeys(curves, (first, time_unit(sheet.titles[first], sheet.notes)))

    def delays_of(name: str | None, column: int) -> int | None:
        naming = [place for place, (valley, _) in times.items() if name is not None and valley == name]
        side = 1 if first < min(curves.values()) else -1
        beside = [place for place, (valley, _) in times.items() if valley is None and side * place < side * column]
        return min(naming or beside, key=lambda place: abs(place - column), default=None)

    chosen = {name: place for name, column in curves.items() if (place := delays_of(name, column)) is not None}
    unused = [place for place in range(len(sheet.titles)) if place not in {*times, *curves.values()}]
    serving = {*chosen.values(), *(delays_of(None, place) for place in unused if sheet.has_numbers(place))}
    alike = all(time_name(times[place][1]) == time_name(times[first][1]) for place in others)
    if len(chosen) < len(curves) or times.keys() - serving or not alike:
        raise InputError(
            f'which is the time, "{sheet.titles[first]}" or "{sheet.titles[others[0]]}"? Put the delays of each curve '
            'before it, as in "delay (fs), K, delay (fs), Q", or keep one such column if all curves share it'
        )
    units = {place: time_unit(times[place][1], sheet.notes) for place in chosen.values()}
    if len(set(units.values())) > 1 and not all(states_time_unit(times[place][1]) for place in units):
        raise InputError("one column of delays has a unit and another has none; give each its unit")
    return {name: (place, units[place]) for name, place in chosen.items()}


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
        (np.abs(times) > 1e15, "has a delay of more than a second"),
        (False if errors is None else ~(errors > 0), "needs an error above zero"),
    ):
        if (given & wrong).any():
            raise InputError(f"line {lines[np.argmax(given & wrong)]} {complaint}")
    return Curve(times[given], values[given], None if errors is None else errors[given])
