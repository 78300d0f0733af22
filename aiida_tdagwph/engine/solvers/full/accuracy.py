"""The steps that the nonlinear terms allow."""

import math

from aiida_tdagwph.engine.cost.counts import steps
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales, linear_step
from aiida_tdagwph.methods.approximations import MIDPOINT, NONLINEAR_STEP
from aiida_tdagwph.units import HBAR

MIDPOINT_ERROR = 1e-3  # what the midpoint rule may cost the norm of P over a run
CLAMPED_STEP = 16.0  # fs, at most, on clamped nuclei
CLAMPED_OUTPUTS = 32  # in one step, at most, since each has weights of its own


def nonlinear_step(problem: Problem, numerics: Numerics, scales: EnergyScales) -> float:
    """The longest step in fs that the splitting of the full equation allows."""
    if numerics.time_step is not None:
        return linear_step(problem, numerics, scales)
    # Pure dephasing feeds the occupations, so it must be resolved too.
    rate = problem.interband_coupling(scales.coherence) / HBAR + problem.damping.pure_dephasing_rate
    return min(linear_step(problem, numerics, scales), numerics[NONLINEAR_STEP] / rate)


def dilute_limit(problem: Problem, numerics: Numerics, scales: EnergyScales, step: float) -> float:
    """The occupation up to which the midpoint rule will do. It is 0 if the pump is foreseen to pass that.

    At an occupation n, blocking turns P by 2nx in a step in which the kernel turns it by x. The rule is wrong by the
    square of that, and the errors of all steps may add up.
    """
    if not problem.moving:
        return 0.0
    turn = (problem.interband_coupling(1.0) - problem.interband_coupling(0.0)) * step / HBAR
    limit = min(math.sqrt(MIDPOINT_ERROR / max(steps(problem, step), 1.0)) / turn, numerics[MIDPOINT])
    feeding = 2 * problem.damping.pure_dephasing_rate * (problem.pump.stop - problem.pump.start)
    return limit if scales.coherence**2 * (1 + feeding) <= limit else 0.0


def clamped_step(problem: Problem, numerics: Numerics) -> float:
    """fs: where error control starts. No pulse fits between the nodes, and halves of it still meet the outputs."""
    longest = min(CLAMPED_STEP, math.pi * HBAR / problem.pump.beat, numerics.time_step or math.inf)
    if longest < problem.interval:
        return problem.interval / step_count(problem.interval, longest)
    outputs = min(longest / problem.interval, CLAMPED_OUTPUTS, max(problem.outputs - 1, 1))
    return problem.interval * 2 ** math.floor(math.log2(outputs) + 1e-9)
