"""A pymatgen Structure as its `as_dict` gives it. pymatgen's decoder is avoided, as it imports what a file names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.words import element_of

_RELAXED = "structure", "final_structure", "output"  # the keys of a record that have the relaxed one


def find_structures(document: Any, depth: int = 4) -> list[Mapping[str, Any]]:
    """Those in a list, an entry or a record of the Materials Project too. The order of keys means nothing."""
    if isinstance(document, Mapping):
        if "sites" in document:
            return [document]
        keys = [key for key in _RELAXED if document.get(key)][:1] or list(document)
        found = {key: find_structures([document[key]], depth) for key in keys}
        holders = [key for key in keys if found[key]]
        if any(found[key][-1] != found[holders[0]][-1] for key in holders):
            raise InputError(f'has different structures under "{holders[0]}" and "{holders[-1]}"; keep one')
        return found[holders[0]] if holders else []
    if not isinstance(document, list) or not depth:
        return []
    return [found for part in document for found in find_structures(part, depth - 1)]


def pymatgen_atoms(structure: Mapping[str, Any]) -> Atoms:
    """Oxidation states and the sites' properties are dropped."""
    if "lattice" not in structure:
        raise InputError("is a molecule, without a lattice")
    sites, lattice = structure["sites"], structure["lattice"]
    check_atom_count(len(sites))
    for number, site in enumerate(sites, start=1):
        if "abc" not in site or "species" not in site or any("element" not in kind for kind in site["species"]):
            raise InputError(f'its site {number} lacks its "abc", or the "element" of its "species"')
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
