"""Which parameters the points determine. The others are held, and each with its reason.

The fit begins with all of them free. It then holds, one at a time, what rests on no measured point.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.analysis.measurement.least_squares import RATE, RESPONSE, TIME_ZERO, LeastSquares, Solution, Values
from aiida_tdagwph.analysis.measurement.start import Start
from aiida_tdagwph.units import FWHM_PER_SIGMA

CLEAR = 9.0  # a change of χ² that is no chance: three standard errors
DARK = 0.03  # of a curve's peak; a point with less signal shows the background
FINEST = 2e-3  # of a curve's height; the model is not trusted to tell smaller differences
POINTS_PER_PARAMETER = 2

BY_USER = "as asked"
TOO_FEW = "there are too few points"
NO_DARK_POINT = "no point lies before the pump or after the decay"
NO_RISE = "the points do not show when the rise is"
UNRESOLVED = "the points do not resolve the rise"
TOO_SHARP = "the run allows no sharper rise"


@dataclass(eq=False)
class Holding:
    """A solution, and how it was come by."""

    solution: Solution
    reasons: dict[str, str]  # by held parameter
    doubts: list[str]


def solve_determined(problem: LeastSquares, start: Start, held: Values, freed: Collection[str]) -> Holding:
    """`held` and `freed` are the user's decisions, which stand."""
    defaults = {TIME_ZERO: 0.0, RESPONSE: problem.timing.response}
    defaults |= {f"background_{name}": 0.0 for name in problem.curves}
    values = _with_scales(problem, start.values | held) | held
    reasons = dict.fromkeys(held, BY_USER)
    optional = [name for name in defaults if name not in held and name not in freed]

    def hold(names: Collection[str], reason: str) -> None:
        for name in (name for name in names if name in optional):
            optional.remove(name)
            values[name], reasons[name] = defaults[name], reason

    def is_worse_than(trial: Solution) -> bool:
        return problem.solve(values, values.keys() - reasons.keys()).excess_over(trial) > CLEAR

    if not start.rises:
        hold([RESPONSE], UNRESOLVED)
        if np.abs(problem.delays).min() > problem.timing.response:
            hold([TIME_ZERO], NO_RISE)
    for name in sorted(optional, key=lambda name: (name != RESPONSE, name == TIME_ZERO)):
        if len(problem.delays) < POINTS_PER_PARAMETER * (len(values) - len(reasons)):
            hold([name], TOO_FEW)

    doubts = []
    while True:
        solution = problem.solve(values, values.keys() - reasons.keys())
        unlit = [f"background_{name}" for name in problem.curves if not _shows_background(problem, solution, name)]
        if set(unlit) & set(optional):
            hold(unlit, NO_DARK_POINT)
        elif RESPONSE in optional and not _resolves_rise(problem, solution):
            hold([RESPONSE], UNRESOLVED)
        elif RESPONSE in optional and RESPONSE in solution.bounded:
            hold([RESPONSE], UNRESOLVED)
            if solution.values[RESPONSE] < problem.timing.response and is_worse_than(solution):
                values |= solution.values
                reasons[RESPONSE] = TOO_SHARP
                doubts.append(
                    f"the points rise faster than the run's response of {problem.timing.response:.0f} fs allows; "
                    "check the unit of the delays, or run again with a shorter pump or [probe] fwhm_fs"
                )
        elif TIME_ZERO in optional and not _places_rise(problem, solution):
            hold([TIME_ZERO], NO_RISE)
            if is_worse_than(solution):
                values[TIME_ZERO] = _zero_off_the_points(problem, solution)
                doubts.append(
                    "the points show that time zero is not at a delay of 0, but not where it is. It is held at "
                    f"{values[TIME_ZERO]:.0f} fs; hold time_zero_fs at its true value"
                )
        else:
            return Holding(solution, reasons, doubts)


def _with_scales(problem: LeastSquares, shared: Values) -> Values:
    """A start for all parameters."""
    values = {name: shared[name] for name in (RATE, TIME_ZERO, RESPONSE)}
    for name, curve in problem.curves.items():
        shape = problem.signal(name, values | {f"scale_{name}": 1.0})
        dark = shape <= DARK * shape.max()
        background = float(np.median(curve.values[dark])) if dark.sum() > 1 else 0.0
        overlap = float(shape @ (curve.values - background))
        values[f"scale_{name}"] = max(overlap, 0.0) / (float(shape @ shape) or 1.0)
        values[f"background_{name}"] = background
    return values


def _shows_background(problem: LeastSquares, solution: Solution, name: str) -> bool:
    """A lone dark point counts only near zero, since it may also be the foot of the rise."""
    signal = problem.signal(name, solution.values)
    dark = np.unique(problem.curves[name].times[signal <= DARK * signal.max()])
    small = abs(solution.values[f"background_{name}"]) < 0.1 * signal.max()
    return len(dark) > 1 or (len(dark) == 1 and small)


def _resolves_rise(problem: LeastSquares, solution: Solution) -> bool:
    """A width needs two delays on the rise, and must be known to a third."""
    response = solution.values[RESPONSE]
    sigma = max(response, problem.timing.response) / FWHM_PER_SIGMA
    on_rise = np.abs(np.unique(problem.delays) - solution.values[TIME_ZERO]) < 2 * sigma
    return on_rise.sum() >= 2 and (RESPONSE in solution.bounded or solution.error(RESPONSE) < response / 3)


def _places_rise(problem: LeastSquares, solution: Solution) -> bool:
    """Moving time zero by the response, either way, must cost more than the other parameters can make up for.

    The standard error cannot tell this: in a gap between the points, the rise may lean on the noise of one of them.
    """
    if solution.covariance is None:
        return False
    values = solution.values
    others = np.delete(solution.jacobian, solution.free.index(TIME_ZERO), axis=1)
    others = others / np.linalg.norm(others, axis=0)
    noise = np.concatenate(list(solution.noise.values()))
    finest = np.concatenate([np.full(len(c.times), FINEST * problem.heights[n]) for n, c in problem.curves.items()])
    for step in (-values[RESPONSE], values[RESPONSE]):
        moved = values | {TIME_ZERO: values[TIME_ZERO] + step}
        change = np.concatenate([problem.signal(n, moved) - problem.signal(n, values) for n in problem.curves]) / noise
        left = change - others @ np.linalg.lstsq(others, change)[0]
        if np.sum((left * noise / np.maximum(noise, finest)) ** 2) < CLEAR:
            return False
    return True


def _zero_off_the_points(problem: LeastSquares, solution: Solution) -> float:
    """The middle of the gap that holds the rise, or just so early that the first point is past it."""
    zero, delays = solution.values[TIME_ZERO], problem.delays
    before, after = delays[delays < zero], delays[delays >= zero]
    if len(before) and len(after):
        return float(before.max() + after.min()) / 2
    return float(delays.min() - 1.5 * solution.values[RESPONSE])
