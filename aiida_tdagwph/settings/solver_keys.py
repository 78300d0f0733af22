"""The keys and tables that only some solvers take, for what offers several solvers side by side."""

from collections.abc import Collection, Mapping
from typing import Any

from aiida_tdagwph.methods.solvers import SOLVERS
from aiida_tdagwph.settings.schema import SAMPLING_KEYS, SolverTable

# The capability that each of them needs.
_NEEDS = {f"phonons.{key}": "trajectories" for key in SAMPLING_KEYS} | {
    "solver.ranks_per_trajectory": "ranks",
    "absorption": "absorption",
    "luminescence": "quantum_phonons",
}


def foreign_keys(method: str) -> set[str]:
    """Those that this solver does not take, as "table.key" or "table"."""
    supports = SolverTable(method=method).capabilities
    overrides = {f"solver.{key}" for other in SOLVERS.values() for key in other.keys - supports.keys}
    return overrides | {key for key, need in _NEEDS.items() if not getattr(supports, need)}


def without_keys(tables: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """A copy of a run file's tables."""
    return {
        name: {key: value for key, value in table.items() if f"{name}.{key}" not in keys}
        if isinstance(table, dict)
        else table
        for name, table in tables.items()
        if name not in keys
    }
