"""Where the phonons put the excitons at q = 0: the maxima of their spectral functions −Im U_a(E)/π."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.excitons.optical import BRIGHT, OpticalExcitons
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import BAND
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements

RADIATING = 1e-5  # of the strongest exciton's oscillator strength
TAPER = 3.0  # standard deviations of the Gaussian under which U is cut off


def zero_phonon_lines(excitons: OpticalExcitons, undamped: Propagators) -> Floats:
    """(line,), eV: that of the lowest bright exciton first, and then those of the others that radiate."""
    strengths = (np.abs(excitons.dipoles[: excitons.low]) ** 2).sum(axis=1)
    lags, turns = np.arange(undamped.lags), np.linspace(-BAND[0], BAND[0], 4001)
    tapered = undamped.midpoint[MatrixElements(excitons.partners).diagonal] * np.exp(
        -((TAPER * lags / undamped.lags) ** 2) / 2
    )
    peaks = undamped.frame.energies(turns[(tapered @ np.exp(1j * np.outer(lags, turns))).imag.argmin(axis=1)])
    order = np.lexsort((peaks, strengths < BRIGHT * strengths.max()))
    return peaks[order[strengths[order] >= RADIATING * strengths.max()]]
