"""Eq. (8) to leading order in the field and averaged over the phonons, which may then be quantum.

A weak pump makes one pair, whose two-time function obeys a linear equation. The phonons enter it only through their
correlation function (`self_energy`). `model` finds its coefficients, `dyson` and `two_time` solve it, and `convergence`
checks the solution.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import low_excitons
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons, with_higher_excitons
from aiida_tdagwph.datasets import Quantity
from aiida_tdagwph.engine.control import Control, Integrator
from aiida_tdagwph.engine.cost.counts import Workload, peak_bytes
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers import checks
from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.kadanoff_baym import convergence, cost
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import build_model
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import AbsorptionIntegrator, warn_of_ranges
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import Carriers
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.record import datasets, recording_tasks, wanted_of
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import Propagation, TwoTimeHistory
from aiida_tdagwph.engine.solvers.kadanoff_baym.resolution import choose_frame, choose_resolution, last_step
from aiida_tdagwph.engine.solvers.splitting.accuracy import peak_occupation
from aiida_tdagwph.engine.solvers.weak_pump.clamped import solve_clamped
from aiida_tdagwph.errors import NumericalError, warn
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.methods.approximations import DRIFT

VIRTUAL = 0.01  # of the peak number of pairs; what is left of fewer is within the error of the sampled field


class KadanoffBaym(Solver):
    """It works in a basis of excitons, and has no trajectories."""

    def cost(self, problem: Problem, numerics: Numerics, points: int, double: bool) -> Workload:
        return cost.workload(problem, numerics, points, 16 if double else 8)

    def peak_occupation(self, problem: Problem, numerics: Numerics, device: Device = HOST) -> float:
        return peak_occupation(problem, _optical_excitons(problem, numerics, device))

    def solve(self, problem: Problem, numerics: Numerics, backend: Backend, control: Control) -> None:
        if not control.waiting:
            return
        if not problem.moving:
            excitons = _optical_excitons(problem, numerics, backend)
            solve_clamped(problem, numerics, backend, control.dynamics, control.progress, excitons)
            control.drive(0, [])
            return
        dynamics, run = control.dynamics, propagation_of(problem, numerics, backend, control.progress)
        warn_of_ranges(problem, run.frame, run.cutoff)
        dynamics.time_step[0] = run.frame.step
        count = run.model.basis.weights[: run.model.basis.low_count].sum()
        numbers = {"cutoff": run.cutoff - problem.lowest_exciton, "memory": run.memory, "excitons": count}
        numbers |= {"shells": run.model.shells.count} if run.model.shells else {}
        dynamics.extras.update({name: np.array([number]) for name, number in numbers.items()})

        def conclude(undamped: Propagators, coherent: Coherent, history: TwoTimeHistory) -> None:
            control.carry_out(recording_tasks(run, dynamics, control.progress, undamped, coherent, history))
            dynamics.extras["distribution"] = convergence.distribution(run, coherent, history)[None]

        phases: list[Callable[[], Integrator]] = [
            partial(run.integrator, last_step(problem, run.handover), wanted_of(run), conclude),
            *([] if numerics.companion else convergence.repeats(run, dynamics)),
        ]
        if (absorption := problem.absorption) is not None:
            phases.append(partial(AbsorptionIntegrator, run, absorption, dynamics.strength[0]))
        with backend.threaded(beside_blas=True):
            control.drive(0, phases)

    def check(self, problem: Problem, dynamics: Dynamics) -> None:
        if problem.radiation is not None:
            _check_budget(problem, dynamics)
        elif problem.moving and (left := _real_share(problem, dynamics)) < VIRTUAL:
            dynamics.number_drift[0] = checks.number_drift(problem, dynamics.electrons[0])
            _warn_of_virtual_pairs(left)
        else:
            checks.check_conservation(problem, dynamics)
        if problem.moving:
            convergence.warn_of_changes(dynamics)

    def datasets(self, problem: Problem, dynamics: Dynamics) -> dict[str, Quantity]:
        return datasets(problem, dynamics) if problem.moving else {}


def _check_budget(problem: Problem, dynamics: Dynamics) -> None:
    """After the pump, the pairs that it has made are still there, or are light, or are lost. Clamped ones are exact."""
    if "budget" not in dynamics.extras or not (after := problem.times >= problem.pump.stop).any():
        return
    pairs, (made, *gone) = dynamics.electrons[0].mean(axis=1).sum(axis=1), dynamics.extras["budget"][0].T
    dynamics.number_drift[0] = drift = np.abs(pairs + sum(gone) - made)[after].max() / max(made.max(), 1e-300)
    if made[after][0] < VIRTUAL * pairs.max():
        _warn_of_virtual_pairs(abs(made[after][0]) / pairs.max())
    elif not drift < DRIFT.budget:
        raise NumericalError(DRIFT.complaint(drift))


def _warn_of_virtual_pairs(left: float) -> None:
    warn(
        f"the pump leaves only {left:.0e} of its virtual pairs behind, and this solver's "
        "occupations after it are rough; raise [pump] photon_energy_ev to make real excitons"
    )


def _real_share(problem: Problem, dynamics: Dynamics) -> float:
    """The pairs just after the pump over the most at any time, damping aside."""
    numbers, after = dynamics.electrons[0].sum(axis=(1, 2)), np.flatnonzero(problem.times >= problem.pump.stop)
    if not len(after) or not numbers.any():
        return 1.0
    decay = problem.damping.population_decay(problem.times[after[0]] - problem.pump.start)
    return float(numbers[after[0]] / (numbers.max() * decay + 1e-300))


def _optical_excitons(problem: Problem, numerics: Numerics, device: Device) -> VerticalExcitons:
    resolution = choose_resolution(problem, numerics)
    grid = InnerGrid.of(problem.system, resolution.inner_side, device)
    return with_higher_excitons(grid, low_excitons(grid, resolution.cutoff, 0)).diagonalised()


def propagation_of(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Propagation:
    """That of a companion is coarser."""
    run, coarser = prepare(problem, numerics, backend, progress), convergence.COMPANIONS.get(numerics.companion or "")
    return convergence.coarsened(run, coarser) if coarser else run


def prepare(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Propagation:
    """The excitons with their couplings, and the steps that suit them. Kept excitons follow the problem's bands."""
    resolution, points = choose_resolution(problem, numerics), len(problem.system.grid)

    def admit(low: int, doorways: int, operations: int) -> None:
        size = cost.BasisSize(*cost.grid_points(problem, resolution, points), operations, low, doorways)
        step = choose_frame(problem, numerics, problem.lowest_exciton, 0.0).step
        buffers, cause = cost.buffers(problem, resolution, size, step, backend.itemsize), cost.cause(problem, size)
        task = f"a basis of {low:,} excitons that symmetry does not relate"
        advice = f". {cause}" if cause else "; use a coarser grid, or lower [solver] cutoff_ev or memory_fs"
        gpu = backend.device_memory is not None
        require_memory(peak_bytes((b for b in buffers if not b.host), gpu=gpu), task, advice, backend.device_memory)
        require_memory(peak_bytes(b for b in buffers if b.host or not gpu), task, advice)

    kept = {} if numerics.kept is None else numerics.kept
    if "model" not in kept:
        kept["model"] = build_model(problem, resolution, backend, progress, admit, numerics.shared)
        kept["bands"], kept["cutoff"] = problem.system.conduction, resolution.cutoff
    shifts = problem.system.conduction - kept["bands"]
    model = kept["model"].moved(shifts) if shifts.any() else kept["model"]
    coefficients, lowest = model.coefficients, int(model.coefficients.energies.argmin())
    cutoff = kept["cutoff"] + float(model.basis.hamiltonian[0] - kept["model"].basis.hamiltonian[0])
    potential = math.sqrt(coefficients.variances[coefficients.elements.diagonal[lowest]].sum())
    frame = choose_frame(problem, numerics, float(coefficients.energies[lowest]), potential)
    return Propagation(
        problem,
        numerics,
        model,
        Carriers(model.basis),
        backend,
        cutoff,
        coefficients,
        frame,
        resolution.memory,
        resolution.handover,
    )
