"""Electrons in the valleys, and the headline numbers of their transfer."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.valleys import Valleys
from aiida_tdagwph.formats.result_file import Quantity


def populations(electrons: Floats, valleys: Valleys | None) -> dict[str, Quantity]:
    """Electrons per cell, in all and in each valley, from occupations (trajectory, time, k, band)."""
    per_point = electrons.sum(axis=-1) / electrons.shape[2]
    regions = {"total": np.ones(electrons.shape[2], dtype=bool)} | (valleys.discs if valleys else {})
    return {
        f"populations/{name}": Quantity(per_point[..., region].sum(axis=-1), ("trajectory", "time"), "1/cell")
        for name, region in regions.items()
    }


def standard_error(samples: Floats) -> Floats:
    """Of the mean over the first axis, which needs two samples or more."""
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def crossing_time(times: Floats, k_valley: Floats, q_valley: Floats) -> float | None:
    """When Q first overtakes K after K's peak lead, or None if it never does."""
    lead = k_valley - q_valley
    behind = np.flatnonzero((lead < 0) & (np.arange(len(lead)) > lead.argmax()))
    if lead.max() <= 0 or len(behind) == 0:
        return None
    last = behind[0] - 1
    return float(times[last] + (times[last + 1] - times[last]) * lead[last] / (lead[last] - lead[last + 1]))


def transfer_summary(times: Floats, total: Floats, k_valley: Floats, q_valley: Floats) -> dict[str, float | None]:
    """Headline numbers from populations (trajectory, time). Errors need more than one trajectory."""
    summary = {"crossing_time_fs": crossing_time(times, k_valley.mean(axis=0), q_valley.mean(axis=0))}
    alive = bool((total[:, -1] > 1e-20 * total.max()).all())
    for name, population in (("k", k_valley), ("q", q_valley)):
        shares = population[:, -1] / total[:, -1] if alive else np.empty(0)
        summary[f"final_{name}_share"] = float(shares.mean()) if len(shares) else None
        summary[f"final_{name}_share_error"] = float(standard_error(shares)) if len(shares) > 1 else None
    return summary
