"""The dyn files of ph.x, as text or XML. Each has the dynamical matrices of one star of q."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.xml_files import numbers_in, read_xml
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.units import BOHR, RYDBERG

MATRIX_STEP = 1e-8 * RYDBERG / BOHR**2  # eV/Å²; the last digit of a matrix in a text file
DIELECTRIC_DECIMALS = 12  # in a text file
_DECIMAL = r"-?\d*\.\d+(?:e[-+]?\d+)?"


class Star(NamedTuple):
    points: Floats  # (q, 3), Cartesian, in 2π over Quantum ESPRESSO's unit of length
    matrices: Complexes  # (q, atom·3, atom·3), eV/Å², not divided by the masses
    dielectric_tensor: Floats | None  # (3, 3); only the file of Γ may have it


def read_star(path: Path, atoms: int) -> Star:
    """Read a dyn file of a crystal with that many atoms."""
    text = read_text(path).lower()
    try:
        points, blocks, tensor = _xml_parts(path, atoms) if text.lstrip().startswith("<") else _text_parts(text, atoms)
    except ValueError as error:
        raise InputError(f"{path}: is truncated, or is not a dyn file of {atoms} atoms") from error
    matrices = blocks.swapaxes(2, 3).reshape(len(points), 3 * atoms, 3 * atoms)
    return Star(points, matrices * RYDBERG / BOHR**2, tensor)


def _text_parts(text: str, atoms: int) -> tuple[Floats, Complexes, Floats | None]:
    """The points, the blocks (q, atom, atom, 3, 3) in Ry/bohr², and the dielectric tensor."""

    def after(title: str, count: int) -> Floats:
        rows = [re.findall(_DECIMAL, part)[:count] for part in re.split(title, text)[1:]]
        return np.array(rows, dtype=float).reshape(len(rows), count)

    rows = after(r"dynamical +matrix in cartesian axes", 3 + 18 * atoms**2)
    tensors = after("dielectric tensor:", 9).reshape(-1, 3, 3)
    blocks = rows[:, 3::2] + 1j * rows[:, 4::2]
    return rows[:, :3], blocks.reshape(len(rows), atoms, atoms, 3, 3), next(iter(tensors), None)


def _xml_parts(path: Path, atoms: int) -> tuple[Floats, Complexes, Floats | None]:
    """The same. Here the first index of a tensor runs fastest."""
    root = read_xml(path)
    members = [element for element in root if element.tag.startswith("DYNAMICAL_MAT_.")]
    points = np.array([numbers_in(member.findtext("Q_POINT")) for member in members]).reshape(len(members), 3)
    tags = [f"PHI.{first + 1}.{second + 1}" for first, second in np.ndindex(atoms, atoms)]
    pairs = np.array([numbers_in(member.findtext(tag)) for member in members for tag in tags])
    blocks = pairs.view(complex).reshape(len(members), atoms, atoms, 3, 3)
    tensor = numbers_in(root.findtext("DIELECTRIC_PROPERTIES/EPSILON"))
    return points, blocks.swapaxes(3, 4), tensor.reshape(3, 3).T if tensor.size else None
