"""Reasons not to trust a fit."""

import numpy as np
from scipy.special import chdtrc

from aiida_tdagwph.analysis.intensities import has_weak_pump
from aiida_tdagwph.analysis.measurement.holding import CLEAR
from aiida_tdagwph.analysis.measurement.least_squares import RATE, TIME_ZERO, LeastSquares, Solution
from aiida_tdagwph.datasets import StoredResult

CHANCE = 1e-3  # of so large a χ², below which a fit is poor
SLIGHT = 5e-3  # of a curve's height; residuals below it may have any pattern
MODEL_ERROR = 0.02  # of the peak, that the change of the run's damping may cause


def lifetime_text(rate: float) -> str:
    """For a message."""
    return f"{1 / rate:.0f} fs" if rate > 0 else "infinite"


def reduced_chi_square(problem: LeastSquares, solution: Solution) -> tuple[float, float] | None:
    """χ² per degree of freedom of the curves that have errors, and their degrees of freedom."""
    parts = [solution.residuals[name] / c.errors for name, c in problem.curves.items() if c.errors is not None]
    if not parts:
        return None
    residuals = np.concatenate(parts)
    freedom = len(residuals) * (1 - len(solution.free) / len(problem.delays))
    return float(residuals @ residuals / freedom), freedom


def misfit(problem: LeastSquares, solution: Solution) -> str | None:
    """What shows that the run does not describe the points, if anything does."""
    if (quality := reduced_chi_square(problem, solution)) is not None:
        reduced, freedom = quality
        if reduced > 1.2 and chdtrc(freedom, reduced * freedom) < CHANCE:
            return f"χ² per degree of freedom is {reduced:.1f}"
    for name, curve in problem.curves.items():
        size = np.sqrt(np.mean(solution.residuals[name] ** 2)) / problem.heights[name]
        ordered = (solution.residuals[name] / solution.noise[name])[np.argsort(curve.times, kind="stable")]
        # Of pure noise, the correlation of neighbours is within 1/√N of zero.
        if size > SLIGHT and ordered[1:] @ ordered[:-1] / (ordered @ ordered) > np.sqrt(CLEAR / len(ordered)):
            return f'the residuals of "{name}" are {size:.1%} of its height and follow a pattern'
        worst = np.abs(ordered).argmax()
        if size > SLIGHT and len(ordered) >= 20 and ordered[worst] ** 2 > 0.6 * (ordered @ ordered):
            return f'the point of "{name}" at {np.sort(curve.times)[worst]:g} fs lies far from the rest'
    return None


def faint_curves(problem: LeastSquares, solution: Solution) -> list[str]:
    """Those whose signal may be noise."""
    return [
        f'the signal of "{name}" hardly stands out from its noise'
        for name in problem.curves
        if np.sum((problem.signal(name, solution.values) / solution.noise[name]) ** 2) < 2 * CLEAR
    ]


def oversized_errors(problem: LeastSquares, solution: Solution) -> list[str]:
    """A second curve in place of the errors is as large as the first, and far larger than its scatter."""
    return [
        f'the errors of "{name}" are far larger than the scatter of its points; if that column is another curve, '
        "give it its title"
        for name, curve in problem.curves.items()
        if curve.errors is not None
        and np.median(curve.errors) > 0.15 * problem.heights[name]
        and np.median(np.abs(solution.residuals[name]) / curve.errors) < 0.3
    ]


def hidden_background(problem: LeastSquares, solution: Solution, backgrounds: list[str]) -> list[str]:
    """Whether the shape of the decay speaks against the `backgrounds` that were held at zero."""
    if len(problem.delays) < 2 * (len(solution.free) + len(backgrounds)):
        return []
    trial = problem.solve(solution.values, [*solution.free, *backgrounds])
    rate, other = solution.values[RATE], trial.values[RATE]
    if solution.excess_over(trial) < CLEAR + 3 * len(backgrounds) or abs(other - rate) < 0.03 * abs(rate):
        return []
    return [
        f"a background would fit clearly better, and make the lifetime {lifetime_text(other)}; "
        "add points from before the pump, or hold or free the background"
    ]


def strained_model(result: StoredResult, problem: LeastSquares, solution: Solution) -> list[str]:
    """Where the run cannot stand for one with the fitted lifetime."""
    timing, rate, doubts = problem.timing, solution.values[RATE], []
    strong = not has_weak_pump(result)
    changed = abs(rate - timing.rate) * timing.delays[-1] > 0.1
    if rate > 0 and ((strong and changed) or timing.damping_error(rate) > MODEL_ERROR):
        doubts.append(
            f"the lifetime is approximate, since the pump is {'strong' if strong else 'far from one Gaussian pulse'}; "
            f"run again with [damping] lifetime_fs = {1 / rate:.0f}, and fit that result"
        )
    step = timing.delays[1] - timing.delays[0]
    on_rise = np.abs(problem.delays - solution.values[TIME_ZERO]) < timing.response + step
    if step > timing.response / 2 and on_rise.any():
        doubts.append(
            f"the run's delays are {step:g} fs apart, too far to follow its rise; lower [probe] valley_every_fs"
        )
    return doubts
