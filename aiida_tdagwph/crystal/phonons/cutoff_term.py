"""The long-range part of the ions' bare potential under the 2D Coulomb cut-off, in Rydberg atomic units.

    ΔV(p) = Σ_atoms −i (p·u) exp(−ip·τ) (−8π Z/Ω) exp(−p²/4)/p² [1 − exp(−|p_xy| c/2) cos(p_z c/2)],    p = q + G

epw.x adds the bare potential to the dvscf of ph.x. Before Quantum ESPRESSO 7.1 it leaves this part out.
"""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.lattice.grid import reciprocal

FIRST_WHOLE_EPW = 5, 5  # the version of EPW in Quantum ESPRESSO 7.1


@dataclass(frozen=True, eq=False)
class Ions:
    lattice: Floats  # (3, 3), rows, bohr
    positions: Floats  # (atom, 3), bohr
    charges: Floats  # (atom,), the valence
    mesh: tuple[int, ...]  # of the density's FFT


def lacks_cutoff_term(epw_version: str) -> bool:
    """For a version as epw.x prints it, such as 5.3.1."""
    return tuple(int(part) for part in epw_version.split(".")) < FIRST_WHOLE_EPW


def cutoff_term(ions: Ions, q: Floats, pattern: Complexes) -> Complexes:
    """Σ_G ΔV(q + G) exp(iG·r) on the mesh, for a Cartesian q in 1/bohr and displacements u (atom, 3)."""
    steps = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in ions.mesh), indexing="ij"), axis=-1)
    p = q + steps @ reciprocal(ions.lattice)
    squares, half = (p**2).sum(axis=-1), ions.lattice[2, 2] / 2
    cutoff = 1 - np.exp(-np.hypot(p[..., 0], p[..., 1]) * half) * np.cos(p[..., 2] * half)
    coulomb = cutoff * np.exp(-squares / 4) / np.where(squares > 1e-10, squares, np.inf)
    dipoles = ((p @ pattern.T) * np.exp(-1j * p @ ions.positions.T)) @ ions.charges
    return np.fft.ifftn(8j * np.pi / abs(np.linalg.det(ions.lattice)) * coulomb * dipoles, norm="forward")
