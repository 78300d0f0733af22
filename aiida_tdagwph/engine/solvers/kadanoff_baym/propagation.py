"""A problem with all that its solution needs: the excitons, the steps and the memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent, coherent_part, step_times
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, Propagators, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.integrator import KadanoffBaymIntegrator, TwoTimeHistory, Wanted
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import Carriers
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal

FEWEST_LAGS = 12  # from which the mean energy can be told


@dataclass(frozen=True, eq=False)
class Propagation:
    """The convergence check changes the last three, and the model's shift."""

    problem: Problem
    numerics: Numerics
    model: ExcitonModel
    carriers: Carriers
    backend: Backend
    cutoff: float  # eV
    coefficients: FanMigdal
    frame: Frame
    memory: float  # fs

    def integrator(
        self, stop: float, wanted: Wanted, conclude: Callable[[Propagators, Coherent, TwoTimeHistory], None]
    ) -> KadanoffBaymIntegrator:
        """Until `stop` fs. `conclude` gets the propagators without their damping."""
        problem, frame = self.problem, self.frame
        times = step_times(problem.pump, stop, frame.step)
        least = max(wanted.probe_lags, wanted.luminescence_lags, FEWEST_LAGS)
        lags = max(min(len(times), int(self.memory / frame.step) + 1), least)
        undamped = solve_dyson(self.coefficients, frame, self.memory, lags).shortened(self.coefficients.low, least)
        propagators = undamped.damped(float(problem.damping.coherence_decay(frame.step)))
        coherent = coherent_part(problem.pump, self.model.optical, self.model.shift, propagators, times)
        return KadanoffBaymIntegrator(
            self.coefficients, propagators, coherent, wanted, self.backend, partial(conclude, undamped, coherent)
        )
