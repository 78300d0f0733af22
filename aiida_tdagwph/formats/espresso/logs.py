"""What the workflows need from the text output of ph.x, epw.x and Wannier90."""

import re

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError


def fatal_error(log: str) -> str | None:
    """The message that a program of Quantum ESPRESSO, or Wannier90 within it, stopped with."""
    found = re.search(r"Error in routine (\S+).*\n([^%]*)", log) or re.search(r"(Exiting)\.{3,} *\n(.*)", log)
    return found and " ".join(f"{found[1].replace('Exiting', 'Wannier90')}: {found[2]}".split())


def epw_version(log: str) -> str | None:
    """EPW's own, which is not that of Quantum ESPRESSO."""
    found = re.search(r"Program EPW v\. ?(\d+(?:\.\d+)*)", log)
    return found and found[1]


def phonon_frequencies(log: str) -> Floats:
    """(mode,), 1/cm, negative where imaginary: those of the last q that ph.x finished."""
    last = log.rpartition("Diagonalizing the dynamical matrix")[2]
    return np.array(re.findall(r"freq \( *\d+\) =.*= *(\S+) \[cm-1\]", last), dtype=float)


def wannier_centres(log: str) -> tuple[Floats, Floats]:
    """The final centres (orbital, 3) in Å and spreads (orbital,) in Å², from PREFIX.wout."""
    _, found, final = log.rpartition("Final State")
    rows = re.findall(r"WF centre and spread +\d+ +\((.*),(.*),(.*)\)(.*)", final) if found else []
    try:
        values = np.array(rows, dtype=float)
        return values[:, :3], values[:, 3]
    except (IndexError, ValueError) as error:
        raise InputError("Wannier90's log ends without finite centres and spreads") from error


def wannier_hamiltonian(text: str, grid: Grid) -> Complexes:
    """(R, m, n), eV, on the cells of `grid`, from PREFIX_hr.dat."""
    try:
        numbers = np.array(text.partition("\n")[2].split(), dtype=float)
        orbitals, vectors = numbers[:2].astype(int)
        rows = numbers[2 + vectors :].reshape(vectors, orbitals, orbitals, 7)
    except ValueError as error:
        raise InputError(f"Wannier90's Hamiltonian is truncated or damaged: {error}") from error
    hamiltonian = np.zeros((len(grid), orbitals, orbitals), dtype=complex)
    hamiltonian[grid.number(rows[:, 0, 0, :3].astype(int))] = (rows[..., 5] + 1j * rows[..., 6]).swapaxes(1, 2)
    return hamiltonian
