"""Eq. (8) to leading order in the field, where it is linear in P = ρ_cv.

    iħ dP/dt = Hc P − P Hv + K P + E(t)·r − (iħ/2T1) P

`clamped` solves it without phonons, and `integrators` with them.
"""

from collections.abc import Callable
from functools import partial

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.excitons.eigenstates import KRYLOV
from aiida_tdagwph.engine.cost import counts as cost
from aiida_tdagwph.engine.cost.counts import Memory, StateCounts, Work, Workload
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.control import Control, Integrator
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales
from aiida_tdagwph.engine.solvers.splitting.corner import kick_products
from aiida_tdagwph.engine.solvers.splitting.cost import (
    ProblemSize,
    coupling_size,
    coupling_work,
    index_memory,
    kick_work,
    node_memory,
    static_cost,
    step_memory,
)
from aiida_tdagwph.engine.solvers.splitting.solver import SplittingSolver
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory
from aiida_tdagwph.engine.solvers.weak_pump.clamped import solve_clamped
from aiida_tdagwph.engine.solvers.weak_pump.integrators import ImpulseIntegrator, PumpBatch, PumpIntegrator
from aiida_tdagwph.methods.approximations import LUMPING, SAMPLING

THREADED_KICK = 6e7  # multiplications; in smaller steps the threads mostly wait for the interpreter


class WeakPump(SplittingSolver):
    """It propagates P alone."""

    shortcuts = True

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        if problem.moving:
            super().solve(problem, numerics, backend, control)
        elif control.waiting:
            solve_clamped(problem, numerics, backend, control.dynamics, control.progress)
            control.drive(0, [])

    def peak_occupation(self, problem: Problem, numerics: Numerics, device: Device = HOST) -> float:
        return accuracy.peak_occupation(problem, device=device)

    def step(self, problem: Problem, numerics: Numerics, scales: EnergyScales, refinements: int) -> float:
        """fs: the longest step that is accurate, resolves the spectra, and divides the interval between outputs."""
        longest = accuracy.linear_step(problem, numerics, scales, commutator=True)
        if problem.absorption is not None:
            longest = min(
                longest, problem.absorption.longest_step(problem.lowest_exciton - 3 * scales.potential, scales.top)
            )
        if problem.probe is None:
            return problem.interval / step_count(problem.interval, longest)
        bandwidth = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, numerics[SAMPLING])
        return bandwidth.step(problem.interval, longest)

    def shares_steps(self, counts: StateCounts) -> bool:
        return kick_products(counts.electrons, counts.holes) > THREADED_KICK

    def integrators(self, trajectory: Trajectory) -> list[Callable[[], Integrator]]:
        absorption = trajectory.problem.absorption
        return [partial(PumpIntegrator, trajectory)] + (
            [] if absorption is None else [partial(ImpulseIntegrator, trajectory, absorption)]
        )

    def batch(self, trajectories: list[Trajectory]) -> PumpBatch:
        return PumpBatch(trajectories)

    def workload(self, problem: Problem, numerics: Numerics, sizes: ProblemSize, double: bool) -> Workload:
        scales, blocks, moving = sizes.scales, sizes.blocks, problem.moving
        step, electrons, holes = self.step(problem, numerics, scales, 0), scales.electrons, scales.holes
        shared = None  # the memory that a batch needs only once
        if moving:
            memory, setup, each = static_cost(blocks, electrons * holes)
            if problem.temperature is not None and problem.absorption is None:
                shared = memory.per_rank(1) + coupling_size(problem, scales)
            memory += step_memory(problem, sizes, step, double)
            setup += coupling_work(problem, scales)
            commutator = accuracy.needs_commutator(problem, numerics, scales, step)
            each += kick_work(problem, sizes, step, double, commutator)
            products = 6.5 * kick_products(electrons, holes, sizes.low or (1.0, 1.0))
            each += Work(products, 0.0, electrons * (electrons / 2 + 6 * holes), 30 if sizes.low is None else 90)
            impulse = 0 if problem.absorption is None else len(problem.absorption.times(step))
            run = each * (cost.steps(problem, step) + impulse) + Work(elements=8 * electrons * holes) * problem.outputs
        else:
            memory, setup = Memory(each=5 * blocks.elements), Work(dense=250 * blocks.elements * blocks.size)
            share = KRYLOV / max(blocks.size, KRYLOV) if numerics.spectra_only and numerics[LUMPING] else 1.0
            if share < 1:  # if the pump reaches only the low excitons
                setup = Work(elements=(25 + KRYLOV / 4) * blocks.elements)
            run = Work(dense=8 * share * blocks.elements, calls=20) * (
                problem.outputs + bool(problem.probe) * cost.steps(problem, step)
            )
        if problem.probe is not None:
            bandwidth = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, numerics[SAMPLING])
            columns = holes if moving else problem.system.valence.shape[1]
            history, sums, rows = cost.probe_cost(problem, scales, columns, bandwidth, step)
            memory += history + Memory(each=3 * columns**2)
            run += sums + Work(dense=8 * columns**2 * (rows + columns * cost.steps(problem, step)))
        batched = None if shared is None else memory.per_rank(1) - shared
        indices, threaded = index_memory(problem, scales), moving and self.shares_steps(scales)
        ahead = threaded * node_memory(scales)
        return Workload(memory, setup, run, step, scales, indices, batched=batched, threaded=threaded, ahead=ahead)
