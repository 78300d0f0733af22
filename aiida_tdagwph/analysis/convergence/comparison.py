"""What finer settings changed in a run's headline numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aiida_tdagwph.analysis.convergence.numbers import HeadlineNumber, headline_numbers
from aiida_tdagwph.analysis.report import with_error

SIGNIFICANT = 2.0  # standard errors; a smaller change may be the trajectories' scatter


@dataclass(frozen=True)
class ConvergenceTable:
    """One row for each number and one column for each run. A star marks a change beyond the number's tolerance."""

    header: list[str]
    rows: list[list[str]]
    changed: dict[str, list[str]]  # for each finer run, the titles of its starred numbers
    notes: list[str]  # the verdict, in sentences


def compare_runs(summary: Mapping[str, Any], finer: Mapping[str, Mapping[str, Any]]) -> ConvergenceTable:
    """From a run's summary, and those of its `finer` repeats by their labels."""
    rows, changed = [], {label: list[str]() for label in finer}
    for key, number in headline_numbers(summary).items():
        if all(run.get(key) is None for run in (summary, *finer.values())):
            continue
        rows.append([number.title, _cell(summary, key, number)])
        for label, other in finer.items():
            moved = _has_changed(summary, other, key, number)
            changed[label] += [number.name] * moved
            rows[-1].append(_cell(other, key, number) + _difference(summary, other, key, number) + " *" * moved)
    notes = [
        f"With {label}, these change (*): {', '.join(titles)}." if titles else f"With {label}, nothing changes much."
        for label, titles in changed.items()
    ]
    sampled = summary["trajectories"] == 1 and "highest_phonon_ev" in summary and "step_change" not in summary
    if sampled and any(other["grid"] != summary["grid"] for other in finer.values()):
        notes.append("Another grid has other random phonons, and one trajectory cannot tell their effect from its own.")
    return ConvergenceTable(["", "as run", *finer], rows, changed, notes)


def _cell(summary: Mapping[str, Any], key: str, number: HeadlineNumber) -> str:
    return "none" if summary.get(key) is None else with_error(dict(summary), key, number.decimals, number.scale)


def _difference(ours: Mapping[str, Any], theirs: Mapping[str, Any], key: str, number: HeadlineNumber) -> str:
    if ours.get(key) is None or theirs.get(key) is None:
        return ""
    return f" ({number.scale * (theirs[key] - ours[key]):+z.{number.decimals}f})"


def _has_changed(ours: Mapping[str, Any], theirs: Mapping[str, Any], key: str, number: HeadlineNumber) -> bool:
    """Runs on one grid share their trajectories, so that their difference holds no scatter."""
    if ours.get(key) is None or theirs.get(key) is None:
        return ours.get(key) != theirs.get(key)
    sampled = ours["grid"] != theirs["grid"] and "companions" not in ours
    scatter = math.hypot(*(run.get(f"{key}_error") or 0.0 for run in (ours, theirs))) * sampled
    return abs(theirs[key] - ours[key]) > max(number.tolerance(ours[key]), SIGNIFICANT * scatter)
