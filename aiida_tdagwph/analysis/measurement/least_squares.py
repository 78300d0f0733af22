"""Weighted least squares for several curves at once, by lmfit.

    measured(delay) = scale × signal(delay; rate, time zero, response) + background

Each curve has its own scale and background. The decay rate stands for the lifetime, since it may pass through zero.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from aiida_tdagwph.analysis.measurement.model import RunTiming, SimulatedCurve
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.formats.spreadsheets.measurement_file import Curve

RATE, TIME_ZERO, RESPONSE = "rate", "time_zero_fs", "response_fs"
FEWEST_FOR_NOISE = 8  # points; a shorter curve without errors takes the relative noise of all such curves
MOST_STEPS = 60
Values = dict[str, float]


def signal(model: SimulatedCurve, name: str, values: Mapping[str, float], delays: Floats) -> Floats:
    """A curve above its background, in the measurement's unit."""
    return values[f"scale_{name}"] * model(delays - values[TIME_ZERO], values[RATE], values[RESPONSE])


def _height(values: Floats) -> float:
    """The size of a signal, which a large background must not inflate."""
    return float(min(np.abs(values).max(), 4 * np.ptp(values) or np.inf))


@dataclass(frozen=True, eq=False)
class Solution:
    """One minimum."""

    values: Values  # of all parameters
    free: list[str]
    covariance: Floats | None  # of the free ones; None if the points do not fix them all
    jacobian: Floats  # (point, free), of the residuals over the noise
    residuals: dict[str, Floats]  # measured less fitted
    noise: dict[str, Floats]  # the errors that the points were weighted with
    bounded: list[str]  # the free parameters that ended at a limit

    def error(self, name: str) -> float:
        """The standard error of a free parameter."""
        place = self.free.index(name)
        return np.inf if self.covariance is None else float(np.sqrt(self.covariance[place, place]))

    def excess_over(self, other: "Solution") -> float:
        """How much larger χ² is than that of the `other`, with the other's noise."""
        return sum(
            float(np.sum((self.residuals[name] ** 2 - other.residuals[name] ** 2) / noise**2))
            for name, noise in other.noise.items()
        )


