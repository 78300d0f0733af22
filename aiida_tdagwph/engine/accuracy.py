"""The weak-pump solver's own choice of window and time step.

A single trajectory is an interference pattern, so small errors in energy grow into errors in the valley
shares. The more states share the electrons, the better these average out: coarse grids need wider windows
and shorter steps than fine ones. The constants are set by the convergence runs in `docs/performance.md`.
"""

import numpy as np

from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.errors import warn
from aiida_tdagwph.units import HBAR

FINE_GRID = 576  # points; finer grids gain nothing more
WIDTH = 0.8  # eV
RIM_LIMIT = 0.015  # of the electrons or holes; more on the window's rim widens it
WIDENING = 1.25
ALIAS = 5.2  # radians that the largest transition may turn in one step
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
    """The window in eV: wider for a tightly bound exciton, an indirect gap, or a pump with energy to spare."""
    width = least_width(problem.system, problem.amplitudes is not None, numerics)
    if numerics.window is not None:
        return width
    system = problem.system
    binding, indirect = system.direct_gap - problem.lowest_exciton, system.direct_gap - system.gap
    excess = problem.pump.photon_energy + 2 * np.pi * HBAR / problem.pump.duration - problem.lowest_exciton
    return float(width * max(1.0, binding / 0.5) + max(0.0, indirect + excess - 0.2))


def time_step(problem: Problem, window: Window, disorder: float, top: float, numerics: Numerics) -> float:
    """The longest step in fs. `disorder` is the phonon potential's root mean square, `top` the highest exciton."""
    system = problem.system
    if system.vibrations is None or disorder == 0:
        return numerics.time_step or problem.interval
    # Kicks at intervals dt make a transition of energy 2πħ/dt resonant, so none may come near it.
    kept = system.conduction.ravel()[window.electrons], system.valence.ravel()[window.holes]
    spans = [float(np.ptp(levels)) for levels in kept]
    bottom = problem.lowest_exciton - (system.direct_gap - system.gap)
    safe = HBAR * ALIAS / max(max(*spans, top - system.gap) + system.gap - bottom, 1e-3)
    if numerics.time_step is not None:
        if min(numerics.time_step, problem.interval) > safe:
            warn(f"steps longer than {safe:.2g} fs can excite states out of the phonons' reach; lower time_step_fs")
        return numerics.time_step
    duration = problem.interval * (problem.outputs - 1)
    averaging = min(len(system.grid) / FINE_GRID, 1.0) ** 0.7 / np.sqrt(max(1.0, duration / 1100))
    accurate = HBAR * min(ANGLE / disorder * averaging, 0.2 / max(system.vibrations.energies.max(), 1e-9))
    return float(min(safe, accurate) / (4 if numerics.tight else 1))
