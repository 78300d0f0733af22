"""The ways to solve the equation of motion."""

from typing import Protocol

from aiida_tdagwph.engine.cost.counts import Cost
from aiida_tdagwph.engine.cost.survey import Survey
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control
from aiida_tdagwph.engine.solvers.full.solver import Full
from aiida_tdagwph.engine.solvers.reference import Reference
from aiida_tdagwph.engine.solvers.weak_pump.solver import WeakPump


class Solver(Protocol):
    """One of them."""

    dense: bool  # whether it keeps every state, in double precision and on one rank

    def cost(self, problem: Problem, numerics: Numerics, survey: Survey, double: bool) -> Cost:
        """Of a trajectory on the grid that was surveyed."""

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        """Propagate the trajectories that are waiting in `control`, and fill its dynamics."""

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        """Refuse the whole result, or warn of it."""


SOLVERS: dict[str, Solver] = {"weak-pump": WeakPump(), "full": Full(), "reference": Reference()}


def is_linear(name: str) -> bool:
    """Whether the solver of this name works to leading order in the field."""
    return isinstance(SOLVERS.get(name), WeakPump)
