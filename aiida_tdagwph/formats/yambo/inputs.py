"""Yambo's input file: bare flags, variables with their units, and blocks of rows."""

import math
import re
from collections.abc import Mapping
from typing import Any

from aiida_tdagwph.errors import InputError

UNITS = {unit.lower(): unit for unit in ("RL", "Ry", "mRy", "Ha", "mHa", "eV", "meV", "K")}


def format_input(values: Mapping[str, Any]) -> str:
    """True is a bare flag and False leaves it out. A number may have a unit, as [6, "Ry"]. Other lists are blocks."""
    if len({name.lower() for name in values}) < len(values):
        raise InputError("a variable is given twice, in different letter cases")
    lines = []
    for name, value in values.items():
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise InputError(f"{name!r} is no variable of Yambo")
        lines += _lines(name, value)
    return "\n".join(lines) + "\n"


def _lines(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [name] * value
    if isinstance(value, str):
        if not re.fullmatch(r"[\w .,<>/+-]*", value, re.ASCII):
            raise InputError(f"{name} = {value!r} has a character that would end the text in Yambo's input")
        return [f'{name}= "{value}"']
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        rows = [_numbers(name, row) for row in value]
    else:
        rows = [_numbers(name, value if isinstance(value, list) else [value])]
        if len(rows[0][0]) == 1:
            return [f"{name}= {rows[0][0][0]} {rows[0][1]}".rstrip()]
    return [f"% {name}", *(f" {' | '.join(numbers)} | {unit}".rstrip() for numbers, unit in rows), "%"]


def _numbers(name: str, row: list[Any]) -> tuple[list[str], str]:
    """The numbers of a row as text, and its unit."""
    unit = UNITS.get(row[-1].lower(), "") if row and isinstance(row[-1], str) else ""
    numbers = row[: len(row) - bool(unit)]
    if not numbers or not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
        raise InputError(f"{name} = {row!r} must be numbers, which may end with one of {', '.join(UNITS.values())}")
    return [str(number) if type(number) is int else f"{number:.8E}" for number in numbers], unit
