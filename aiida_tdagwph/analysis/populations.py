"""Electrons in the valleys, and the headline numbers of their transfer."""

from functools import partial

import numpy as np

from aiida_tdagwph.analysis.statistics import bootstrap, headline, jackknife
from aiida_tdagwph.crystal.arrays import Floats, Mask
from aiida_tdagwph.crystal.lattice.valleys import Valleys
from aiida_tdagwph.formats.stored.result_file import Quantity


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


def crossing_time(times: Floats, source: Floats, target: Floats) -> float:
    """When the target first overtakes the source after the source's peak lead, or NaN if it never does."""
    lead = source - target
    behind = np.flatnonzero((lead < 0) & (np.arange(len(lead)) > lead.argmax()))
    if lead.max() <= 0 or len(behind) == 0:
        return np.nan
    last = behind[0] - 1
    return float(times[last] + (times[last + 1] - times[last]) * lead[last] / (lead[last] - lead[last + 1]))


def transfer_summary(times: Floats, total: Floats, valleys: dict[str, Floats]) -> dict[str, float | None]:
    """Headline numbers from populations (trajectory, time). The transfer is from the first valley to the second."""
    summary: dict[str, float | None] = {}
    if len(valleys) > 1:
        summary |= headline("crossing_time_fs", bootstrap(partial(crossing_time, times), *list(valleys.values())[:2]))
    alive = bool((total[:, -1] > 1e-20 * total.max()).all())
    for name, population in valleys.items():
        shares = population[:, -1] / total[:, -1] if alive else np.full(1, np.nan)
        summary |= headline(f"final_{name.lower()}_share", jackknife(float, shares))
    return summary
