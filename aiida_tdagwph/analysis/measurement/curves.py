"""Which of a measurement's curves are fitted."""

from collections.abc import Sequence

import numpy as np

from aiida_tdagwph.analysis.intensities import VISIBLE
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.spreadsheets.measurement_file import Curve


def normalised_apart(curves: dict[str, Curve]) -> bool:
    """Whether the curves peak at one value, so that their heights cannot be compared."""
    peaks = [curve.values.max() for curve in curves.values()]
    return len(peaks) > 1 and bool(np.ptp(peaks) <= 1e-4 * abs(peaks[0]))


def added_up(curves: dict[str, Curve], valleys: list[str]) -> Curve | None:
    """The sum of the valleys, where all were measured at the same delays and on one scale."""
    parts = {name: curves[name] for name in valleys if name in curves}
    if len(parts) < len(valleys) or normalised_apart(parts):
        return None
    times = parts[valleys[0]].times
    if any(not np.array_equal(part.times, times) for part in parts.values()):
        return None
    known = [part.errors for part in parts.values() if part.errors is not None]
    errors = np.linalg.norm(known, axis=0) if len(known) == len(parts) else None
    return Curve(times, np.sum([part.values for part in parts.values()], axis=0), errors)


def choose_curves(
    result: StoredResult, curves: dict[str, Curve], wanted: Sequence[str] = ()
) -> tuple[dict[str, Curve], list[str]]:
    """Those to fit, and notes on the others. A sum is never fitted beside its parts, whose noise it repeats."""
    total = curves.get("sum") or added_up(curves, result.valleys)
    available = curves if total is None else curves | {"sum": total}
    least = VISIBLE * result.mean("intensities/sum").max()
    dark = [name for name in available if not result.mean(f"intensities/{name}").max() > least]
    valleys = [name for name in curves if name != "sum"]
    if wanted:
        names, reason = _named(wanted, list(available)), "it was not asked for"
    elif total is not None and set(dark) & set(valleys):
        names, reason = ["sum"], f'"{dark[0]}" stays dark in this run, so the sum is fitted'
    elif total is not None and len(valleys) < len(result.valleys):
        names, reason = ["sum"], "the sum holds its counts already"
    else:
        names, reason = valleys, "the valleys hold its counts already"
    notes = [f'"{name}" is not fitted: {reason}' for name in curves if name not in names]

    lit = {name: available[name] for name in names if name not in dark}
    for name in (name for name in names if name in dark):
        if wanted or not lit:
            raise InputError(f'the valley "{name}" stays dark in this run, so no lifetime can be fitted to it')
        warn(f'"{name}" is left out, since it stays dark in this run; any transfer to it shortens the lifetime')
    for name, curve in lit.items():
        if curve.values.max() <= 0:
            raise InputError(f'no intensity of "{name}" is above zero')
        if not 1e-100 < np.abs(curve.values).max() < 1e100:
            raise InputError(f'the intensities of "{name}" are too far from 1 to compute with; choose another unit')
    return lit, notes


def _named(wanted: Sequence[str], available: list[str]) -> list[str]:
    asked = {name.lower() for name in wanted}
    if unknown := asked - {name.lower() for name in available}:
        hint = ". Valleys are added up only if all are there, with the same delays and not normalised apart"
        hint *= "sum" in unknown
        raise InputError(f'there is no curve "{min(unknown)}" to fit, but only {", ".join(available)}{hint}')
    if "sum" in asked and len(asked) > 1:
        raise InputError("the sum repeats the noise of the valleys, so fit either the sum or valleys")
    return [name for name in available if name.lower() in asked]
