"""The equation of motion to leading order in the field, where it is linear in P = ρ_cv.

    iħ dP/dt = Hc P − P Hv + K P + E(t)·r − (iħ/2T1) P

Strang's splitting alternates the static part (`exciton_step`) with kicks by the phonons (`phonon_step`).
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine import accuracy
from aiida_tdagwph.engine.backend import Backend
from aiida_tdagwph.engine.exciton_blocks import padded, stack_blocks
from aiida_tdagwph.engine.exciton_step import ExcitonStep
from aiida_tdagwph.engine.phonon_step import PhononKicks
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress
from aiida_tdagwph.engine.recorder import Recorder
from aiida_tdagwph.engine.window import Window, choose_window, rim_share
from aiida_tdagwph.errors import NumericalError, warn
from aiida_tdagwph.memory import require_memory

BATCH_MEMORY = 1.5e9  # bytes for the trajectories that are propagated together
NUMBER_DRIFT = 5e-3  # relative; a run whose number of electrons drifts more is refused
LINEAR_LIMIT = 0.02  # the occupation at which Pauli blocking starts to matter


class _TooNarrowError(Exception):
    """Carriers have reached the rim of a window that the solver chose."""


def memory(system: System, modes: int, numerics: Numerics) -> float:
    """The bytes for the narrowest window that may be chosen."""
    window = choose_window(system, accuracy.least_width(system, modes > 0, numerics), modes > 0)
    return sum(_memory(window, modes, 16 if numerics.double(modes > 0) else 8))


def _memory(window: Window, modes: int, itemsize: int) -> tuple[float, float]:
    """The bytes that all trajectories share, and those of each one."""
    pairs, squares = math.prod(window.shape), sum(n**2 for n in window.shape) if modes else 0
    propagators = sum(padded(block) ** 2 for block in window.blocks)
    return itemsize * (propagators + (modes + 3) * squares) + 60 * pairs, itemsize * (50 * squares + 6 * pairs)


def solve(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
    """Propagate, and start again with a wider window if the carriers heat up to its rim."""
    width = accuracy.window_width(problem, numerics)
    while True:
        try:
            dynamics = _solve_in_window(problem, numerics, width, backend, progress)
            break
        except _TooNarrowError:
            width *= accuracy.WIDENING
    if dynamics.numerics["rim_share"] > accuracy.RIM_LIMIT:
        warn(
            f"{dynamics.numerics['rim_share']:.1%} of the carriers reach the rim of the {width:g} eV window, so the "
            "result is not converged; raise [solver] window_ev or leave it out"
        )
    occupation = max(dynamics.electrons.max(), dynamics.holes.max())
    if occupation > LINEAR_LIMIT:
        warn(
            f"an occupation reaches {occupation:.2g}, and the weak-pump solver's relative error is about as large; "
            'lower [pump] field_v_per_angstrom or use method = "reference"'
        )
    return dynamics


def _solve_in_window(
    problem: Problem, numerics: Numerics, width: float, backend: Backend, progress: Progress
) -> Dynamics:
    system, amplitudes = problem.system, problem.amplitudes
    window = choose_window(system, width, amplitudes is not None)
    shared, each = _memory(window, 0 if amplitudes is None else amplitudes.shape[-1], backend.itemsize)
    batch = int(np.clip(BATCH_MEMORY // each, 1, problem.trajectories))
    require_memory(shared + batch * each, f"a window of {width:.2f} eV", "; use a coarser grid or fewer bands")

    kicks = PhononKicks(problem, window, backend)
    slots = stack_blocks(system, window, backend, progress)
    longest = accuracy.time_step(problem, window, kicks.disorder, max(slot.top for slot in slots), numerics)
    per_output = math.ceil(problem.interval / longest - 1e-9)
    step, steps = problem.interval / per_output, per_output * (problem.outputs - 1)
    excitons = ExcitonStep(problem, window, slots, step, backend, progress)
    recorder = Recorder(problem, window, backend)
    dynamics, rim = recorder.dynamics, 0.0
    numbers = range(min(excitons.pumped.start, steps), steps)

    for first in range(0, problem.trajectories, batch):
        chosen = slice(first, min(first + batch, problem.trajectories))
        count = chosen.stop - first
        pairs = backend.zeros(count, *window.shape)
        times = problem.start + step * (np.array(numbers) + 1)
        for done, (number, kick) in enumerate(zip(numbers, kicks.at(times, step, chosen), strict=True), start=1):
            before = excitons(pairs, number)
            pairs = kick(before)
            output, remainder = divmod(number + 1, per_output)
            if remainder == 0:
                recorder.record(chosen, output, before, pairs)
            if remainder == 0 and number >= excitons.pumped.stop:
                now = dynamics.electrons[chosen, output], dynamics.holes[chosen, output]
                rim = max(rim, rim_share(system, width, *now))
                if rim > accuracy.RIM_LIMIT and numerics.window is None:
                    raise _TooNarrowError
            progress("dynamics", first * len(numbers) + done * count, problem.trajectories * len(numbers))

    dynamics.numerics.update(time_step_fs=step, rim_share=rim, number_drift=_number_drift(problem, dynamics.electrons))
    if np.isfinite(width):
        dynamics.numerics["window_ev"] = width
    return dynamics


def _number_drift(problem: Problem, electrons: Floats) -> float:
    """How far the number of electrons after the pulse strays from pure decay. Too far is an error."""
    numbers, times = electrons.sum(axis=(2, 3)), problem.times
    after = (times >= problem.pump.duration / 2) & (times < problem.pump.duration / 2 + 30 * problem.lifetime)
    undamped = numbers[:, after] * np.exp(times[after] / problem.lifetime - times[after][:1] / problem.lifetime)
    drift = float(np.max(np.abs(undamped - undamped[:, :1]) / (undamped[:, :1] + 1e-300), initial=0.0))
    if not (np.isfinite(numbers).all() and drift < NUMBER_DRIFT):
        raise NumericalError(
            f'the number of electrons drifts by {drift:.1%} after the pulse; use [solver] accuracy = "tight"'
        )
    return drift
