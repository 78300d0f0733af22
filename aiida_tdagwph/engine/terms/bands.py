"""The quasiparticle bands: h at the equilibrium positions in Eq. (6), and the first term of Eq. (8).

iħ dρ[m k+q, n k]/dt = (ε[m k+q] − ε[n k]) ρ[m k+q, n k] + …
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.units import HBAR


def state_energies(system: System) -> Floats:
    """(state,), eV: all conduction states, then all valence states."""
    return np.concatenate([system.conduction.ravel(), system.valence.ravel()])


def band_phases(energies: Floats, time: Floats | float) -> Complexes:
    """exp(−iεt/ħ): what this term alone multiplies a state by in `time` fs."""
    return np.exp(-1j * energies * time / HBAR)
