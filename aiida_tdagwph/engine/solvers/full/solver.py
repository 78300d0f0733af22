"""The whole equation of motion, at any field: by `integrator`, or by `clamped` without phonons and probe."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aiida_tdagwph.crystal.excitons.optical import vertical_excitons
from aiida_tdagwph.crystal.excitons.window import choose_window
from aiida_tdagwph.engine.control import Control, Integrator
from aiida_tdagwph.engine.cost.counts import Buffer, probe_buffers
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth, dressed_bandwidth, strong_bandwidth, weak_bandwidth
from aiida_tdagwph.engine.problem import Numerics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.full import accuracy
from aiida_tdagwph.engine.solvers.full.clamped import ClampedIntegrator
from aiida_tdagwph.engine.solvers.full.collocation import COUNT
from aiida_tdagwph.engine.solvers.full.integrator import NonlinearIntegrator
from aiida_tdagwph.engine.solvers.splitting.accuracy import EnergyScales
from aiida_tdagwph.engine.solvers.splitting.cost import WindowSize, step_buffers, vertical_buffers
from aiida_tdagwph.engine.solvers.splitting.solver import SplittingSolver
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory
from aiida_tdagwph.methods.approximations import SAMPLING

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

    def buffers(self, problem: Problem, numerics: Numerics, sizes: WindowSize, double: bool) -> list[Buffer]:
        scales, size = sizes.scales, 16 if double else 8
        blocks = 1 if problem.moving else scales.points  # of ρ
        electrons, holes = scales.electrons / blocks, scales.holes / blocks
        states, density = electrons + holes, blocks * (electrons**2 + electrons * holes + holes**2)
        if not _is_split(problem):
            pairs, outputs = blocks * electrons * holes, accuracy.clamped_step(problem, numerics) / problem.interval
            weights = Buffer(
                "weights of 8 levels of steps", (8, COUNT, COUNT * (density + 2 * pairs) + outputs * pairs)
            )
            return [*vertical_buffers(sizes), replace(weights, stage="steps")]
        step = self.step(problem, numerics, scales, 0)
        buffers = [*step_buffers(problem, sizes, step, double), Buffer("ρ and its rotation", (9, density), size)]
        if (bandwidth := _bandwidth(problem, numerics, scales)) is not None:
            copies, columns = (20, states) if problem.damping.present else (6, holes)
            buffers += probe_buffers(problem, scales, columns, step * bandwidth.stride(step), size)
            buffers.append(Buffer("ψ and its rotation", (copies, blocks, states, columns), size))
        return buffers

    def patience(self, problem: Problem) -> float:
        return super().patience(problem) if _is_split(problem) else 8.0  # its steps adapt to all that went before


def _is_split(problem: Problem) -> bool:
    """Phonons need equal steps, and so do the orbitals of a probe."""
    return problem.moving or problem.probe is not None


def _iterations(scales: EnergyScales) -> int:
    return 1 if scales.coherence < CORRECTED_TWICE else 2


def _bandwidth(problem: Problem, numerics: Numerics, scales: EnergyScales) -> Bandwidth | None:
    if problem.probe is None:
        return None
    if not numerics[SAMPLING]:
        return strong_bandwidth(problem, problem.probe.pulse)
    weak = weak_bandwidth(problem, problem.probe.pulse, scales.width, scales.potential, narrow=True)
    return dressed_bandwidth(problem, weak, problem.interband_coupling(scales.coherence))
