"""What every solver does."""

import math
from abc import ABC, abstractmethod

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.datasets import Quantity
from aiida_tdagwph.engine.control import Control
from aiida_tdagwph.engine.cost.counts import Workload
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend


class Solver(ABC):
    """A way to solve the equation of motion. It holds no state."""

    quick_setup = False  # whether there is time to rehearse moving nuclei on a finer grid than the stand-in's

    def window(self, problem: Problem, numerics: Numerics, points: int) -> float:
        """eV: its choice for a grid of so many points. It is asked once, and gets the answer back in `Numerics`."""
        return math.inf

    @abstractmethod
    def cost(self, problem: Problem, numerics: Numerics, points: int, double: bool) -> Workload:
        """Of a trajectory on a grid of so many `points`, which may be finer than the problem's."""

    @abstractmethod
    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        """Propagate the trajectories that are waiting in `control`, and fill its dynamics."""

    @abstractmethod
    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        """Refuse the whole result, or warn of it."""

    def patience(self, problem: Problem) -> float:
        """The seconds for which a rehearsal takes every step, before it jumps ahead."""
        return 0.3

    def peak_occupation(self, problem: Problem, numerics: Numerics, device: Device = HOST) -> float:
        """The largest occupation that it foresees. Only a solver that is linear in the field is asked."""
        return 0.0

    def datasets(self, problem: Problem, dynamics: Dynamics) -> dict[str, Quantity]:
        """What it adds to the Result, from `dynamics.extras`."""
        return {}
