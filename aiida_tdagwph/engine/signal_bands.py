"""The energies at which a weak pump's photoemission can lie. Their range sets how often ψ is sampled.

An electron leaves at the energy of its exciton plus that of the hole that stays behind. That is never much
above the electron's own band, nor below the lowest exciton with the deepest hole.
"""

import math

from aiida_tdagwph.engine.probe import Manifold, ProbePulse
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.units import HBAR

FILLED = 0.75  # of a window: carriers beyond are so few that their aliases do no harm
COUNTER_ROTATING = 1e-3  # the weight of the pump's counter-rotating half from which its replica is resolved


def signal_bands(
    problem: Problem, pulse: ProbePulse, width: float, disorder: float, tight: bool
) -> dict[Manifold, tuple[float, float]]:
    """The lowest and the highest energy, in eV, for a window of `width` and a phonon potential of `disorder`."""
    system, pump = problem.system, problem.pump
    edge, beat = float(system.valence.max()), 2 * math.pi * HBAR / pump.duration
    deepest = max(float(system.valence.min()) - 3 * disorder, edge - FILLED * width)
    highest = min(float(system.conduction.max()) + 3 * disorder, float(system.conduction.min()) + FILLED * width)
    lowest = min(problem.lowest_exciton - (system.direct_gap - system.gap), pump.photon_energy - beat)
    detuning = max(problem.lowest_exciton - pump.photon_energy, pump.photon_energy - (highest - deepest), beat / 2)
    if tight or (detuning / (problem.lowest_exciton + pump.photon_energy)) ** 2 > COUNTER_ROTATING:
        lowest = -pump.photon_energy - beat
    margin = 5 * pulse.resolution + (0.5 + 3 * beat) * tight
    return {
        "conduction": (lowest + deepest - margin, max(highest, edge + pump.photon_energy + beat) + margin),
        "valence": (deepest - 3 * disorder - margin, edge + 3 * disorder + margin),
    }
