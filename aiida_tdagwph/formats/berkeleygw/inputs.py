"""The input files of BerkeleyGW's programs: a keyword on each line, and blocks of rows."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError

_SPELLINGS = {"exciton_q_shift": "exciton_Q_shift"}  # the programs mind the letter case


def keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each keyword as the programs spell it."""
    spelled = {_SPELLINGS.get(key.lower(), key.lower()): value for key, value in values.items()}
    if len(spelled) < len(values):
        raise InputError("a keyword is given twice, in different letter cases")
    return spelled


def format_input(values: Mapping[str, Any]) -> str:
    """True is a bare keyword and False leaves it out. A list fills a line, and a list of lists a block."""
    lines = []
    for key, value in keywords(values).items():
        if not re.fullmatch(r"[a-z]\w*", key, re.ASCII):
            raise InputError(f"{key!r} is no keyword")
        if key == "exciton_Q_shift" and not (isinstance(value, list) and len(value) == 4 and value[0] in (0, 1)):
            raise InputError(
                "exciton_Q_shift must be [0, x, y, z]. With the flag 2, kernel aborts, and absorption takes its "
                "valence energies at the wrong k without a word"
            )
        if isinstance(value, bool):
            lines += [key] * value
        elif isinstance(value, list) and value and isinstance(value[0], list):
            lines += [f"begin {key}", *(f"  {_row(key, row)}" for row in value), "end"]
        else:
            lines.append(f"{key} {_row(key, value)}")
    return "\n".join(lines) + "\n"


def stated_shift(text: str) -> Floats:
    """The exciton_Q_shift in the text of an input file, or zero."""
    found = re.search(r"^[ \t]*exciton_Q_shift\s+\d((?:[ \t,]+[-+]?[\d.]+(?:[de][-+]?\d+)?){3})", text, re.I | re.M)
    return np.array(found[1].lower().replace("d", "e").replace(",", " ").split(), dtype=float) if found else np.zeros(3)


def sigma_method(text: str, name: str) -> str:
    """What the text of a sigma.inp asks for. Without the slab's truncation sigma ends well, and is wrong by an eV."""
    if not re.search(r"^[ \t]*cell_slab_truncation\b", text, re.I | re.M):
        raise InputError(f"{name}: lacks cell_slab_truncation, which the dielectric matrices have; run sigma with it")
    found = re.search(r"^[ \t]*frequency_dependence\s+([-+]?\d+)", text, re.I | re.M)
    if found and int(found[1]) < 0:
        raise InputError(f"{name}: frequency_dependence {found[1]} is Hartree-Fock, whose gap has no screening")
    return "static COHSEX" if found and int(found[1]) == 0 else "G0W0"


def _row(key: str, value: Any) -> str:
    numbers = value if isinstance(value, list) else [value]
    if not numbers or not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
        raise InputError(f"{key} = {value!r} must be true, false, a number or a list of numbers")
    return " ".join(f"{number:.13g}" for number in numbers)
