"""Absorption and luminescence, both from the excitons at q = 0 with their dipoles d.

    S(E) = −(1/π) Im d† U(E) d,    L(E, t) = (4α/3c²) (E/ħ)³ Σ_a |d_a|² C_a(E, t) / Nk

L is the spontaneous emission of the incoherent excitons into vacuum, to first order: the light does not deplete them.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.observables.absorption import Absorption
from aiida_tdagwph.engine.observables.luminescence import Luminescence
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import drive, passband
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import gated
from aiida_tdagwph.units import FINE_STRUCTURE, HBAR, LIGHT_SPEED

TURN = 0.4  # radians in a step at the spectrum's ends
CIRCULAR = np.array([[1, 1j, 0], [1, -1j, 0]]) / math.sqrt(2)


def absorption_strength(problem: Problem, absorption: Absorption, model: ExcitonModel, memory: float) -> Floats:
    """S: (energy,), Å²/eV. It has a frame of its own, since it reaches further in energy than the pump."""
    low, high = max(absorption.energies[0], problem.lowest_exciton - 0.3), absorption.energies[-1]
    frame = Frame(float(low + high) / 2, TURN * HBAR / max(float(high - low) / 2, 0.15))
    times = absorption.times(frame.step)
    propagators = solve_dyson(model.coefficients, frame, memory, min(len(times), int(memory / frame.step) + 1))
    dipoles = model.optical.dipoles @ absorption.polarization
    impulse = np.outer(times == 0, dipoles)
    decay = float(problem.damping.coherence_decay(frame.step))
    response = drive(model.optical, model.shift, propagators.damped(decay), impulse)[0] @ dipoles.conj()
    # The frame stretches the energies by 1/cos²(x/2), so the broadening in it is narrower by as much.
    lags, turns = np.arange(len(times)), frame.turns(absorption.energies)
    widths = absorption.sigma * frame.rate * np.cos(turns / 2) ** 2
    sums = [response @ np.exp(1j * x * lags - (width * lags) ** 2 / 2) for x, width in zip(turns, widths, strict=True)]
    return -np.imag(sums) / math.pi


def luminescence_spectra(
    problem: Problem, detector: Luminescence, model: ExcitonModel, frame: Frame, times: Floats, rows: Complexes
) -> Floats:
    """(polarisation, delay, energy), photons/(eV fs cell): all of them, and those of σ+ and of σ− dipoles.

    `rows` is the incoherent C(n, n − lag) as (lag, step, exciton at q = 0), at the steps' `times`.
    """
    system, dipoles, turns = problem.system, model.optical.dipoles[: model.optical.low], frame.turns(detector.energies)
    strengths = np.column_stack([(np.abs(dipoles) ** 2).sum(axis=1), np.abs(dipoles @ CIRCULAR.T) ** 2])
    sums, lags = gated(rows @ strengths, times, detector.pulse, detector.delays), np.arange(len(rows))
    waves = np.exp(1j * np.outer(turns, lags)) * np.where(lags == 0, 1, 2) * frame.rate / (2 * math.pi)
    rates = 4 * FINE_STRUCTURE / (3 * LIGHT_SPEED**2) * (detector.energies / HBAR) ** 3 * passband(turns)
    # A singlet of spinless bands has twice the population of one spin, and twice its strength.
    scale = (system.spin_degeneracy * problem.pump.amplitude) ** 2 / len(system.grid)
    return (np.tensordot(waves, sums, 1).real.T * rates * scale).clip(0)
