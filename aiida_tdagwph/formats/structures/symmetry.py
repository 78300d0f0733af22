"""From the sites that a file lists with a space group to all the atoms of its cell."""

import re
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import spglib
from ase import Atoms

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.layer import check_atom_count
from aiida_tdagwph.errors import InputError

Operations = tuple[Floats, Floats]  # rotations (n, 3, 3) and translations (n, 3), of fractional coordinates
SAME_SITE = 0.2  # Å; images this close are one atom whose coordinates were rounded


@cache
def group_settings() -> list[Any]:
    """spglib's 530 settings of the space groups. The first of each group is the standard one."""
    with warnings.catch_warnings(action="ignore"):
        return [spglib.get_spacegroup_type(hall) for hall in range(1, 531)]


def operations_of(setting: Any) -> Operations:
    """Those of one of `group_settings`."""
    with warnings.catch_warnings(action="ignore"):
        found: Any = spglib.get_symmetry_from_database(setting.hall_number)
    return found["rotations"], found["translations"]


def named_operations(symbol: str | None, number: int | None, cell: Floats) -> Operations:
    """Those of a group given by its Hermann-Mauguin symbol or else its number, in the setting that fits the cell."""
    name, _, choice = _squeezed(symbol or "").partition(":")
    found = [setting for setting in group_settings() if name in _names(setting)]
    # Before 1992, the glide e of five groups went by the name of one of its two directions.
    found = found or [setting for setting in group_settings() if _has_older_name(setting, name)]
    if found and number not in (None, 0, found[0].number):
        raise InputError(f"its space group {symbol} is number {found[0].number}, but it says {number}; correct one")
    if guessed := not found and number is not None:
        found = [setting for setting in group_settings() if setting.number == number]
        if symbol is None:
            found = [setting for setting in found if setting.international_full == found[0].international_full]
    found = [setting for setting in found if setting.choice.lower().startswith(choice)]
    found = [setting for setting in found if fits(operations_of(setting), cell)]
    origins = {"1", "2"} <= {setting.choice[:1] for setting in found}
    if not found or origins or (guessed and symbol is not None and len(found) > 1):
        reason = "has two choices of origin" if origins else "is unknown, or does not fit the cell"
        raise InputError(f"the space group {symbol or number} {reason}; list its operations, or save all atoms in P1")
    return operations_of(found[0])


def fits(operations: Operations, cell: Floats) -> bool:
    """Whether they keep the cell's lengths and angles."""
    lengths = np.linalg.norm(cell, axis=1)
    change = operations[0].transpose(0, 2, 1) @ cell @ cell.T @ operations[0] - cell @ cell.T
    return bool((np.abs(change) <= 0.01 * np.outer(lengths, lengths)).all())


def fill_cell(sites: Atoms, operations: Operations) -> Atoms:
    """Each site with its images. One that is listed twice, or that rounding has moved off its axis, counts once."""
    check_atom_count(len(sites))
    cell, places, parents = sites.cell.array, np.empty((0, 3)), list[int]()
    for number, place in enumerate(sites.get_scaled_positions(wrap=False)):
        images = operations[0] @ place + operations[1]
        while len(images):
            offsets, same = _offsets(images, images[0], cell)
            centre, images = images[0] + offsets[same].mean(axis=0), images[~same]
            taken: Sequence[int] = np.flatnonzero(_offsets(places, centre, cell)[1]).tolist()
            if any(sites.numbers[parents[n]] != sites.numbers[number] for n in taken):
                raise InputError("has sites that are shared or partly empty")
            if not taken:
                places, parents = np.vstack([places, centre]), [*parents, number]
        check_atom_count(len(parents))
    atoms = sites[parents]
    atoms.set_scaled_positions(places % 1)
    return atoms


def _offsets(places: Floats, centre: Floats, cell: Floats) -> tuple[Floats, Any]:
    offsets = places - centre - np.rint(places - centre)
    return offsets, ~(np.linalg.norm(offsets @ cell, axis=1) >= SAME_SITE)


def _names(setting: Any) -> set[str]:
    names = [setting.international_full, *setting.international.split("=")]
    if 3 <= setting.number <= 15:  # P 1 21/n 1 is also P 21/n
        names.append(" ".join(word for word in setting.international_full.split() if word != "1"))
    return {_squeezed(name) for name in names}


def _has_older_name(setting: Any, name: str) -> bool:
    """Such as Cmca for Cmce. The groups 67 and 68 have two settings under each newer name, and are left out."""
    newer = (known for known in _names(setting) if setting.number in (39, 41, 64))
    return any(re.fullmatch(re.escape(known).replace("e", "[abc]"), name) for known in newer)


def _squeezed(symbol: str) -> str:
    return re.sub(r"</?sub>|[\s_()]", "", symbol.lower())
