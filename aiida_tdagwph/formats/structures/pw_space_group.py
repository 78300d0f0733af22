"""What `space_group` means in an input of pw.x."""

import re
from collections.abc import Callable

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.structures.bravais import bravais_cell
from aiida_tdagwph.formats.structures.symmetry import Operations, group_settings, operations_of

# The ibrav of the conventional cell, by the last group of each crystal system.
_SYSTEMS = {2: 14, 15: 12, 74: 8, 142: 6, 194: 4, 230: 1}
# The Wyckoff positions on the threefold axes of honeycomb layers and their stacks: x in thirds (y = −x), and z.
_AXES: dict[int, dict[str, tuple[int, float | None]]] = {
    156: {"1a": (0, None), "1b": (1, None), "1c": (2, None)},
    164: {"1a": (0, 0), "1b": (0, 0.5), "2c": (0, None), "2d": (1, None)},
    187: {"1a": (0, 0), "1b": (0, 0.5), "1c": (1, 0), "1d": (1, 0.5), "1e": (2, 0), "1f": (2, 0.5)}
    | {"2g": (0, None), "2h": (1, None), "2i": (2, None)},
    194: {"2a": (0, 0), "2b": (0, 0.25), "2c": (1, 0.25), "2d": (1, 0.75), "4e": (0, None), "4f": (1, None)},
}


def group_cell(system: dict[str, float], a: float, shape: dict[int, float]) -> tuple[Floats, Operations]:
    """The conventional cell in Å, and the group's operations in the setting that &SYSTEM chooses."""
    number, unique_b = round(system["space_group"]), system.get("uniqueb")
    settings = [setting for setting in group_settings() if setting.number == number]
    if not settings:
        raise InputError(f"there is no space_group = {number}")
    known = {setting.choice for setting in settings}
    if ("c1" in known and not unique_b) or ("H" in known and not system.get("rhombohedral", True)):
        # For these, pw.x's cell is not the one that spglib has under the same name.
        raise InputError(f"space_group = {number} is not read in this setting; list all atoms, or give pw.x's output")
    choices = {"", "R", f"{system.get('origin_choice', 1):g}"} | ({"b", "b1"} if unique_b else {"c"})
    if not (chosen := [setting for setting in settings if setting.choice in choices]):
        raise InputError("origin_choice must be 1 or 2")
    ibrav = next(ibrav for last, ibrav in _SYSTEMS.items() if number <= last)
    ibrav = 5 if chosen[0].choice == "R" else -12 if ibrav == 12 and unique_b else ibrav
    return bravais_cell(ibrav, a, shape), operations_of(chosen[0])


def wyckoff_place(group: int, row: list[str], value: Callable[[str], float]) -> list[float] | None:
    """The coordinates of a line such as "Se 2h 0.09". None if it has no Wyckoff letter."""
    if len(row) < 2 or not re.fullmatch(r"\d+[a-z]|[a-z]\d+", name := row[1].lower()):
        return None
    name = name if name[0].isdigit() else name[1:] + name[0]
    if name not in _AXES.get(group, {}):
        raise InputError(f"the Wyckoff position {name} of group {group} is not read; give its three coordinates")
    thirds, z = _AXES[group][name]
    if z is None and len(row) < 3:
        raise InputError(f"the Wyckoff position {name} needs its z")
    return [thirds / 3, -thirds / 3 % 1, value(row[2]) if z is None else z]
