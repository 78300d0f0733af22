"""The lifetime T1 that makes a simulated intensity match a measured one.

    measured(t) = scale × I_undamped(t − σ²/T1) exp(−t/T1 + σ²/2T1²)

which is how damping changes what a Gaussian probe of width σ sees. Only the scale and T1 are fitted.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import optimize

from aiida_tdagwph.analysis.statistics import jackknife
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.observables.probe import ProbePulse
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.measurement_file import Curve, read_measurement
from aiida_tdagwph.formats.stored.result_file import Result


@dataclass(frozen=True, eq=False)
class LifetimeFit:
    """The outcome of `fit_lifetime`."""

    lifetime_fs: float  # infinite if the measurement decays no faster than the undamped run
    error_fs: float  # from the points' scatter or errors, and from the trajectories' scatter
    scale: float  # measured units for one electron per cell
    curve: str  # what was fitted: "sum" or a valley
    points: int
    reduced_chi_square: float | None  # only with an error column
    curves: dict[str, Curve]  # all measured points within the simulated delays
    model: Floats  # the fitted intensity per cell at the result's delays


def fit_lifetime(result: Result, measurement: str | Path) -> LifetimeFit:
    """Fit the sum over the valleys where the CSV file gives it or all of its parts, and else its first curve."""
    if "intensities/sum_undamped" not in result.quantities:
        raise InputError("a fit needs a run with a [probe] and valleys, and with no damping or a long lifetime")
    delays, pulse = result["intensities/time"], ProbePulse(result.settings["probe"]["fwhm_fs"])
    curves = _within(_with_sum(read_measurement(Path(measurement), result.valleys), result.valleys), delays)
    name = "sum" if "sum" in curves else next(iter(curves), "")
    if not name or len(curves[name].times) < 3:
        raise InputError(f"{measurement}: a fit needs three points from {delays[0]:g} to {delays[-1]:g} fs")
    points = curves[name]
    if np.ptp(points.times) < pulse.fwhm:
        raise InputError(
            f"{measurement}: the delays span {np.ptp(points.times):g} fs, less than the probe; "
            'if they are in ps, head their column "delay (ps)"'
        )
    if points.values.max() <= 0:
        raise InputError(f"{measurement}: no intensity is above zero")

    def damped(undamped: Floats, rate: float, times: Floats) -> Floats:
        shift = pulse.sigma**2 * rate
        return np.interp(times - shift, delays, undamped) * np.exp(rate * (shift / 2 - times))

    def solve(undamped: Floats) -> tuple[Floats, Floats, float]:
        """Scale and rate, their covariance, and χ². The unknowns are in units that make them of order 1."""
        units = np.array([points.values.max() / undamped.max(), 1 / np.ptp(points.times)])
        errors = points.values.max() if points.errors is None else points.errors
        fit = optimize.least_squares(
            lambda x: (x[0] * units[0] * damped(undamped, x[1] * units[1], points.times) - points.values) / errors,
            (1.0, 0.5),
            bounds=([0, -10], [np.inf, 100]),
            gtol=1e-12,
        )
        if not fit.success or fit.active_mask.any() or np.linalg.cond(fit.jac) > 1e7:
            raise InputError(f'{measurement}: no lifetime makes the simulated "{name}" resemble these points')
        return fit.x * units, np.linalg.inv(fit.jac.T @ fit.jac) * np.outer(units, units), 2 * float(fit.cost)

    samples = result[f"intensities/{name}_undamped"]
    if not samples.max() > 1e-6 * result["intensities/sum"].max():
        raise InputError(f'the valley "{name}" stays dark in this run, so no lifetime can be fitted to it')
    (scale, rate), covariance, squares = solve(samples.mean(axis=0))
    reduced = squares / (len(points.times) - 2)
    # Given errors are trusted unless the points scatter more than they allow.
    variance = covariance[1, 1] * (reduced if points.errors is None else max(reduced, 1.0))
    variance += np.nan_to_num(jackknife(lambda mean: solve(mean)[0][1], samples)[1]) ** 2
    if rate < 2 * np.sqrt(variance):
        warn("the measured points do not clearly decay faster than the run without damping; the lifetime is unsure")
    lifetime, error = (1 / rate, np.sqrt(variance) / rate**2) if rate > 0 else (np.inf, np.inf)
    model, chi_square = damped(samples.mean(axis=0), rate, delays), None if points.errors is None else reduced
    return LifetimeFit(float(lifetime), float(error), float(scale), name, len(points.times), chi_square, curves, model)


def format_fit(fit: LifetimeFit) -> str:
    """One line for a terminal."""
    quality = "" if fit.reduced_chi_square is None else f"; χ² per degree of freedom {fit.reduced_chi_square:.2f}"
    return f'Lifetime {fit.lifetime_fs:.0f} ± {fit.error_fs:.0f} fs, from {fit.points} points of "{fit.curve}"{quality}'


def _with_sum(curves: dict[str, Curve], valleys: list[str]) -> dict[str, Curve]:
    """Add the valleys up where all of them were measured at the same delays."""
    parts = [curves[name] for name in valleys if name in curves]
    if "sum" in curves or len(parts) < len(valleys) or any(not np.array_equal(p.times, parts[0].times) for p in parts):
        return curves
    known = [part.errors for part in parts if part.errors is not None]
    errors = np.linalg.norm(known, axis=0) if len(known) == len(parts) else None
    return curves | {"sum": Curve(parts[0].times, np.sum([part.values for part in parts], axis=0), errors)}


def _within(curves: dict[str, Curve], delays: Floats) -> dict[str, Curve]:
    kept, outside = {}, set()
    for name, curve in curves.items():
        inside = (delays[0] <= curve.times) & (curve.times <= delays[-1] + 1e-6)
        outside |= set(curve.times[~inside].tolist())
        if inside.any():
            errors = None if curve.errors is None else curve.errors[inside]
            kept[name] = Curve(curve.times[inside], curve.values[inside], errors)
    if outside:
        warn(f"{len(outside)} measured delays are left out: the run covers {delays[0]:g} to {delays[-1]:g} fs")
    return kept
