"""The structure that a formula stands for."""

import re
import unicodedata

import numpy as np

from aiida_tdagwph.crystal.lattice.layer import Layer
from aiida_tdagwph.errors import InputError

# Å: the lattice constant and the thickness that a relaxation starts from, by anion, and the height of the cell.
_START = {"S": (3.18, 3.13, 14.0), "Se": (3.32, 3.34, 14.0), "Te": (3.55, 3.61, 15.0), "N": (2.51, 0.0, 12.0)}


def formula_atoms(formula: str) -> tuple[str, ...] | None:
    """The cation and its anions, if it is a 2H dichalcogenide of Mo or W, or hBN. Any letter case will do."""
    text = unicodedata.normalize("NFKC", formula).strip().lower()
    if re.fullmatch(r"(h-?)?bn", text):
        return "B", "N"
    found = re.fullmatch(r"(?:[12]h-)?(mo|w)(se|s|te)(2|se|s|te)", text)
    return found and tuple(part.capitalize() for part in (found[1], found[2], found[3].replace("2", found[2])))


def formula_name(atoms: tuple[str, ...]) -> str:
    """As a chemist writes it."""
    return "".join(atoms[:2]) + "2" if atoms[1:2] == atoms[2:] else "".join(atoms)


def formula_layer(formula: str, a: float | None = None, thickness: float | None = None) -> Layer:
    """In the standard setting. Without `a` and `thickness`, in Å, it is a guess that needs relaxing."""
    atoms = formula_atoms(formula)
    if atoms is None:
        raise InputError(f'"{formula}" is no dichalcogenide of Mo or W, and not hBN; give a structure file for it')
    guess = np.mean([_START[anion] for anion in atoms[1:]], axis=0)
    a, thickness = a or guess[0], guess[1] if thickness is None else thickness
    if (len(atoms) == 2) != (thickness == 0):
        raise InputError(f"{formula_name(atoms)} cannot be {thickness:g} Å thick between its outermost nuclei")
    lattice = np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, guess[2]]])
    places = np.array([[1, 2, 0], [2, 1, 0], [2, 1, 0]]) / 3 @ lattice
    places[:, 2] = 0, thickness / 2, -thickness / 2
    return Layer(lattice, places[: len(atoms)], atoms)
