"""Electrons in the valleys, and the headline numbers of their transfer."""

from functools import partial
from typing import Any

import numpy as np

from aiida_tdagwph.analysis.statistics import bootstrap, headline, jackknife
from aiida_tdagwph.crystal.arrays import Floats, Mask
from aiida_tdagwph.crystal.lattice.valleys import Valleys
from aiida_tdagwph.datasets import Quantity

FILLED = 0.1  # of their peak; until two valleys hold this much, their order is that of the pump's leading edge
EMPTY = 0.01  # of their peak, or of all electrons; two valleys that hold less have no order
FED = 0.2  # of what two valleys hold; if more comes from other states after the pump, they are no closed pair
BALANCE = 0.25, 2.0  # the least and the most that one valley gains in a transfer, over what the other loses
LEAST_LEAD = 0.01  # of their peak; a valley that is never further ahead has not led


def populations(electrons: Floats, discs: dict[str, Mask]) -> dict[str, Quantity]:
    """Electrons per cell, in all and in each valley, from occupations (trajectory, time, k, band)."""
    regions = {"total": np.ones(electrons.shape[2], dtype=bool)} | discs
    return {f"populations/{name}": _per_cell(electrons, region) for name, region in regions.items()}


def k_populations(electrons: Floats, holes: Floats, valleys: Valleys) -> dict[str, Quantity]:
    """Electrons and holes per cell around K and around −K, which a circular pump tells apart."""
    return {
        f"populations/{carriers}_{side}_K": _per_cell(occupations, disc)
        for carriers, occupations in (("electrons", electrons), ("holes", holes))
        for side, disc in zip(("plus", "minus"), valleys.k_discs, strict=True)
    }


def _per_cell(occupations: Floats, region: Mask) -> Quantity:
    return Quantity(occupations[:, :, region].sum(axis=(2, 3)) / len(region), ("trajectory", "time"), "1/cell")


def filled(both: Floats) -> Mask:
    """The times at which two valleys together hold enough to be compared."""
    return np.maximum.accumulate(both >= FILLED * both.max()) & (both > EMPTY * both.max())


def crossing_time(times: Floats, source: Floats, target: Floats) -> float:
    """When the target first overtakes the source after the source's peak lead, or NaN if it never does.

    Only the times count at which the valleys are `filled`.
    """
    counted, lead = filled(source + target), source - target
    top = int(np.where(counted, lead, -np.inf).argmax())
    behind = top + np.flatnonzero(lead[top:] < 0)
    if not counted[top] or lead[top] <= LEAST_LEAD * (source + target).max() or len(behind) == 0:
        return np.nan
    last = behind[0] - 1
    if not counted[last]:
        return np.nan
    return float(times[last] + (times[last + 1] - times[last]) * lead[last] / (lead[last] - lead[last + 1]))


def crossing_verdict(times: Floats, total: Floats, source: Floats, target: Floats) -> str:
    """How the order of two valleys' mean populations goes. Only "crosses" and "crosses back" have a crossing time."""
    both = source + target
    if both.max() <= EMPTY * total.max():
        return "empty"
    lead, margin = (source - target)[filled(both)], LEAST_LEAD * both.max()
    if np.isfinite(crossing_time(times, source, target)):
        return "crosses back" if lead[-1] > 0 else "crosses"
    if lead.max() <= margin:
        return "level" if lead.min() >= -margin else "from the start"
    if lead[: lead.argmax()].min(initial=0) < -margin:
        return "backwards"
    return "after the decay" if target[-1] > source[-1] else "none"


def exchanges_elsewhere(times: Floats, pump_end: float, total: Floats, source: Floats, target: Floats) -> bool:
    """Whether what changes the ratio of two valleys is not a transfer between them.

    It goes by their shares of all electrons, which a lifetime leaves alone. In a transfer one valley gains about what
    the other loses, and both together gain little after the pump.
    """
    alive = np.maximum.accumulate(filled(source + target)) & (total > 1e-12 * total.max())
    if not alive.any():
        return False
    shares = np.array([source[alive], target[alive]]) / total[alive]
    both, after = shares.sum(axis=0), times[alive] >= pump_end
    if after.any() and both[after].max() - both[after][0] > FED * both[after].max():
        return True
    changes = shares - shares[:, :1]
    relative = shares[0] / both.clip(1e-300)
    giver, taker = changes if relative[len(relative) // 2 :].mean() <= relative[0] else changes[::-1]
    return not -giver.min() * BALANCE[0] < taker.max() < -giver.min() * BALANCE[1]


def transfer_summary(times: Floats, total: Floats, valleys: dict[str, Floats]) -> dict[str, Any]:
    """Headline numbers from populations (trajectory, time). The transfer is from the first valley to the second."""
    summary: dict[str, Any] = {}
    if len(valleys) > 1:
        pair = list(valleys.values())[:2]
        verdict = crossing_verdict(times, *(samples.mean(axis=0) for samples in (total, *pair)))
        crossing = (lambda *_: np.nan) if verdict == "empty" else partial(crossing_time, times)
        summary |= headline("crossing_time_fs", bootstrap(crossing, *pair)) | {"crossing": verdict}
    alive = bool((total[:, -1] > 1e-20 * total.max()).all())
    for name, population in valleys.items():
        shares = population[:, -1] / total[:, -1] if alive else np.full(1, np.nan)
        summary |= headline(f"final_{name.lower()}_share", jackknife(float, shares))
    return summary
