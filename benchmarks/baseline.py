"""The reference solver as a baseline: the longest step at which it is accurate, and what a step costs."""

import time
from pathlib import Path

import numpy as np
from measure import TOLERANCE, shares, wse2

from aiida_tdagwph.api import NumericalError, Result
from aiida_tdagwph.engine.control import Control, Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.posed import pose_run

STEPS = 4 / np.array([16, 20, 24, 28, 32, 36, 40, 48, 64])  # fs; each divides the interval between outputs


def first_miss(converged: Result, step: float, double: bool = True) -> float | None:
    """fs: when a valley's share first misses the converged one, if it ever does. The run ends there."""
    settings = parse_settings(wse2(converged.summary["grid"][0], method="reference", time_step_fs=step))
    run = pose_run(settings, Path())
    problem, context = run.problem, run.context
    wanted, first = shares(converged)[:, 0], int(np.searchsorted(problem.times, problem.pump.stop))
    checked = [first]

    def missed(pause: float) -> str | None:
        electrons = control.dynamics.electrons[0, min(checked[0], problem.outputs - 1)]
        if checked[0] == problem.outputs or not electrons.any():
            return None
        ours = np.array([electrons[context.discs[name]].sum() for name in "KQ"]) / electrons.sum()
        if np.abs(ours - wanted[:, checked[0] - first]).max() > TOLERANCE:
            return "missed"
        checked[0] += 1
        return None

    control = Control(problem, Supervision(reason_to_stop=missed))
    try:
        run.solver.solve(problem, run.numerics, Backend(double=double), control)
    except (StoppedError, NumericalError):
        return float(problem.times[checked[0]])
    return None


def longest_step(converged: Result) -> float:
    """fs: the first of `STEPS` that keeps the accuracy for the whole run."""
    for step in STEPS.tolist():
        miss = first_miss(converged, step)
        print(f"  a step of {step:.3f} fs " + ("holds" if miss is None else f"misses by {miss:g} fs"), flush=True)
        if miss is None:
            return step
    raise SystemExit("the reference solver and the converged run disagree at every step")


def seconds_for_a_picosecond(grid: int, step: float, double: bool = True) -> tuple[float, float]:
    """The set-up plus the steps of 9 fs, scaled to those from the pump's start to 1 ps, and the seconds of a step."""
    settings, moments = parse_settings(wse2(grid, -16, method="reference", time_step_fs=step)), []
    begun = time.perf_counter()
    run = pose_run(settings, Path())
    problem = run.problem
    control = Control(problem, Supervision(lambda *_: moments.append(time.perf_counter())))
    run.solver.solve(problem, run.numerics, Backend(double=double), control)
    each = (moments[-1] - moments[0]) / (len(moments) - 1)
    return moments[0] - begun + each * (1000 - problem.pump.start) / step, each
