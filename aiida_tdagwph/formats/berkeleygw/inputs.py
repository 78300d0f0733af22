"""The input files of BerkeleyGW's programs: a keyword on each line, and blocks of rows."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import GwMethod, StartingEnergies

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


def stated_numbers(text: str, keyword: str) -> list[float] | None:
    """Those after the last use of a keyword in the text of an input file, or None if it is not there."""
    lines = re.findall(rf"^[ \t]*{keyword}\b([^#!\n]*)", text, re.I | re.M)
    if not lines:
        return None
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[de][-+]?\d+)?", lines[-1].lower())
    return [float(word.replace("d", "e")) for word in words]


def starting_energies(text: str) -> StartingEnergies:
    """What the text of a sigma.inp or an epsilon.inp does to the energies of DFT."""
    if stated_numbers(text, "eqp_(?:outer_)?corrections") is not None:
        return StartingEnergies.EARLIER
    shifts = []
    for ending in "", "_outer":
        shifts += [x for name in ("evs", "evdel", "ecs", "ecdel") for x in stated_numbers(text, name + ending) or ()]
        fit = stated_numbers(text, f"cvfit{ending}") or ()
        shifts += [number for place, number in enumerate(fit) if place % 3 != 1]  # the others are reference energies
    splines = stated_numbers(text, r"(?:begin\s+)?spline_scissors(?:_outer)?") is not None
    return StartingEnergies.SCISSOR if splines or any(shifts) else StartingEnergies.DFT


def sigma_method(text: str, name: str) -> GwMethod:
    """What the text of a sigma.inp asks for. Without the slab's truncation sigma ends well, and is wrong by an eV."""
    if stated_numbers(text, "cell_slab_truncation") is None:
        raise InputError(f"{name}: lacks cell_slab_truncation, which the dielectric matrices have; run sigma with it")
    if stated_numbers(text, "sigma_correction") is not None:
        raise InputError(f"{name}: with sigma_correction, eqp1.dat holds only a part of the self-energy")
    dependence = int((stated_numbers(text, "frequency_dependence") or [1])[0])
    if dependence < 0:
        raise InputError(f"{name}: frequency_dependence {dependence} is Hartree-Fock, whose gap has no screening")
    return GwMethod({0: "static", 2: "full frequency"}.get(dependence, "plasmon pole"), starting_energies(text))


def _row(key: str, value: Any) -> str:
    numbers = value if isinstance(value, list) else [value]
    if not numbers or not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
        raise InputError(f"{key} = {value!r} must be true, false, a number or a list of numbers")
    return " ".join(f"{number:.13g}" for number in numbers)
