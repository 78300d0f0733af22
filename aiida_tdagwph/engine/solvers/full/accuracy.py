"""The step that the nonlinear terms allow."""

from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales, linear_step
from aiida_tdagwph.units import HBAR

NONLINEAR_ANGLE = {False: 0.1, True: 0.007}  # radians that field and kernel turn a state in a step: default, tight


def nonlinear_step(problem: Problem, numerics: Numerics, scales: EnergyScales) -> float:
    """The longest step in fs that the full equation allows."""
    if numerics.time_step is not None:
        return linear_step(problem, numerics, scales)
    angle = NONLINEAR_ANGLE[numerics.tight]
    # Pure dephasing feeds the occupations, so it must be resolved too.
    rate = problem.interband_coupling(scales.coherence) / HBAR + problem.damping.pure_dephasing_rate
    return min(linear_step(problem, numerics, scales), angle / rate)
