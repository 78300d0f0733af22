"""Atoms' labels and numbers, as structure files spell them."""

import re
from collections.abc import Collection

from ase.data import chemical_symbols

from aiida_tdagwph.errors import InputError

ELEMENTS = frozenset(chemical_symbols[1:])
_SUFFIX = re.compile(r"[a-z]?|up|upper|dn|dw|down|low|lower|top|bot|bottom|mid", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)


def element_of(label: str, expected: Collection[str] = ()) -> str:
    """That of a label such as W1, SE, se_top, Mo4+ or W_sv. The `expected` elements, if any, settle a doubt."""
    letters = re.split(r"[\W\d_]", label, maxsplit=1)[0]
    splits = [(letters[:length].capitalize(), letters[length:]) for length in (1, 2)]
    choices = sorted({symbol for symbol, rest in splits if symbol in ELEMENTS and _SUFFIX.fullmatch(rest)})
    if not choices:
        raise InputError(f'the label "{label[:20]}" names no element')
    if len(choices) == 1:
        return choices[0]
    short, long = choices
    supported = [choice for choice in choices if choice in expected]
    if len(letters) == 2 and supported != [short]:
        return long
    if len(letters) > 2 and len(supported) == 1:
        return supported[0]
    raise InputError(f'the label "{label[:20]}" may mean {short} or {long}; write it as "{short}1" or "{long}1"')


def as_number(word: str) -> float | None:
    """Fortran's 1.5d0 is one too."""
    return float(word.lower().replace("d", "e")) if len(word) < 100 and _NUMBER.fullmatch(word) else None


def leading_numbers(line: str) -> list[float]:
    """Those before the line's first other word."""
    numbers = []
    for word in fields(line):
        if (number := as_number(word)) is None:
            break
        numbers.append(number)
    return numbers


def fields(line: str) -> list[str]:
    """The words before a comment. A comma separates them as in Fortran, unless it may be a decimal comma."""
    line = re.split(r"[!#]", line, maxsplit=1)[0]
    return (line if "." not in line and re.search(r"\d,\d", line) else line.replace(",", " ")).split()
