"""The equation of motion to leading order in the field, where it is linear in P = ρ_cv.

    iħ dP/dt = Hc P − P Hv + K P + E(t)·r − (iħ/2T1) P

`clamped` solves it without phonons and `split_step` with them. This module gives each trajectory its window
and its step, by rules that look at no other trajectory.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.system import System, Vibrations
from aiida_tdagwph.engine import accuracy
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.clamped import solve_clamped
from aiida_tdagwph.engine.exciton_blocks import padded, stack_blocks
from aiida_tdagwph.engine.exciton_step import ExcitonStep
from aiida_tdagwph.engine.phonon_step import PhononKicks
from aiida_tdagwph.engine.photoemission import history_size
from aiida_tdagwph.engine.probe import Probe
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress, step_count
from aiida_tdagwph.engine.split_step import SplitStep, window_orbitals
from aiida_tdagwph.engine.weak_checks import check_weak_pump
from aiida_tdagwph.engine.window import Window, choose_window
from aiida_tdagwph.memory import require_memory

BATCH_MEMORY = 2e9  # bytes for the trajectories that are propagated together
TICKS = 1000  # of the progress bar in one trajectory


def memory(system: System, modes: int, numerics: Numerics) -> float:
    """The bytes for the narrowest window that may be chosen."""
    window = choose_window(system, accuracy.least_width(system, modes > 0, numerics), modes > 0)
    return sum(_memory(window, modes, 16 if numerics.double(modes > 0) else 8))


def probe_memory(problem: Problem, probe: Probe, moving: bool, numerics: Numerics) -> float:
    """The bytes of ψ's recent past. For clamped nuclei they are few, and `clamped` checks them itself."""
    if not moving:
        return 0.0
    window = choose_window(problem.system, accuracy.least_width(problem.system, True, numerics), moving=False)
    return (16 if numerics.tight else 8) * _history(problem, window, 0.0, numerics.tight, None)


def _memory(window: Window, modes: int, itemsize: int) -> tuple[float, float]:
    """The bytes that all trajectories share, and those of each one."""
    pairs, squares = math.prod(window.shape), sum(n**2 for n in window.shape) if modes else 0
    propagators = sum(padded(block) ** 2 for block in window.blocks)
    return itemsize * (propagators + (modes + 3) * squares) + 60 * pairs, itemsize * (50 * squares + 6 * pairs)


def _history(problem: Problem, window: Window, disorder: float, tight: bool, step: float | None) -> float:
    """The complex numbers that one trajectory's probe holds."""
    if problem.probe is None:
        return 0.0
    orbitals = window_orbitals(problem, problem.probe, window, disorder, tight)
    interval = orbitals.bandwidth.limit if step is None else step * orbitals.bandwidth.stride(step)
    return history_size(problem.probe, orbitals, interval)


def solve(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
    """Propagate. A trajectory whose carriers heat up to the window's rim starts again with a wider one."""
    vibrations = problem.system.vibrations
    if problem.amplitudes is None or vibrations is None:
        dynamics = solve_clamped(problem, numerics, backend, progress)
    else:
        dynamics, width = Dynamics.zeros(problem), accuracy.window_width(problem, numerics)
        waiting = dict(enumerate(problem.amplitudes))
        while waiting:
            window = choose_window(problem.system, width, moving=True)
            for split, trajectories in _groups(
                problem, vibrations, waiting, window, dynamics, numerics, backend, progress
            ):
                for n in _run(split, trajectories, numerics, problem.trajectories - len(waiting), progress):
                    del waiting[n]
                del split  # before the next group's propagators are built
            width *= accuracy.WIDENING
    check_weak_pump(problem, dynamics)
    return dynamics


def _groups(
    problem: Problem,
    vibrations: Vibrations,
    amplitudes: dict[int, Complexes],
    window: Window,
    dynamics: Dynamics,
    numerics: Numerics,
    backend: Backend,
    progress: Progress,
) -> Iterator[tuple[SplitStep, list[int]]]:
    """The trajectories by their step, each group with its propagators. Thermal ones form a single group."""
    shared, each = _memory(window, vibrations.energies.shape[1], backend.itemsize)
    require_memory(shared + each, f"a window of {window.width:.2f} eV", "; use a coarser grid or fewer bands")
    kicks = PhononKicks(problem.system, vibrations, dict(amplitudes), window, backend)
    slots = stack_blocks(problem.system, window, backend, progress)
    top = max(slot.top for slot in slots)
    steps = {n: _step(problem, window, disorder, top, numerics) for n, disorder in kicks.disorder.items()}
    for step in sorted(set(steps.values())):
        slots = slots or stack_blocks(problem.system, window, backend, progress)
        excitons = ExcitonStep(problem, window, slots, step, backend, progress)
        members = [n for n in steps if steps[n] == step]
        yield SplitStep(problem, window, excitons, kicks, dynamics, numerics.tight, backend), members
        del excitons
        slots = []  # their Hamiltonians have been overwritten


def _step(problem: Problem, window: Window, disorder: float, top: float, numerics: Numerics) -> float:
    """fs: the longest step that is accurate, resolves the spectra, and divides the interval between outputs."""
    longest = accuracy.time_step(problem, window, disorder, top, numerics)
    if problem.absorption is not None:
        highest = max(top, problem.system.pair_energies(window.electrons[:, None], window.holes).max())
        longest = min(longest, problem.absorption.longest_step(problem.lowest_exciton - 3 * disorder, highest))
    if problem.probe is None:
        return problem.interval / step_count(problem.interval, longest)
    bandwidth = weak_bandwidth(problem, problem.probe.pulse, window.width, disorder, numerics.tight)
    return bandwidth.step(problem.interval, longest)


def _run(split: SplitStep, trajectories: list[int], numerics: Numerics, done: int, progress: Progress) -> list[int]:
    """Propagate in batches, after `done` others. Return the trajectories that stayed within the window."""
    problem, window, dynamics, step = split.problem, split.window, split.dynamics, split.excitons.step
    disorder = max(split.kicks.disorder[n] for n in trajectories)
    shared, each = _memory(window, split.kicks.modes, split.backend.itemsize)
    each += split.backend.itemsize * _history(problem, window, disorder, numerics.tight, step)
    size = int(np.clip(BATCH_MEMORY // each, 1, len(trajectories)))
    require_memory(shared + size * each, f"the probe in a window of {window.width:.2f} eV", "; ask for fewer kpoints")
    dynamics.time_step[trajectories], dynamics.window[trajectories] = step, window.width
    dynamics.rim_share[trajectories] = 0.0

    def report(count: int, fraction: float) -> None:
        progress("dynamics", round(TICKS * (done + len(finished) + count * fraction)), TICKS * problem.trajectories)

    finished: list[int] = []
    for start in range(0, len(trajectories), size):
        batch = trajectories[start : start + size]
        too_hot = split.pump(batch, np.inf if numerics.window else accuracy.RIM_LIMIT, partial(report, len(batch)))
        finished += [n for n in batch if n not in too_hot]
    if problem.absorption is not None and finished:
        problem.absorption.check_window(split.excitons.vertical.energies, split.excitons.vertical.dipoles)
        for count, n in enumerate(finished, start=1):
            dynamics.strength[n] = split.impulse(n, problem.absorption)
            progress("impulse", count, len(finished))
    return finished
