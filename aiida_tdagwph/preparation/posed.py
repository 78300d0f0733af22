"""A run as the engine takes it. Nothing reads the settings after this."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from aiida_tdagwph.analysis.assembly import Context
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.registry import ENGINES
from aiida_tdagwph.methods.solvers import SOLVERS, Capabilities
from aiida_tdagwph.preparation.coarse import coarse_problem
from aiida_tdagwph.preparation.problem import pose_problem, trajectory_count
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.schema import Settings


@dataclass(frozen=True, eq=False)
class PosedRun:
    """A Problem with its solver. A stand-in's problem has a coarser grid and fewer trajectories than the run."""

    problem: Problem
    context: Context
    method: str
    numerics: Numerics
    grid: Grid
    trajectories: int
    fixed_grid: bool  # by a System file
    team: int | None  # the ranks for each trajectory, if they were asked for
    clamped_reference: bool  # whether a probe is repeated without phonons

    @property
    def solver(self) -> Solver:
        return ENGINES[self.method]

    @property
    def capabilities(self) -> Capabilities:
        return SOLVERS[self.method]

    @property
    def double(self) -> bool:
        return self.capabilities.double(self.numerics.refined, self.problem.moving)

    def clamped(self) -> "PosedRun | None":
        """The run without phonons that stands beside a probe's, if one is due. It needs no window."""
        if not (self.clamped_reference and self.problem.probe and self.problem.moving):
            return None
        numerics = replace(self.numerics, window=math.inf, fixed_window=True, spectra_only=True)
        return replace(self, problem=self.problem.clamped(), numerics=numerics, trajectories=1, team=None)

    def with_window(self) -> "PosedRun":
        """With the solver's choice of a window, unless the run file fixes one."""
        if self.numerics.fixed_window:
            return self
        window = self.solver.window(self.problem, self.numerics, len(self.grid))
        return replace(self, numerics=replace(self.numerics, window=window))


def pose_run(settings: Settings, folder: Path, exact_excitons: bool = True, device: Device = HOST) -> PosedRun:
    """The run itself. Its paths start from `folder`."""
    check_units(settings)
    return _with_solver(settings, folder, *pose_problem(settings, folder, exact_excitons, device))


def pose_stand_in(settings: Settings, folder: Path) -> PosedRun | None:
    """What the cost of a run on a fine grid can be foreseen from, or None if the run itself is as quickly posed."""
    check_units(settings)
    coarse = coarse_problem(settings, folder)
    return coarse and _with_solver(settings, folder, *coarse)


def _with_solver(settings: Settings, folder: Path, problem: Problem, context: Context) -> PosedRun:
    solver, fixed_grid = settings.solver, settings.system is not None
    return PosedRun(
        problem=problem,
        context=context,
        method=solver.method,
        numerics=Numerics(
            refined=solver.refined,
            time_step=solver.time_step_fs,
            window=solver.window_ev or math.inf,
            fixed_window=solver.window_ev is not None,
            cutoff=solver.cutoff_ev,
            memory=solver.memory_fs,
        ),
        grid=problem.system.grid if fixed_grid else Grid(settings.grid.size),
        trajectories=trajectory_count(settings, folder),
        fixed_grid=fixed_grid,
        team=solver.ranks_per_trajectory,
        clamped_reference=settings.probe is not None and settings.probe.clamped_reference,
    ).with_window()
