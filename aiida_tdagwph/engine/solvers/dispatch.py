"""Sharing the trajectories out among teams of ranks, and bringing their results together on rank 0."""

from dataclasses import replace

import numpy as np

from aiida_tdagwph.engine.control import Control, Supervision
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.errors import StoppedError


class Dispatch:
    """Every rank of the `world` makes one. This is the `stretch` of the whole run's work, for the report."""

    def __init__(
        self, problem: Problem, supervision: Supervision, world: World, teams: list[int], stretch: tuple[float, float]
    ) -> None:
        self.problem, self._world, self._store, self.stretch = problem, world, supervision.checkpoints, stretch
        self._stored = world.collect(self._store.finished() if self._store else set())[0]
        number, self._team = world.teams(teams)
        waiting = [n for n in range(problem.trajectories) if n not in self._stored]
        assigned = waiting[number :: len(teams)] if number < len(teams) else []
        self.control = Control(problem, supervision, self._team, assigned)

    def solve(self, solver: Solver, numerics: Numerics, backend: Backend) -> Dynamics:
        """The whole dynamics on rank 0. If any team was stopped, all save what they have, and stop too."""
        control, world, reason = self.control, self._world, None
        try:
            if control.waiting:
                solver.solve(self.problem, numerics, replace(backend, team=self._team), control)
        except StoppedError as error:
            reason = str(error)
        leads = self._team.rank == 0
        reasons, done = zip(*world.collect((reason, leads * (len(control.finished) + control.fraction))), strict=True)
        if any(reasons):
            control.save_finished()
            world.collect(None)  # nobody ends the job while another writes
            share = np.interp(len(self._stored) + sum(done), [0, self.problem.trajectories], self.stretch)
            raise StoppedError(f"{next(filter(None, reasons))}, with {share:.3%} done")
        control.resumed = any(world.collect(control.resumed or bool(self._stored)))
        finished = [(n, control.dynamics.of(n)) for n in control.finished] if leads and world.rank > 0 else []
        for trajectory, arrays in world.send_to_root(finished):
            control.dynamics.set(trajectory, arrays)
            control.finished.append(trajectory)
        for trajectory in self._stored if self._store and world.rank == 0 else ():
            assert self._store is not None
            control.dynamics.set(trajectory, self._store.read_finished(trajectory))
        return control.dynamics
