"""The whole equation of motion, at any field: `integrator` with its rules for the step, and its cost."""

from collections.abc import Callable
from functools import partial

from aiida_tdagwph.engine.cost import counts as cost
from aiida_tdagwph.engine.cost.counts import Memory, Work, Workload
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth, dressed_bandwidth, strong_bandwidth, weak_bandwidth
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.control import Integrator
from aiida_tdagwph.engine.solvers.full import accuracy
from aiida_tdagwph.engine.solvers.full.integrator import NonlinearIntegrator, series_order
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales
from aiida_tdagwph.engine.solvers.splitting.cost import ProblemSize, index_memory, kick_work, static_cost, step_memory
from aiida_tdagwph.engine.solvers.splitting.phonon_step import node_spacing
from aiida_tdagwph.engine.solvers.splitting.trajectory import SplittingSolver, Trajectory

CORRECTED_TWICE = 0.15  # the |ρ_cv| from which one correction of a rotation is too few


class Full(SplittingSolver):
    """It propagates all of ρ."""

    def step(self, problem: Problem, numerics: Numerics, scales: EnergyScales, refinements: int) -> float:
        """fs: the longest step that is accurate, resolves the spectra, and divides the interval between outputs."""
        longest = min(accuracy.nonlinear_step(problem, numerics, scales), problem.interval) / 2**refinements
        bandwidth = _bandwidth(problem, numerics, scales)
        if bandwidth is None:
            return problem.interval / step_count(problem.interval, longest)
        return bandwidth.step(problem.interval, longest)

    def integrators(self, trajectory: Trajectory) -> list[Callable[[], Integrator]]:
        return [
            partial(
                NonlinearIntegrator,
                trajectory,
                _iterations(trajectory.scales),
                _bandwidth(trajectory.problem, trajectory.numerics, trajectory.scales),
            )
        ]

    def workload(self, problem: Problem, numerics: Numerics, sizes: ProblemSize, double: bool) -> Workload:
        scales, moving = sizes.scales, problem.moving
        step, batch = self.step(problem, numerics, scales, 0), 1 if moving else scales.points
        electrons, holes, order = scales.electrons / batch, scales.holes / batch, series_order(double)
        size, products = electrons + holes, 8 * batch * electrons * holes * (electrons + holes)
        state, terms = batch * (size**2 - electrons * holes), order + 2.5 * _iterations(scales)
        memory, setup, static = static_cost(sizes.blocks, batch * electrons * holes)
        memory += step_memory(problem, scales, step, double) + Memory(each=9 * state)
        setup += Work(dense=8 * 1500 * cost.coupling_memory(problem, scales) + 250 * sizes.blocks.size**3)
        each = static * (1 + _iterations(scales)) + Work(2 * products, 0, 5 * state, 20 + (not moving) * batch) * terms
        if moving:
            each += kick_work(problem, scales, node_spacing(problem, sizes.squares, step, double), double)
            each += Work(dense=products + 16 * (electrons**3 + holes**3))
        run = Work()
        if (bandwidth := _bandwidth(problem, numerics, scales)) is not None:
            damped = problem.damping.present
            columns = size if damped else holes
            history, run, _ = cost.probe_cost(problem, scales, columns, bandwidth, step)
            memory += history + Memory(each=batch * size * columns * (20 if damped else 6))
            each += Work(
                8 * batch * columns * (2 * order * electrons * holes + size**2 / 2),
                0,
                4 * order * batch * size * columns,
            )
            each += Work(dense=damped * 250 * batch * size**3 / bandwidth.stride(step))
        return Workload(
            memory, setup, run + each * cost.steps(problem, step), step, scales, index_memory(problem, scales)
        )


SOLVER = Full()


def _iterations(scales: EnergyScales) -> int:
    return 1 if scales.coherence < CORRECTED_TWICE else 2


def _bandwidth(problem: Problem, numerics: Numerics, scales: EnergyScales) -> Bandwidth | None:
    if problem.probe is None:
        return None
    if numerics.tight:
        return strong_bandwidth(problem, problem.probe.pulse)
    weak = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, tight=False)
    return dressed_bandwidth(problem, weak, problem.interband_coupling(scales.coherence))
