"""The whole equation of motion, at any field: `nonlinear_motion` with its rules for the step, and its cost."""

from collections.abc import Callable
from functools import partial

import numpy as np

from aiida_tdagwph.engine.cost import counts as cost
from aiida_tdagwph.engine.cost.counts import Cost, Memory, Work
from aiida_tdagwph.engine.cost.survey import Survey
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth, dressed_bandwidth, strong_bandwidth, weak_bandwidth
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control, Motion
from aiida_tdagwph.engine.solvers import checks
from aiida_tdagwph.engine.solvers.full.nonlinear_motion import Nonlinear, series_order
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.accuracy import Outline
from aiida_tdagwph.engine.solvers.splitting.phonon_step import node_spacing
from aiida_tdagwph.engine.solvers.splitting.stage import Stage, propagate

CORRECTED_TWICE = 0.15  # the |ρ_cv| from which one correction of a rotation is too few


class Full:
    """A `Solver`."""

    dense = False

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        propagate(self, problem, numerics, backend, control)

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        checks.check_conservation(problem, dynamics)

    def step(self, problem: Problem, numerics: Numerics, own: Outline, refinements: int) -> float:
        """fs: the longest step that is accurate, resolves the spectra, and divides the interval between outputs."""
        longest = min(accuracy.nonlinear_step(problem, numerics, own), problem.interval) / 2**refinements
        bandwidth = _bandwidth(problem, numerics, own)
        if bandwidth is None:
            return problem.interval / step_count(problem.interval, longest)
        return bandwidth.step(problem.interval, longest)

    def motions(self, stage: Stage) -> list[Callable[[], Motion]]:
        return [
            partial(
                Nonlinear, stage, _iterations(stage.outline), _bandwidth(stage.problem, stage.numerics, stage.outline)
            )
        ]

    def cost(self, problem: Problem, numerics: Numerics, survey: Survey, double: bool) -> Cost:
        own, moving = survey.outline, problem.amplitudes is not None
        step, batch = self.step(problem, numerics, own, 0), 1 if moving else own.points
        electrons, holes, order = own.electrons / batch, own.holes / batch, series_order(double)
        size, products = electrons + holes, 8 * batch * electrons * holes * (electrons + holes)
        state, terms = batch * (size**2 - electrons * holes), order + 2.5 * _iterations(own)
        memory, setup, static = cost.static_cost(survey.blocks, batch * electrons * holes)
        memory += cost.step_memory(problem, own, step, double) + Memory(each=9 * state)
        setup += Work(dense=8 * 1500 * cost.coupling_memory(problem, own) + 250 * survey.blocks.size**3)
        each = static * (1 + _iterations(own)) + Work(2 * products, 0, 5 * state, 20 + (not moving) * batch) * terms
        if moving:
            each += cost.kick_work(problem, own, node_spacing(problem, survey.squares, step, double), double)
            each += Work(dense=products + 16 * (electrons**3 + holes**3))
        run = Work()
        if (bandwidth := _bandwidth(problem, numerics, own)) is not None:
            damped = bool(np.isfinite(problem.dephasing))
            columns = size if damped else holes
            history, run, _ = cost.probe_cost(problem, own, columns, bandwidth, step)
            memory += history + Memory(each=batch * size * columns * (20 if damped else 6))
            each += Work(
                8 * batch * columns * (2 * order * electrons * holes + size**2 / 2),
                0,
                4 * order * batch * size * columns,
            )
            each += Work(dense=damped * 250 * batch * size**3 / bandwidth.stride(step))
        return Cost(memory, setup, run + each * cost.steps(problem, step), step)


def _iterations(own: Outline) -> int:
    return 1 if own.coherence < CORRECTED_TWICE else 2


def _bandwidth(problem: Problem, numerics: Numerics, own: Outline) -> Bandwidth | None:
    if problem.probe is None:
        return None
    if numerics.tight:
        return strong_bandwidth(problem, problem.probe.pulse)
    weak = weak_bandwidth(problem, problem.probe.pulse, own.width, own.disorder, tight=False)
    return dressed_bandwidth(problem, weak, accuracy.interband_coupling(problem, own.coherence))
