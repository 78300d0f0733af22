"""Which releases work together, and whose results AiiDA's cache may reuse."""

import hashlib
import re
from functools import cache
from pathlib import Path

# Raise it when the input that we write for Quantum ESPRESSO or a GW code, or what we parse of their output, changes.
PROGRAM_CACHE_VERSION = 2
_OUTSIDE_JOBS = "app", "campaign", "profile", "workflows"
_STRING = r""" "(?:[^"\\\n]++|\\.)*+" | '(?:[^'\\\n]++|\\.)*+' """
_LONG_STRING = r""" \"{3}(?:[^"\\]++|\\.|")*?\"{3} | '{3}(?:[^'\\]++|\\.|')*?'{3} """
_DOCSTRING = rf"(?: \A | \n(?<![(\[{{,\\]\n) ) [ ]*(?>{_LONG_STRING})(?=\n)"  # alone on its lines, and no argument
# Each finds the remarks of a language, and keeps in its group the strings, in which the same signs mean nothing.
_PYTHON = rf"{_DOCSTRING} | ({_LONG_STRING} | {_STRING}) | \#[^\n]*"
_C = rf"({_STRING}) | /\*.*?\*/ | //[^\n]*"
_REMARKS = {".py": _PYTHON, ".c": _C, ".h": _C}


def same_series(one: str, other: str) -> bool:
    """Whether two versions agree in their first two numbers. Within a series, files and flags are the same."""
    return one.strip().split(".")[:2] == other.strip().split(".")[:2]


@cache
def engine_cache_version(package: Path = Path(__file__).parent) -> int:
    """A digest of the source that a job of `tdagwph` and its parser run, so that nobody has to remember to raise it."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package) for path in package.rglob("*") if _is_source(path)):
        if name.parts[0] not in _OUTSIDE_JOBS:
            digest.update(name.as_posix().encode() + b"\0" + bare_source(package / name).encode())
    return int.from_bytes(digest.digest()[:6])


def bare_source(path: Path) -> str:
    """Without its comments, docstrings and empty lines. Parsing the package would add a second to every start."""
    code = re.sub(_REMARKS[path.suffix], r"\1", path.read_text(encoding="utf-8"), flags=re.VERBOSE | re.DOTALL)
    return "".join(f"{line.rstrip()}\n" for line in code.split("\n") if line.strip())


def _is_source(path: Path) -> bool:
    return path.suffix in _REMARKS and path.is_file()
