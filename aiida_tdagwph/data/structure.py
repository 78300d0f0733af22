"""A StructureData from whatever holds a structure."""

import os
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common.exceptions import AiidaException
from ase import Atoms

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.structure_file import read_structure
from aiida_tdagwph.formats.structures.pymatgen_json import pymatgen_atoms


def as_structure(source: Any) -> orm.StructureData:
    """From a StructureData, a CifData, ASE's Atoms, pymatgen's Structure or a path. A new node is not stored."""
    if isinstance(source, orm.StructureData):
        return source
    if isinstance(source, str | os.PathLike):
        name, atoms = str(source), read_structure(Path(source).expanduser())
    elif isinstance(source, orm.CifData):
        with source.as_path() as path:
            name, atoms = source.filename, read_structure(path)
    elif isinstance(source, Atoms):
        name, atoms = "the Atoms", source
    elif hasattr(source, "sites") and hasattr(source, "as_dict"):
        name, atoms = "the Structure", pymatgen_atoms(source.as_dict())
    else:
        raise InputError(
            "a structure is a StructureData, a CifData, ASE's Atoms, pymatgen's Structure or a file's path, "
            f"and not {type(source).__name__}"
        )
    try:
        return orm.StructureData(ase=atoms)
    except (ValueError, AiidaException) as error:
        raise InputError(f"{name}: holds no crystal: {error}") from error
