"""Limits on nested tables and lists, which Python would follow until its stack or its memory ends."""

import re
from collections.abc import Mapping
from typing import Any

from aiida_tdagwph.errors import InputError

DEEPEST = 32  # levels
MOST_VALUES = 2_000_000

# Strings and comments. One that is never closed runs to its end, so that the search does not start again within it.
_TOML_TEXT = re.compile(
    r'''"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|\'\'\'.*?(?:'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*''',
    re.DOTALL,
)


def check_nesting(value: Any, source: str) -> None:
    """Refuse mappings and lists that are too deep or too many, or that hold themselves."""
    level, count = [value], 0
    for _ in range(DEEPEST + 1):
        nested = [item for item in level if isinstance(item, Mapping | list | tuple)]
        if not nested:
            return
        if (count := count + sum(map(len, nested))) > MOST_VALUES:
            raise InputError(f"{source}: has more than the {MOST_VALUES:,} values that it may have")
        level = [inner for item in nested for inner in (item.values() if isinstance(item, Mapping) else item)]
    raise _too_deep(source)


def check_toml_nesting(text: str, source: str) -> None:
    """Likewise before TOML is parsed, for its brackets and for the dots in its keys."""
    depth = dots = 0
    for mark in re.findall(r"[\[\]{}.,=\n]", _TOML_TEXT.sub("", text)):
        depth += (mark in "[{") - (mark in "]}")
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > DEEPEST:
            raise _too_deep(source)


def _too_deep(source: str) -> InputError:
    return InputError(f"{source}: its lists or tables are nested more than {DEEPEST} deep; check its brackets")
