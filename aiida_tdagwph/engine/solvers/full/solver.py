"""The whole equation of motion, at any field: by `integrator`, or by `clamped` without phonons and probe."""

from collections.abc import Callable
from functools import partial

from aiida_tdagwph.crystal.excitons.optical import vertical_excitons
from aiida_tdagwph.crystal.excitons.window import choose_window
from aiida_tdagwph.engine.cost import counts as cost
from aiida_tdagwph.engine.cost.counts import Memory, Work, Workload
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth, dressed_bandwidth, strong_bandwidth, weak_bandwidth
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control, Integrator
from aiida_tdagwph.engine.solvers.full import accuracy
from aiida_tdagwph.engine.solvers.full.clamped import ClampedIntegrator
from aiida_tdagwph.engine.solvers.full.collocation import COUNT
from aiida_tdagwph.engine.solvers.full.integrator import NonlinearIntegrator, series_order, strips
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales
from aiida_tdagwph.engine.solvers.splitting.cost import (
    ProblemSize,
    coupling_work,
    index_memory,
    kick_work,
    static_cost,
    step_memory,
)
from aiida_tdagwph.engine.solvers.splitting.solver import SplittingSolver
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory
from aiida_tdagwph.methods.approximations import CLAMPED_ERROR, SAMPLING
from aiida_tdagwph.units import HBAR

CORRECTED_TWICE = 0.15  # the |ρ_cv| from which one correction of a rotation is too few


class Full(SplittingSolver):
    """It propagates all of ρ."""

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        if _is_split(problem):
            super().solve(problem, numerics, backend, control)
        elif control.waiting:
            window, dynamics = choose_window(problem.system, numerics.window, moving=False), control.dynamics
            excitons = vertical_excitons(problem.system, window, backend)
            integrator = ClampedIntegrator(problem, numerics, excitons, dynamics, backend)
            control.progress("excitons", 1, 1)
            dynamics.time_step[0], dynamics.window[0] = accuracy.clamped_step(problem, numerics), numerics.window
            control.drive(0, [lambda: integrator], control.attempt(0))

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
        if not _is_split(problem):
            return _clamped_workload(problem, numerics, sizes)
        scales, moving = sizes.scales, problem.moving
        step, batch = self.step(problem, numerics, scales, 0), 1 if moving else scales.points
        electrons, holes, order = scales.electrons / batch, scales.holes / batch, series_order(double)
        size, products = electrons + holes, 8 * batch * electrons * holes * (electrons + holes)
        state, corrections = batch * (size**2 - electrons * holes), _iterations(scales)
        terms = 1.5 if accuracy.dilute_limit(problem, numerics, scales, step) else order + 2.5 * corrections
        memory, setup, static = static_cost(sizes.blocks, batch * electrons * holes)
        memory += step_memory(problem, sizes, step, double) + Memory(each=9 * state)
        setup += coupling_work(problem, scales) + Work(dense=250 * sizes.blocks.size**3)
        each = static * (1 + corrections) + Work(2 * products, 0, 5 * state, 20 + (not moving) * batch) * terms
        if moving:
            each += kick_work(problem, sizes, step, double)
            each += Work(dense=products + sum(4 * (3 + 1 / strips(size)) * size**3 for size in (electrons, holes)))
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


def _is_split(problem: Problem) -> bool:
    """Phonons need equal steps, and so do the orbitals of a probe."""
    return problem.moving or problem.probe is not None


def _clamped_workload(problem: Problem, numerics: Numerics, sizes: ProblemSize) -> Workload:
    """Error control sets the steps as the run goes, so the count of iterations is a fit to runs of WSe2 and MoS2."""
    scales, blocks, step = sizes.scales, sizes.blocks, accuracy.clamped_step(problem, numerics)
    pairs = scales.electrons * scales.holes / scales.points
    variables = pairs + (scales.electrons**2 + scales.holes**2) / scales.points
    length, pump, damping = cost.steps(problem, 1.0), problem.pump, problem.damping
    lit = min(pump.stop - pump.start, length)
    # After the pump the steps stay short while there is coherence, if blocking turns it noticeably over the run.
    turn = problem.interband_coupling(scales.coherence) * scales.coherence * length / HBAR
    busy = min(lit + 3 * damping.dephasing, length) if turn > 0.3 or CLAMPED_ERROR.name in numerics.refined else lit
    refined = 4.5 * scales.coherence**0.6 * busy + 2 * lit * (damping.pure_dephasing_rate > 0)
    iterations = length / step + refined * (4 if CLAMPED_ERROR.name in numerics.refined else 1)
    iteration = Work(thin=24 * COUNT * blocks.elements, elements=35 * COUNT * variables, calls=80)
    output = Work(dense=8 * blocks.elements, elements=25 * pairs)
    # The weights of all levels; those of the excitons reach each output too.
    weights = 8 * COUNT**2 * (variables + 2 * pairs) + 60 * pairs * step / problem.interval
    memory = Memory(each=5 * blocks.elements + weights)
    setup = Work(dense=250 * blocks.elements * blocks.size)
    return Workload(memory, setup, iteration * iterations + output * problem.outputs, step, scales)


def _iterations(scales: EnergyScales) -> int:
    return 1 if scales.coherence < CORRECTED_TWICE else 2


def _bandwidth(problem: Problem, numerics: Numerics, scales: EnergyScales) -> Bandwidth | None:
    if problem.probe is None:
        return None
    if not numerics[SAMPLING]:
        return strong_bandwidth(problem, problem.probe.pulse)
    weak = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, narrow=True)
    return dressed_bandwidth(problem, weak, problem.interband_coupling(scales.coherence))
