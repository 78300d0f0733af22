"""A file of phonon amplitudes a_qν(0). It needs no attributes, and one without them is version 1."""

from pathlib import Path

from aiida_tdagwph.crystal.arrays import Complexes, check_array
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import Format, open_hdf5, read_array

FORMAT = Format("tdagwph-amplitudes", 1, optional=True)


def read_amplitudes(path: Path, points: int, modes: int) -> Complexes:
    """(trajectory, q, mode)."""
    with FORMAT.reading(path) as file:
        amplitudes = read_array(file, "amplitudes", complex)
        check_array("amplitudes", amplitudes, trajectory=None, q=points, mode=modes)
        if len(amplitudes) == 0:
            raise InputError('"amplitudes" holds no trajectory')
        return amplitudes


def count_amplitudes(path: Path) -> int:
    """The trajectories of a file that has not been checked yet."""
    with open_hdf5(path) as file:
        return (getattr(file.get("amplitudes"), "shape", None) or (1,))[0]
