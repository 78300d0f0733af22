"""Which atoms of a layer are bonded, judged by their covalent radii."""

import itertools

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from aiida_tdagwph.crystal.arrays import Floats

# Distances in units of the sum of two covalent radii.
SHORTEST, LONGEST = 0.55, 1.5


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
