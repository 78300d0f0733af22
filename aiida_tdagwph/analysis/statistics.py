"""Means over trajectories, and the standard errors of anything computed from them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.datasets import DERIVED, Quantity

GROUPS = 32  # a larger ensemble is left out in this many groups, so that its fits cost no more
RESAMPLES = 400


def jackknife(function: Callable[..., ArrayLike], *samples: Floats) -> tuple[Floats, Floats]:
    """A function of the means of `samples` (trajectory, ...), and its standard error.

    The error is from the function's scatter as each trajectory is left out in turn. It is NaN for a single
    trajectory, and where leaving one out makes the function NaN.
    """
    value = np.asarray(function(*(sample.mean(axis=0) for sample in samples)), dtype=float)
    count = len(samples[0])
    if count == 1:
        return value, np.full(value.shape, np.nan)
    group = np.arange(count) % GROUPS
    rests = [function(*(sample[group != left].mean(axis=0) for sample in samples)) for left in np.unique(group)]
    scatter = np.sqrt(len(rests) - 1) * np.std(np.array(rests, dtype=float), axis=0)
    return value, np.where(np.isnan(value), np.nan, scatter)


def bootstrap(function: Callable[..., ArrayLike], *samples: Floats) -> tuple[Floats, Floats]:
    """Likewise, from the scatter over ensembles drawn from these trajectories with replacement.

    The place of a maximum jumps between the humps of a noisy curve, which the jackknife misjudges and this does
    not. The error is NaN if the function is NaN in more than a tenth of the draws.
    """
    value = np.asarray(function(*(sample.mean(axis=0) for sample in samples)), dtype=float)
    count = len(samples[0])
    if count == 1:
        return value, np.full(value.shape, np.nan)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
    draws = np.ma.masked_invalid([function(*(np.tensordot(w, sample, 1) for sample in samples)) for w in weights])
    scatter = np.ma.filled(draws.std(axis=0) * np.sqrt(count / (count - 1)), np.nan)
    return value, np.where(np.isnan(value) | (draws.count(axis=0) < 0.9 * RESAMPLES), np.nan, scatter)


def headline(keys: str | list[str], estimate: tuple[Floats, Floats]) -> dict[str, float | None]:
    """One or more values and their errors as summary entries. None stands for NaN."""
    entries: dict[str, float] = {}
    for key, value, error in zip(np.atleast_1d(keys), *np.reshape(estimate, (2, -1)), strict=True):
        entries |= {str(key): value, f"{key}_error": error}
    return {key: float(value) if np.isfinite(value) else None for key, value in entries.items()}


def derived(
    units: dict[str, str], axis: str, function: Callable[..., ArrayLike], *samples: Floats
) -> dict[str, Quantity]:
    """The function's curves as datasets with these names and units. An ensemble's each have an `_error`."""
    quantities = {}
    for (name, unit), values, errors in zip(units.items(), *jackknife(function, *samples), strict=True):
        quantities[f"{DERIVED}{name}"] = Quantity(values, (axis,), unit)
        if len(samples[0]) > 1:
            quantities[f"{DERIVED}{name}_error"] = Quantity(errors, (axis,), unit)
    return quantities
