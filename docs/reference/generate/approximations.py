"""Each solver's record of approximations."""

import json
from typing import Any

from aiida_tdagwph.methods.approximations import Approximation
from aiida_tdagwph.methods.solvers import SOLVERS
from docs.reference.generate.markdown import Section, enumeration

COLUMNS = "name", "solvers", "what it drops", "its value", "default", "finer", "key and self-check"
INTRODUCTION = (
    "[Accuracy](../accuracy.md) explains how to refine these. "
    '`accuracy = "tight"` gives all of them their finer value, except for those marked †.'
)


def _value(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else json.dumps(value).strip('"')


def _controls(entry: Approximation[Any]) -> str:
    sentences = []
    if key := entry.key:
        change = f"raises the {key.title} by {key.addend:g} {key.unit}"
        change = change if key.addend else f"multiplies the {key.title} by {key.factor:g}"
        sentences.append(f"`{key.name}` overrides it, and `converge` {change}.")
    if check := entry.check:
        sentences.append(f"`{check.measure}`: {check.finding.format(f'at most {100 * check.budget:g}%')}.")
    return " ".join(sentences)


def _users(entry: object, field: str) -> str:
    return enumeration(f"`{name}`" for name, solver in SOLVERS.items() if entry in getattr(solver, field))


def _row(entry: Approximation[Any]) -> tuple[str, ...]:
    name, solvers = f"`{entry.name}`" + " †" * (not entry.tight), _users(entry, "approximations")
    return name, solvers, entry.drops, entry.meaning, _value(entry.default), _value(entry.finer), _controls(entry)


def sections() -> list[Section]:
    entries = dict.fromkeys(entry for solver in SOLVERS.values() for entry in solver.approximations)
    omissions = dict.fromkeys(text for solver in SOLVERS.values() for text in solver.omissions)
    return [
        Section("Approximations", INTRODUCTION, COLUMNS, [_row(entry) for entry in entries], level=1),
        Section(
            "What no setting restores",
            "All solvers also share the approximations of [the method itself](../theory.md).",
            ("solvers", "what they leave out"),
            [(_users(text, "omissions"), text) for text in omissions],
        ),
    ]
