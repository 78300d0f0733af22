"""A structure file of any format that ASE reads."""

import tempfile
import warnings
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import filetype

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.text import read_text


def read_structure(path: Path) -> Atoms:
    """The file's last structure. A text file may be in any encoding, and its name in any letter case."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        name = path.name.upper() if path.stem.upper() in ("POSCAR", "CONTCAR") else path.name.lower()
        copy = Path(folder) / name
        try:
            copy.write_text(read_text(path), encoding="utf-8")
        except InputError:  # binary, or compressed
            copy.write_bytes(path.read_bytes())
        try:
            atoms = ase.io.read(copy, -1, filetype(str(copy)), do_not_split_by_at_sign=True)
        except Exception as error:  # each of ASE's readers fails in its own way
            raise InputError(f"{path}: ASE reads no structure from it: {error!r}") from error
    assert isinstance(atoms, Atoms)
    if any(len(site) > 1 or min(site.values()) < 0.999 for site in atoms.info.get("occupancy", {}).values()):
        raise InputError(f"{path}: has sites that are shared or partly empty")
    return atoms
