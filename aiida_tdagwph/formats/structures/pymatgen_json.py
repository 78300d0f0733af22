"""A pymatgen Structure as its `as_dict` gives it. pymatgen's decoder is avoided, as it imports what a file names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.words import element_of


def find_structures(document: Any, depth: int = 4) -> list[Mapping[str, Any]]:
    """Those in a list, an entry or a record of the Materials Project too. Its key "structure" has the relaxed one."""
    if isinstance(document, Mapping):
        if "sites" in document:
            return [document]
        document = [document["structure"]] if "structure" in document else list(document.values())
    if not isinstance(document, list) or not depth:
        return []
    return [found for part in document for found in find_structures(part, depth - 1)]


def pymatgen_atoms(structure: Mapping[str, Any]) -> Atoms:
    """Oxidation states and the sites' properties are dropped."""
    if "lattice" not in structure:
        raise InputError("is a molecule, without a lattice")
    sites, lattice = structure["sites"], structure["lattice"]
    check_atom_count(len(sites))
    if any(len(site["species"]) != 1 or abs(float(site["species"][0].get("occu", 1)) - 1) > 1e-3 for site in sites):
        raise InputError("has sites that are shared or partly empty")
    if "matrix" in lattice:
        cell = np.array(lattice["matrix"], dtype=float)
    else:
        cell = cellpar_to_cell([lattice[key] for key in ("a", "b", "c", "alpha", "beta", "gamma")])
    positions = [np.array(site["abc"], dtype=float) @ cell for site in sites]
    symbols = [element_of(site["species"][0]["element"].strip()) for site in sites]
    periodic = lattice.get("pbc") or [True] * 3
    if not all(flag in (True, False) for flag in periodic):
        raise InputError(f'its "pbc" must be true or false for each axis, and is {str(periodic)[:40]}')
    return Atoms(symbols, np.reshape(positions, (-1, 3)), cell=cell, pbc=periodic)
