"""Coordinates that were rounded for a file. Their digits tell how far they may be off, so that a shift that was
meant, and written in full, is never undone."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats


def exact_thirds(lattice: Floats, positions: Floats, axis: int) -> Floats | None:
    """The positions with 0.333 or 0.67 made exact, in the plane across `axis`. None if that is not what they have."""
    cell, plane = _completed(lattice, axis), [n for n in range(3) if n != axis]
    inverse = np.linalg.inv(cell)
    fractions = (positions @ inverse)[:, plane]
    steps = _last_digit(fractions)
    steps[np.abs(4 * fractions - np.rint(4 * fractions)) < 1e-7] = 0  # 0 and 0.5 are exact as they stand
    slack = 0.7 * np.maximum(steps, steps[0]) + 2e-5  # a rounded third is off by 1/3 or 2/3 of its last digit
    cartesian = np.where(np.abs(inverse[:, plane]).any(axis=1), _last_digit(np.vstack([positions, cell[plane]])), 1)
    slack = np.maximum(slack, 1.5 * cartesian.min() * np.abs(inverse[:, plane]).sum(axis=0))
    for parts in (3, 6, 9, 12):  # those of supercells too
        errors = fractions - fractions[0] - np.rint(parts * (fractions - fractions[0])) / parts
        if (np.abs(errors) <= slack).all():
            moves = errors @ cell[plane]
            return positions - moves if np.abs(moves).max() > 1e-3 else None
    return None


def height_error(lattice: Floats, positions: Floats, axis: int) -> float:
    """Å by which rounding to three digits or more may have moved an atom along `axis`."""
    cell = _completed(lattice, axis)
    step = _last_digit((positions @ np.linalg.inv(cell))[:, axis]).min()
    return float(min(step, 1e-3) * np.linalg.norm(cell[axis]))


def _last_digit(values: Floats) -> Floats:
    """0.01, 0.001 or 0.0001 for a number with so few decimals, and else 0."""
    steps = np.zeros(values.shape)
    for step in (1e-4, 1e-3, 1e-2):
        steps[np.abs(values - step * np.rint(values / step)) < 1e-8] = step
    return steps


def _completed(lattice: Floats, axis: int) -> Floats:
    """A cell may have no vector along an axis that is not periodic."""
    cell = lattice.copy()
    if abs(np.linalg.det(cell)) < 1e-6:
        cell[axis] = np.cross(*np.delete(cell, axis, axis=0))
    return cell
