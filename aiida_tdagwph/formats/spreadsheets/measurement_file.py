"""A user's measured intensities against the delay, as a spreadsheet or a script saves them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.columns import (
    ERROR_WORDS,
    INTENSITY_WORDS,
    Row,
    column_numbers,
    is_time,
    split_table,
    time_unit,
    title_words,
)
from aiida_tdagwph.formats.text import read_text

SUM_WORDS = {"sum", "total"}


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
        header, rows = split_table(text, 'head them like "delay (fs), K, Q"', ("time", "sum", "error"))
        (time, factor), columns = _columns(header, valleys)
        numbers = column_numbers(rows, [time, *(place for own in columns.values() for place in own)])
        curves = {
            name: _curve(rows, factor * numbers[time], *(numbers[n] for n in own)) for name, own in columns.items()
        }
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error
    return {name: curve for name, curve in curves.items() if len(curve.times)}


def _columns(header: list[str], valleys: Sequence[str]) -> tuple[tuple[int, float], dict[str, list[int]]]:
    """The delay's place and its unit in fs, and for each curve its place and, if it has one, its error's."""
    time = next(place for place, name in enumerate(header) if is_time(name))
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
    return (time, time_unit(header[time])), columns


def _meaning(title: str, valleys: Sequence[str]) -> tuple[str | None, bool]:
    """The curve that a column's title names, if any, and whether the column is an error."""
    words = set(title_words(re.sub(r"\ba\.\s*u\.?", "", title, flags=re.IGNORECASE)))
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


def _curve(rows: list[Row], times: Floats, values: Floats, errors: Floats | None = None) -> Curve:
    given = np.isfinite(values)
    errors = None if errors is None or np.isnan(errors).all() else errors
    for wrong, complaint in (
        (np.isnan(times), "has an intensity but no delay"),
        (False if errors is None else ~(errors > 0), "needs an error above zero"),
    ):
        if (given & wrong).any():
            raise InputError(f"line {rows[np.argmax(given & wrong)][0]} {complaint}")
    return Curve(times[given], values[given], None if errors is None else errors[given])
