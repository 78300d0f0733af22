"""The weak-pump solver's own choice of window and time step.

A single trajectory is an interference pattern, so small errors in energy grow into errors in the valley
shares. The more states share the electrons, the better these average out: coarse grids need wider windows
and shorter steps than fine ones. The constants are set by the convergence runs in `docs/performance.md`.
"""

import numpy as np

from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.units import HBAR

FINE_GRID = 576  # points; finer grids gain nothing more
WIDTH = 0.8  # eV
RIM_LIMIT = 0.015  # of the electrons or holes; more on the window's rim widens it
WIDENING = 1.25
ANGLE = 0.35  # radians that the phonon potential, at its root mean square, turns a state in one step


def least_width(system: System, moving: bool, numerics: Numerics) -> float:
    """The window in eV before the pump is known. There is none where it would save little, or cannot be folded."""
    if numerics.window is not None:
        return numerics.window
    foldable = system.kernel.exchange_factor(0, system.pairs(0)) is not None
    if numerics.tight or not moving or not foldable or len(system.grid) <= FINE_GRID / 4:
        return np.inf
    return float(WIDTH * max(1.0, FINE_GRID / len(system.grid)) ** 0.4)


def window_width(problem: Problem, numerics: Numerics) -> float:
    """The window in eV: wider for a tightly bound exciton, and for a pump that reaches above the lowest one."""
    width = least_width(problem.system, problem.amplitudes is not None, numerics)
    if numerics.window is not None:
        return width
    binding = problem.system.gap - problem.lowest_exciton
    excess = problem.pump.photon_energy + 2 * np.pi * HBAR / problem.pump.duration - problem.lowest_exciton
    return float(width * max(1.0, binding / 0.5) + max(0.0, excess - 0.2))


def time_step(problem: Problem, window: Window, disorder: float, tight: bool) -> float:
    """The longest step in fs, where the phonon potential has a root mean square of `disorder` eV."""
    system = problem.system
    if system.vibrations is None or disorder == 0:
        return problem.interval
    duration = problem.interval * (problem.outputs - 1)
    averaging = min(len(system.grid) / FINE_GRID, 1.0) ** 0.7 / np.sqrt(max(1.0, duration / 1100))
    # Kicks at intervals dt would make transitions of energy 2πħ/dt resonant.
    spans = np.ptp(system.conduction.ravel()[window.electrons]), np.ptp(system.valence.ravel()[window.holes])
    reach = max(spans) + abs(system.gap - problem.lowest_exciton) + 4 * disorder
    limits = ANGLE / disorder * averaging, 5.5 / reach, 0.2 / max(system.vibrations.energies.max(), 1e-9)
    return float(HBAR * min(limits) / (4 if tight else 1))
