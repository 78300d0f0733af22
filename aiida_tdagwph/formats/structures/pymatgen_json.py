"""A pymatgen Structure as its `as_dict` gives it. pymatgen's decoder is avoided, as it imports what a file names."""

from collections.abc import Mapping
from typing import Any

from ase import Atoms

from aiida_tdagwph.errors import InputError


def pymatgen_atoms(structure: Mapping[str, Any]) -> Atoms:
    """Oxidation states and the sites' properties are dropped."""
    if "lattice" not in structure:
        raise InputError("it is a molecule, without a lattice")
    sites, lattice = structure["sites"], structure["lattice"]
    if any(len(site["species"]) != 1 or abs(site["species"][0].get("occu", 1) - 1) > 1e-3 for site in sites):
        raise InputError("it has sites that are shared or partly empty")
    symbols, places = [site["species"][0]["element"] for site in sites], [site["abc"] for site in sites]
    return Atoms(symbols, scaled_positions=places, cell=lattice["matrix"], pbc=lattice.get("pbc", True))
