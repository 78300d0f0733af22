"""A number as a person types it."""

import re
import unicodedata

from aiida_tdagwph.errors import InputError


def parse_number(text: str, kind: type) -> int | float:
    """`kind` is int or float. A decimal comma is understood, unless it could separate thousands."""
    plain = unicodedata.normalize("NFKC", text).strip().lower().replace("−", "-")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", plain):
        raise InputError(f'"{text}" could be {plain.replace(",", "")} or {plain.replace(",", ".")}; write one of them')
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?|inf", plain):
        raise InputError(f'"{text}" is not a number; give it without its unit')
    value = float(plain.replace(",", "."))
    if kind is int and not value.is_integer():
        raise InputError(f'"{text}" is not a whole number')
    return int(plain) if kind is int and plain.isdigit() else kind(value)
