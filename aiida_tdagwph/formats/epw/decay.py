"""The decay.* files, which tie the files of one run together.

As epw.x computes each array, it lists the length of every lattice vector and the array's largest element there.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.text import look_for, read_text

SAME_DECAY = 1e-4  # of the largest value; a rerun with the same input passes, and so does a vertex rounded to compress


class Profile(NamedTuple):
    """What a decay file should list, going by another file."""

    source: Path
    decay_file: str
    column: int
    values: Floats  # (vector,), in the decay file's unit


def largest(values: Complexes) -> Floats:
    """For each vector, which is the first axis."""
    return np.array([np.abs(part).max() for part in values])


def tied_files(folder: Path, profiles: list[Profile]) -> set[Path]:
    """The sources that are of the run that left the folder's decay files. Either all that they cover are, or none."""
    tied, untied = set(), {}
    for profile in profiles:
        if (listed := _listed(folder, profile)) is None:
            continue
        if listed.shape == profile.values.shape and np.abs(listed - profile.values).max() <= SAME_DECAY * listed.max():
            tied.add(profile.source)
        else:
            untied[profile.source] = profile.decay_file
    tied -= set(untied)
    if tied and untied:
        source, name = next(iter(untied.items()))
        raise InputError(
            f"{source}: is not of the run that wrote {' and '.join(sorted(path.name for path in tied))}, since it does "
            f"not fit that run's {name}. Runs that share a folder or an outdir overwrite each other's files, so run "
            f"epw.x again. If you changed the file on purpose, remove {name}"
        )
    return tied


def _listed(folder: Path, profile: Profile) -> Floats | None:
    """None if the file is missing, or is not the table of two columns that we know."""
    if (path := look_for(profile.decay_file, folder)) is None:
        return None
    try:
        rows = [line.split() for line in read_text(path).splitlines() if line.strip() and "#" not in line]
        return np.array(rows, dtype=float).reshape(len(rows), 2)[:, profile.column] if rows else None
    except (InputError, ValueError):
        return None
