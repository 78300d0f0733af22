"""Eq. (8) to leading order in the field, where it is linear in P = ρ_cv.

    iħ dP/dt = Hc P − P Hv + K P + E(t)·r − (iħ/2T1) P

`clamped` solves it without phonons, and `integrators` with them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.engine.control import Control, Integrator
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, probe_buffers
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales
from aiida_tdagwph.engine.solvers.splitting.corner import kick_products
from aiida_tdagwph.engine.solvers.splitting.cost import WindowSize, node_buffer, step_buffers, vertical_buffers
from aiida_tdagwph.engine.solvers.splitting.solver import SplittingSolver
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory
from aiida_tdagwph.engine.solvers.weak_pump.clamped import clamped_buffers, solve_clamped
from aiida_tdagwph.engine.solvers.weak_pump.integrators import ImpulseIntegrator, PumpBatch, PumpIntegrator
from aiida_tdagwph.methods.approximations import SAMPLING
from aiida_tdagwph.threads import thread_count

THREADED_KICK = 6e7  # multiplications; in smaller steps the threads mostly wait for the interpreter


class WeakPump(SplittingSolver):
    """It propagates P alone."""

    shortcuts = True
    quick_setup = True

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

    def buffers(self, problem: Problem, numerics: Numerics, sizes: WindowSize, double: bool) -> list[Buffer]:
        scales, size = sizes.scales, 16 if double else 8
        if not problem.moving:
            return vertical_buffers(sizes) + clamped_buffers(problem, scales)
        step = self.step(problem, numerics, scales, 0)
        buffers = step_buffers(problem, sizes, step, double)
        if self.shares_steps(scales) and thread_count() > 1:
            buffers.append(replace(node_buffer(scales, size), name="the next node, in another thread", host=True))
        if problem.probe is not None:
            bandwidth = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, numerics[SAMPLING])
            buffers += probe_buffers(problem, scales, scales.holes, step * bandwidth.stride(step), size)
            buffers.append(Buffer("Uv", (3, scales.holes, scales.holes), size))
        return buffers
