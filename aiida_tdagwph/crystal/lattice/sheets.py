"""Whether atoms form one sheet. The kernels and the Fröhlich term put every charge in one plane, so they must.

ASE finds the bonded parts for each length of a bond, in units of the sum of two covalent radii, and scores each range
of lengths (Larsen, Pandey, Strange and Jacobsen, Phys. Rev. Materials 3, 034003).
"""

import itertools
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, chemical_symbols, covalent_radii
from ase.geometry.dimensionality import analyze_dimensionality

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError

# Distances in units of the sum of two covalent radii.
SHORTEST, LONGEST = 0.55, 1.5
FAR = 8.0  # Å; no bond crosses an empty slab of this height
HEAVIEST = 92  # the elements beyond uranium have no masses that tell them apart
_STACKS = {2: "a bilayer", 3: "a trilayer"}
_REASON = "The interaction of electrons and holes is that of a single sheet"


def bond_problem(lattice: Floats, positions: Floats, symbols: tuple[str, ...]) -> str | None:
    """Why these distances, in a reduced cell in the xy plane, cannot be those of a crystal in Å."""
    distances, radii = _distances(lattice, positions), _radii(symbols)
    first, second = np.unravel_index(np.argmin(distances / radii), radii.shape)
    pair = f"{symbols[first]} and {symbols[second]}, are {distances[first, second]:.2f} Å apart"
    if distances[first, second] < SHORTEST * radii[first, second]:
        return f"two of its atoms, {pair}; look for an atom that is listed twice, or for a wrong unit"
    if distances[first, second] > LONGEST * radii[first, second]:
        return f"none of its atoms are bonded: the closest, {pair}; look for a wrong unit"
    return None


def _distances(lattice: Floats, positions: Floats) -> Floats:
    """(atom, atom), Å, to the nearest image in the plane. The diagonal has that to an atom's own image."""
    offsets = positions[:, None] - positions
    offsets -= np.rint(offsets[..., :2] @ np.linalg.inv(lattice[:2, :2])) @ lattice[:2]
    nearest = np.full(offsets.shape[:2], np.inf)
    for shift in itertools.product((-1, 0, 1), repeat=2):
        nearest = np.minimum(nearest, np.linalg.norm(offsets + shift @ lattice[:2], axis=-1))
    np.fill_diagonal(nearest, np.linalg.norm(lattice[:2], axis=1).min())
    return nearest


def _radii(symbols: tuple[str, ...]) -> Floats:
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in symbols]]
    return radii[:, None] + radii


def check_one_sheet(lattice: Floats, positions: Floats, symbols: tuple[str, ...]) -> None:
    """Refuse a stack, or a layer with something beside it. No face of the cell may cut through the atoms."""
    atoms = Atoms(symbols, positions, cell=[*lattice[:2], [0, 0, 1]], pbc=(True, True, False))
    order = np.argsort(positions[:, 2])
    gaps = np.diff(positions[order, 2], prepend=positions[:, 2].min())
    atoms.positions[order, 2] = np.cumsum(np.minimum(gaps, FAR))
    ranges = _bond_ranges(atoms)
    bonded = next(found for found in ranges if found.a <= LONGEST < found.b)
    if bonded.h[2] and (loose := _formulas(atoms, bonded, 0, 1)):
        raise InputError(
            f"this is {_formulas(atoms, bonded, 2)} with {loose} beside it, and no bond joins them. "
            f"{_REASON}, so only the layer alone can be computed"
        )
    sheets = next(found for found in ranges if found.dimtype == "2D")
    if (count := sheets.h[2]) > 1:
        kind = _STACKS.get(count, f"a stack of {count} layers")
        raise InputError(f"this is {kind} of {_formulas(atoms, sheets, 2)}. {_REASON}, so only one can be computed")


def elements_by_mass(masses: Floats) -> tuple[str, ...]:
    """The nearest, for atoms of which only the masses in daltons are stored."""
    offsets = np.abs(masses[:, None] - atomic_masses[1 : HEAVIEST + 1])
    return tuple(chemical_symbols[1 + number] for number in offsets.argmin(axis=1))


def _bond_ranges(atoms: Atoms) -> list[Any]:
    """By falling score. In each, `h` counts the parts that extend in 0, 1, 2 and 3 directions."""
    try:
        return list(analyze_dimensionality(atoms, merge=False))
    except TypeError:  # ASE has run out of neighbours
        raise InputError("its atoms lie too far apart to form a layer") from None


def _formulas(atoms: Atoms, found: Any, *dimensions: int) -> str:
    """Of the parts that extend in so many directions."""
    parts = [atoms[found.components == part] for part, extent in found.cdim.items() if extent in dimensions]
    return " and ".join(sorted({part.get_chemical_formula("metal") for part in parts}))
