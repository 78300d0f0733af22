"""A two-time function as a Gaussian pulse sees it. With T = (t1 + t2)/2 and τ = t1 − t2,

s(t1 − t) s(t2 − t) = s²(T − t) exp(−τ²/8σ²)
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.cost.stopwatch import skim
from aiida_tdagwph.engine.instruments.probe import Luminescence, Probe, ProbePulse
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import BAND, passband
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame

LONGEST = 8.5  # τ/σ at which the second factor has fallen to 1e-4


def gate_lags(gate: Probe | Luminescence | None, step: float) -> int:
    """How many lags its pulse needs."""
    return 0 if gate is None else math.ceil(LONGEST * gate.pulse.sigma / step) + 1


def lag_envelope(pulse: ProbePulse, lags: Floats) -> Floats:
    """The second factor, at lags in fs."""
    return np.exp(-(lags**2) / (8 * pulse.sigma**2))


def gated(rows: Complexes, times: Floats, pulse: ProbePulse, delays: Floats) -> Complexes:
    """(lag, delay, column): the integral over T of C(n, n − lag), given as (lag, step, column) at `times`."""
    step, reach = times[1] - times[0], 1.6 * pulse.reach
    lags, found = step * np.arange(len(rows))[:, None], np.zeros((len(rows), len(delays), rows.shape[2]), rows.dtype)
    for number in skim(range(len(delays)), "probe"):
        delay = delays[number]
        near = slice(*np.searchsorted(times, [delay - reach, delay + reach]))
        weights = pulse.envelope(times[near] - lags / 2 - delay) ** 2 * lag_envelope(pulse, lags) * step
        found[:, number] = (weights[:, None].astype(rows.dtype) @ rows[:, near])[:, 0]
    return found


def spectral_weights(frame: Frame, lags: int) -> tuple[Floats, Complexes]:
    """Energies in eV, and F (energy, lag) such that Re F C is the number of pairs at each of them.

    C is that of the steps' midpoints, which hold cos²(x/2) of a wave that turns by x in a step.
    """
    turns, spacing = np.linspace(-BAND[1], BAND[1], 4 * lags + 33, retstep=True)
    scale = passband(turns) / np.cos(turns / 2) ** 2 * spacing / (2 * np.pi)
    waves = np.exp(1j * np.outer(turns, np.arange(lags))) * np.where(np.arange(lags) == 0, 1, 2)
    return frame.energies(turns), scale[:, None] * waves
