"""The equation of motion to leading order in the field, where it is linear in P = ρ_cv.

    iħ dP/dt = Hc P − P Hv + K P + E(t)·r − (iħ/2T1) P

`clamped` solves it without phonons, and `linear_motion` with them.
"""

from collections.abc import Callable
from functools import partial

from aiida_tdagwph.engine.cost import counts as cost
from aiida_tdagwph.engine.cost.counts import Cost, Memory, Work
from aiida_tdagwph.engine.cost.survey import Survey
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control, Motion
from aiida_tdagwph.engine.solvers import checks
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.accuracy import Outline
from aiida_tdagwph.engine.solvers.splitting.phonon_step import node_spacing
from aiida_tdagwph.engine.solvers.splitting.stage import Stage, propagate
from aiida_tdagwph.engine.solvers.weak_pump.clamped import solve_clamped
from aiida_tdagwph.engine.solvers.weak_pump.linear_motion import Impulse, Pumped


class WeakPump:
    """A `Solver`."""

    dense = False

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        if problem.amplitudes is not None:
            propagate(self, problem, numerics, backend, control)
        elif control.waiting:
            solve_clamped(problem, numerics, backend, control.dynamics, control.progress)
            control.drive(0, [])

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        checks.check_conservation(problem, dynamics)
        checks.check_linearity(dynamics)

    def step(self, problem: Problem, numerics: Numerics, own: Outline, refinements: int) -> float:
        """fs: the longest step that is accurate, resolves the spectra, and divides the interval between outputs."""
        longest = accuracy.linear_step(problem, numerics, own)
        if problem.absorption is not None:
            longest = min(longest, problem.absorption.longest_step(problem.lowest_exciton - 3 * own.disorder, own.top))
        if problem.probe is None:
            return problem.interval / step_count(problem.interval, longest)
        bandwidth = weak_bandwidth(problem, problem.probe.pulse, own.width, own.disorder, numerics.tight)
        return bandwidth.step(problem.interval, longest)

    def motions(self, stage: Stage) -> list[Callable[[], Motion]]:
        absorption = stage.problem.absorption
        return [partial(Pumped, stage)] + ([] if absorption is None else [partial(Impulse, stage, absorption)])

    def cost(self, problem: Problem, numerics: Numerics, survey: Survey, double: bool) -> Cost:
        own, blocks, moving = survey.outline, survey.blocks, problem.amplitudes is not None
        step, electrons, holes = self.step(problem, numerics, own, 0), own.electrons, own.holes
        if moving:
            memory, setup, each = cost.static_cost(blocks, electrons * holes)
            memory += cost.step_memory(problem, own, step, double)
            setup += Work(dense=8 * 1500 * cost.coupling_memory(problem, own))
            each += cost.kick_work(problem, own, node_spacing(problem, survey.squares, step, double), double)
            each += Work(dense=8 * electrons * holes * (electrons + holes), elements=holes**2, calls=10)
            impulse = 0 if problem.absorption is None else len(problem.absorption.times(step))
            run = each * (cost.steps(problem, step) + impulse) + Work(elements=8 * electrons * holes) * problem.outputs
        else:
            memory, setup = Memory(each=5 * blocks.elements), Work(dense=250 * blocks.elements * blocks.size)
            run = Work(dense=8 * blocks.elements, calls=20) * (
                problem.outputs + bool(problem.probe) * cost.steps(problem, step)
            )
        if problem.probe is not None:
            bandwidth = weak_bandwidth(problem, problem.probe.pulse, own.width, own.disorder, numerics.tight)
            columns = holes if moving else problem.system.valence.shape[1]
            history, sums, rows = cost.probe_cost(problem, own, columns, bandwidth, step)
            memory += history + Memory(each=3 * columns**2)
            run += sums + Work(dense=8 * columns**2 * (rows + columns * cost.steps(problem, step)))
        return Cost(memory, setup, run, step)
