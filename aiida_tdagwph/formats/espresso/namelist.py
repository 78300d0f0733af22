"""Fortran namelists that hold users' values."""

import io
import re
from collections.abc import Mapping
from typing import Any

import f90nml

from aiida_tdagwph.errors import InputError


def format_namelist(name: str, values: Mapping[str, Any]) -> str:
    """A list becomes an array, and text is quoted."""
    for key, value in values.items():
        texts = [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]
        if not re.fullmatch(r"[a-z]\w*", key) or not all(text.isascii() and text.isprintable() for text in texts):
            raise InputError(
                f"{key} = {value!r} cannot go into a namelist; use a list for an array, and one line of ASCII"
            )
    text = io.StringIO()
    f90nml.write({name: dict(values)}, text)
    return text.getvalue()