class LeastSquares:
    """The measured curves and their simulated counterparts."""

    def __init__(self, timing: RunTiming, curves: dict[str, Curve], models: dict[str, SimulatedCurve]) -> None:
        self.timing, self.curves, self.models = timing, curves, models
        self.delays = np.concatenate([curve.times for curve in curves.values()])
        self.heights = {name: _height(curve.values) for name, curve in curves.items()}
        span = float(np.ptp(self.delays))
        reach = float(np.ptp(timing.delays))
        self.limits = {
            RATE: (-10 / reach, timing.fastest_rate),
            TIME_ZERO: (min(self.delays.min(), 0) - reach, max(self.delays.max(), 0) + timing.response),
            RESPONSE: timing.response_limits,
        }
        # lmfit gets each parameter in a unit that makes it of order 1.
        self._units = {RATE: 1 / min(span, reach), TIME_ZERO: timing.response, RESPONSE: timing.response}
        for name, height in self.heights.items():
            self._units[f"scale_{name}"] = height / models[name](timing.delays, timing.rate, timing.response).max()
            self._units[f"background_{name}"] = height
            self.limits[f"scale_{name}"] = 0.0, np.inf

    def signal(self, name: str, values: Mapping[str, float]) -> Floats:
        """At the curve's own delays."""
        return signal(self.models[name], name, values, self.curves[name].times)

    def solve(self, start: Values, free: Collection[str]) -> Solution:
        """Minimise twice, since the first fit tells how far the points scatter."""
        noise = {
            name: np.full(len(curve.times), self.heights[name]) if curve.errors is None else curve.errors
            for name, curve in self.curves.items()
        }
        first = self._minimise(start, free, noise)
        return self._minimise(first.values, free, self._noise(first))

    def ensemble_covariance(self, solution: Solution, samples: dict[str, Floats]) -> Floats:
        """What the scatter of the trajectories (trajectory, delay) adds. It is the jackknife, to first order."""
        count = len(next(iter(samples.values())))
        if count == 1 or solution.covariance is None:
            return np.zeros((len(solution.free),) * 2)
        shifts = []
        for trajectory in range(count):
            signals = [
                signal(SimulatedCurve(self.timing, samples[name][trajectory]), name, solution.values, curve.times)
                / solution.noise[name]
                for name, curve in self.curves.items()
            ]
            shifts.append(solution.covariance @ (np.concatenate(signals) @ solution.jacobian))
        return np.atleast_2d(np.cov(shifts, rowvar=False)) / count

    def _residuals(self, values: Values) -> dict[str, Floats]:
        return {
            name: curve.values - self.signal(name, values) - values[f"background_{name}"]
            for name, curve in self.curves.items()
        }

    def _noise(self, solution: Solution) -> dict[str, Floats]:
        """Given errors are trusted, unless the points scatter more than they allow.

        Without them the noise is estimated, and widened by Student's t so that one standard error still holds 68%.
        """
        freedom = 1 - len(solution.free) / len(self.delays)
        squares = {name: (solution.residuals[name] / solution.noise[name]) ** 2 for name in self.curves}
        noise = {}
        for name, curve in self.curves.items():
            alike = [other for other in self.curves if (self.curves[other].errors is None) == (curve.errors is None)]
            pool = [name] if len(curve.times) >= FEWEST_FOR_NOISE else alike
            pooled = np.concatenate([squares[other] for other in pool])
            scatter = np.sqrt(pooled.mean() / freedom)
            if curve.errors is None:
                factor = max(scatter * stdtrit(max(len(pooled) * freedom, 1), ndtr(1)), 1e-7)
            else:
                factor = max(scatter, 1.0)
            noise[name] = solution.noise[name] * factor
        return noise

    def _minimise(self, start: Values, free: Collection[str], noise: dict[str, Floats]) -> Solution:
        import lmfit  # it takes a second to load, and a compute node needs none of it

        names = [name for name in start if name in free]
        units = np.array([self._units[name] for name in names])
        limits = np.array([self.limits.get(name, (-np.inf, np.inf)) for name in names]) / units[:, None]
        parameters = lmfit.Parameters()
        for name, unit, (low, high) in zip(names, units, limits, strict=True):
            parameters.add(name, float(np.clip(start[name] / unit, low + 1e-3, high - 1e-3)), min=low, max=high)
        weights = 1 / np.concatenate(list(noise.values()))

        def values(scaled: Any) -> Values:
            return start | {name: float(scaled[name].value * self._units[name]) for name in names}

        def weighted(scaled: Any) -> Floats:
            return weights * np.concatenate(list(self._residuals(values(scaled)).values()))

        with np.errstate(invalid="ignore", divide="ignore"):  # lmfit's errors of a parameter that is not fixed
            calls = MOST_STEPS * (len(names) + 1)
            fit = lmfit.minimize(weighted, parameters, "least_squares", scale_covar=False, max_nfev=calls, gtol=1e-12)
        best = values(fit.params)
        jacobian = np.asarray(getattr(fit, "jac", np.zeros((len(weights), len(names)))))
        fixed = fit.success and getattr(fit, "covar", None) is not None and np.linalg.cond(jacobian) < 1e7
        distances = np.abs(limits - np.array([[fit.params[name].value] for name in names])).min(axis=1)
        return Solution(
            values=best,
            free=names,
            covariance=fit.covar * np.outer(units, units) if fixed else None,
            jacobian=jacobian / units,
            residuals=self._residuals(best),
            noise=noise,
            bounded=[name for name, distance in zip(names, distances, strict=True) if distance < 1e-4],
        )
