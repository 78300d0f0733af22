"""The solver's check of itself. The start of the run is repeated three times, each with one more setting made coarser.

Each repeat gives the largest share of the electrons or holes that it puts at another k than the one before it did.
That bounds the change of every valley's share.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.problem import Dynamics
from aiida_tdagwph.engine.runtime.control import Integrator
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent
from aiida_tdagwph.engine.solvers.kadanoff_baym.integrator import History, Wanted
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import with_virtual
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import resampled
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import Propagation
from aiida_tdagwph.errors import warn

LENGTH = 300.0  # fs after the first pulse, which the repeats cover
LONGER_STEP, SHORTER_MEMORY, LOWER_CUTOFF = 1.4, 0.5, 0.04  # two factors, and eV
LIMIT = 0.05  # a larger change is warned of
SAMPLES = 12  # times at which the runs are compared
ADVICE = {
    "step": f"a step {LONGER_STEP} times as long moves {{}} of the carriers; lower [solver] time_step_fs",
    "memory": "half the memory moves {} of the carriers; raise [solver] memory_fs, or use a finer grid",
    "cutoff": f"a cut-off {1e3 * LOWER_CUTOFF:.0f} meV lower moves {{}} of the carriers; raise [solver] cutoff_ev",
}


def compared_times(run: Propagation) -> Floats:
    """fs: from the end of the first pulse on."""
    stop = float(run.problem.times[-1])
    first = min(stop, *(part.span[1] for part in run.problem.pump.parts))
    return np.linspace(first, min(stop, first + LENGTH), SAMPLES)


def distribution(run: Propagation, coherent: Coherent, history: History) -> Floats:
    """(time, manifold, k): the carriers' shares at the `compared_times`."""
    times, starts = compared_times(run), coherent.times - run.frame.step / 2
    populations = resampled(starts, history.density[:, : len(run.coefficients.energies)], times).real
    pairs = resampled(starts, coherent.start, times) @ run.model.optical.amplitudes.T
    by_point = np.stack([occupations.sum(axis=2) for occupations in run.carriers.occupations(populations, pairs)], 1)
    return by_point / (by_point.sum(axis=2, keepdims=True) + 1e-300)


def repeats(run: Propagation, dynamics: Dynamics) -> list[Callable[[], Integrator]]:
    """They follow the run itself, whose `distribution` is in `dynamics.extras`, and each replaces that with its own."""
    step = replace(run, frame=replace(run.frame, step=LONGER_STEP * run.frame.step))
    memory, model = replace(step, memory=SHORTER_MEMORY * run.memory), run.coefficients
    highest = np.minimum(model.energies, model.energies[model.partners]) - run.model.shift > run.cutoff - LOWER_CUTOFF
    virtual = highest | (np.arange(len(highest)) >= model.low)

    def integrator(name: str, coarser: Propagation) -> Integrator:
        if name == "cutoff":
            coarser = replace(coarser, coefficients=with_virtual(model, virtual))
        conclude = partial(_compare, name, coarser, dynamics)
        return coarser.integrator(float(compared_times(run)[-1]), Wanted(run.model.optical.low), conclude)

    variants = {"step": step, "memory": memory} | ({"cutoff": memory} if virtual[: model.low].any() else {})
    dynamics.extras.update({f"change/{name}": np.zeros(1) for name in ADVICE})
    return [partial(integrator, name, coarser) for name, coarser in variants.items()]


def _compare(name: str, run: Propagation, dynamics: Dynamics, _: object, coherent: Coherent, history: History) -> None:
    shares = distribution(run, coherent, history)
    dynamics.extras[f"change/{name}"][0] = np.abs(shares - dynamics.extras["distribution"][0]).sum(axis=2).max() / 2
    dynamics.extras["distribution"][0] = shares


def warn_of_changes(dynamics: Dynamics) -> None:
    """For each setting that is not converged."""
    for name, advice in ADVICE.items():
        if (change := float(dynamics.extras[f"change/{name}"][0])) > LIMIT:
            warn(f"the run may not be converged: {advice.format(f'{change:.0%}')}")
