"""A structure file. Its content tells a CIF, a POSCAR, an input of pw.x and pymatgen's JSON, and ASE reads the rest."""

import bz2
import gzip
import json
import lzma
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import filetype, ioformats

from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.structures.cif import cif_atoms, is_cif
from aiida_tdagwph.formats.structures.poscar import is_poscar, poscar_atoms
from aiida_tdagwph.formats.structures.pw_input import is_pw_input, pw_atoms
from aiida_tdagwph.formats.structures.pymatgen_json import find_structures, pymatgen_atoms
from aiida_tdagwph.formats.structures.words import element_of
from aiida_tdagwph.formats.text import read_text

LARGEST_FILE = 50_000_000  # bytes, unpacked; the output of a long relaxation has a few million
MOST_LINES = 100_000  # of a format that holds just the structure
_LEFTOVERS = re.compile(r"\x1b\[[\d;]*m|^```\w*$\n?|\x1a", re.MULTILINE)  # of a terminal, a web page and DOS
_ATOM_ROWS = {  # where the atoms are listed, by ASE's name of a format
    "res": r"\bSFAC\b.*\n([\s\S]*?)(?:\bEND\b|\Z)",
    "xsf": r"\bPRIMCOORD\b.*\n.*\n((?:(?![ \t]*[A-Z]{4}).*\n?)*)",
}
_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read_structure(path: Path) -> Atoms:
    """The file's last structure. The file may be compressed, and in any encoding."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with named_errors(str(path)), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / (re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name).lstrip(".") or "structure")
        copy.write_bytes(content := _unpacked(path))
        if content.count(0) == len(re.findall(rb"\0\r?\n", content)):  # a NUL may end a line, as a C string's does
            copy.write_bytes(content.replace(b"\0", b""))
        try:
            text = read_text(copy)
        except InputError:
            return checked_atoms(_by_ase(copy, binary=True))
        return checked_atoms(_from_text(_LEFTOVERS.sub("", text).replace("\u2212", "-"), copy))


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    """Any failure to make sense of a structure becomes an input error that begins with `name`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from error
    except Exception as error:  # each reader and each codec fails in its own way
        raise InputError(f"{name}: no structure can be read from it: {error!r:.200}") from error


def checked_atoms(atoms: Atoms) -> Atoms:
    """The same, if they are those of an ordered crystal."""
    check_atom_count(len(atoms))
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("has a coordinate or a lattice vector that is not finite")
    if not len(atoms) or not atoms.numbers.all():
        raise InputError("has an atom of no element" if len(atoms) else "has no atoms")
    if atoms.cell.rank < 2:
        raise InputError("has atoms but no lattice; give a CIF, a POSCAR, or XYZ with a Lattice")
    shares = [list(site.values()) for site in atoms.info.get("occupancy", {}).values()]
    shares += [[share] for share in atoms.arrays.get("occupancy", ()) if share]  # of a PDB file, where 0 is unknown
    if any(len(site) > 1 or min(site) < 0.999 for site in shares):
        raise InputError("has sites that are shared or partly empty")
    return atoms


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    with opener(path, "rb") as file:
        content: bytes = file.read(LARGEST_FILE + 1)
    if len(content) > LARGEST_FILE:
        raise TooLargeError(f"has more than the {LARGEST_FILE / 1e6:.0f} MB that a structure file may have")
    return content


def _from_text(text: str, copy: Path) -> Atoms:
    if not text.strip():
        raise InputError("is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        try:
            structures = find_structures(json.loads(text))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}") from error
        if structures:
            return pymatgen_atoms(structures[-1])
    called_poscar = (
        re.search(r"(?i)^(poscar|contcar)[^.]*$|\.(vasp|poscar)$", copy.name) and "configuration=" not in text
    )
    for knows, read in (is_pw_input, pw_atoms), (is_cif, cif_atoms), (is_poscar, poscar_atoms):
        if knows(text) or (called_poscar and read is poscar_atoms):
            if (lines := text.count("\n")) > MOST_LINES:
                raise TooLargeError(f"has {lines:,} lines, and a file of this format may have {MOST_LINES:,}")
            return read(text)
    if re.match(r"\s*\d+[ \t]*\n.*\blattice *=", text, re.IGNORECASE):
        copy.write_text(_plain_xyz(text), encoding="utf-8")
        return _by_ase(copy, "extxyz")
    if "xyz" in copy.suffix.lower() and (count := re.match(r"\s*\d+", text)):
        check_atom_count(int(count[0]))
    copy.write_text(text, encoding="utf-8")
    return _by_ase(copy)


def _plain_xyz(text: str) -> str:
    """The last frame of extended XYZ, with the keys and the symbols that ASE expects."""
    lines, start = [line.strip() for line in text.split("\n") if line.strip()], 0
    while True:
        if not lines[start].isdecimal():
            raise InputError(f'has "{lines[start][:40]}" where the number of atoms belongs, or more atoms than it says')
        check_atom_count(count := int(lines[start]))
        if start + count + 2 >= len(lines):
            break
        start += count + 2
    header, rows = lines[start + 1], [line.split() for line in lines[start + 2 :]]
    if len(rows) < count:
        raise InputError(f"says that it has {count} atoms, but lists {len(rows)}")
    for key in ("Lattice", "Properties", "pbc", "species:S", "pos:R"):
        header = re.sub(rf"(?i)\b{key}(?=\s*[=:])", key, header)
    header = re.sub(r'pbc\s*=\s*"([^"]*)"', lambda flags: f'pbc="{flags[1].upper()}"', header)
    rows = [[element_of(row[0]) if row[0][0].isalpha() else row[0], *row[1:]] for row in rows]
    return "\n".join([str(count), header, *map(" ".join, rows), ""])


def _by_ase(copy: Path, form: str | None = None, binary: bool = False) -> Atoms:
    try:
        for name in (copy.name, copy.name.lower(), copy.name.upper()):  # ASE knows OUTCAR, but not outcar
            form = form or next((key for key, known in ioformats.items() if known.match_name(name)), None)
        form = form or filetype(str(copy))
        if binary and form in ioformats and ioformats[form].acceptsfd and not ioformats[form].isbinary:
            raise ValueError(f"it is not a text file, as {form} is")
        atoms = ase.io.read(copy, -1, form, do_not_split_by_at_sign=True)
    except Exception as error:
        reason = f"{error!r:.200}".replace(str(copy), copy.name)
        raise InputError(
            f"ASE reads no structure from it ({reason}), and it is no CIF, POSCAR, input of pw.x or JSON of pymatgen"
        ) from error
    assert isinstance(atoms, Atoms)
    if form in _ATOM_ROWS:
        _check_rows(copy.read_text(encoding="utf-8"), _ATOM_ROWS[form], len(atoms))
    return atoms


def _check_rows(text: str, pattern: str, count: int) -> None:
    """ASE passes over a row that lacks a value, and over the symmetry operations of SHELX."""
    if re.search(r"(?im)^\s*SYMM\b", text):
        raise InputError("has lines of SYMM, which are not read; save all its atoms, or give a CIF")
    block = "".join(re.findall(pattern, text, re.IGNORECASE)[-1:])
    rows = re.findall(r"(?m)^[ \t]*(?:[A-Za-z]{1,2}\d*|\d+)[ \t]+[-+.\d]", block)
    if len(rows) > count:
        raise InputError(f"lists {len(rows)} atoms, of which only {count} can be read; look for a missing value")
