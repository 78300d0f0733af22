"""A StructureData from whatever holds a structure."""

import os
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.structure_file import checked_atoms, named_errors, read_structure
from aiida_tdagwph.formats.structures.pymatgen_json import pymatgen_atoms


def as_structure(source: Any) -> orm.StructureData:
    """From a StructureData, a CifData, ASE's Atoms, pymatgen's Structure or a path. A new node is not stored."""
    if isinstance(source, orm.StructureData):
        return source
    if isinstance(source, str | os.PathLike):
        name, atoms = str(source), read_structure(Path(source).expanduser())
    elif isinstance(source, orm.CifData):
        with source.as_path() as path:
            try:
                name, atoms = source.filename, read_structure(path)
            except InputError as error:
                raise type(error)(str(error).replace(str(path), source.filename)) from error
    elif isinstance(source, Atoms):
        with named_errors(name := "the Atoms"):
            atoms = checked_atoms(source)
    elif hasattr(source, "sites") and hasattr(source, "as_dict"):
        with named_errors(name := f"the {type(source).__name__}"):
            atoms = checked_atoms(pymatgen_atoms(source.as_dict()))
    else:
        raise InputError(
            "a structure is a StructureData, a CifData, ASE's Atoms, pymatgen's Structure or a file's path, "
            f"and not {type(source).__name__}"
        )
    with named_errors(name):
        return orm.StructureData(ase=atoms)
