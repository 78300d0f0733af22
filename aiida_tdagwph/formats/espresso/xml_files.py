"""The XML files of Quantum ESPRESSO."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.text import read_text

DATA_FILE = "data-file-schema.xml"


def read_xml(path: Path) -> ElementTree.Element:
    """Its root."""
    try:
        return ElementTree.fromstring(read_text(path))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: is truncated or damaged: {error}") from error


def numbers_in(text: str | None) -> Floats:
    """Separated by blanks or commas."""
    return np.array((text or "").replace(",", " ").split(), dtype=float)


def cell_of(root: ElementTree.Element) -> tuple[Floats, Floats, float]:
    """The lattice, the atoms' positions and pw.x's unit of length, all in bohr."""
    (structure,) = root.findall("output/atomic_structure")
    lattice = np.array([numbers_in(structure.findtext(f"cell/a{n}")) for n in "123"])
    positions = np.array([numbers_in(atom.text) for atom in structure.findall("atomic_positions/atom")])
    return lattice, positions, float(structure.attrib["alat"])
