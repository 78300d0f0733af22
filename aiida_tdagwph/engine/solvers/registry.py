"""The solvers by name. Asking what they support loads none of them; `base.load_solver` does that."""

from collections.abc import Callable
from importlib import import_module

from aiida_tdagwph.engine.solvers.capabilities import Capabilities

# The package of each. Its `__init__` has CAPABILITIES, and its module `solver` has SOLVER.
SOLVERS = {
    "weak-pump": "aiida_tdagwph.engine.solvers.weak_pump",
    "full": "aiida_tdagwph.engine.solvers.full",
    "kadanoff-baym": "aiida_tdagwph.engine.solvers.kadanoff_baym",
    "reference": "aiida_tdagwph.engine.solvers.reference",
}
DEFAULT = "weak-pump"  # the fastest
REFERENCE = "reference"  # which the others are tested against


def capabilities(name: str) -> Capabilities:
    """What the solver of this name supports."""
    return import_module(SOLVERS[name]).CAPABILITIES


def first_solver(suits: Callable[[Capabilities], bool]) -> str:
    """The name of the one to recommend for a need."""
    return next(name for name in SOLVERS if suits(capabilities(name)))


def is_linear(name: str) -> bool:
    """Whether the solver of this name works to leading order in the field. A stored result may name an unknown one."""
    return name in SOLVERS and not capabilities(name).strong_fields
