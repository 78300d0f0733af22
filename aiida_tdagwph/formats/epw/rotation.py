"""PREFIX.ukk, in which epw.x keeps the rotation from the bands of DFT to the Wannier functions."""

import re
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.text import read_text


def read_rotation(path: Path, points: int, bands: int, orbitals: int) -> Complexes:
    """(k, band, orbital): ⟨band k|orbital k⟩, in the order of pw.x's list, and zero for the bands left out."""
    text = read_text(path)
    flags = np.array(re.findall(r"\b[TF]\b", text.upper().rpartition(")")[2])) == "T"
    try:
        values = np.array(re.findall(r"\(([^,()]+),([^,()]+)\)", text), dtype=float).view(complex)
    except ValueError as error:
        raise InputError(f"{path}: is damaged: {error}") from error
    # The header differs between versions. The flags at the end tell the same: the window at each k, and the bands.
    kept = np.flatnonzero(~flags[-bands:])
    if len(flags) != points * len(kept) + bands or values.size != points * len(kept) * orbitals:
        raise MismatchError(f"{path}: is truncated, or not of {orbitals} functions from {bands} bands at {points} k")
    rotation = np.zeros((points, bands, orbitals), dtype=complex)
    for k, (window, packed) in enumerate(
        zip(flags[:-bands].reshape(points, -1), np.split(values, points), strict=True)
    ):
        rotation[k, kept[window]] = packed.reshape(-1, orbitals)[: window.sum()]
    return rotation
