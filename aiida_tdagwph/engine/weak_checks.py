"""What the weak-pump solver checks in its own result."""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine import accuracy
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.errors import NumericalError, warn

NUMBER_DRIFT = 5e-3  # relative; a run whose number of electrons drifts more is refused
LINEAR_LIMIT = 0.02  # the occupation at which Pauli blocking starts to matter


def check_weak_pump(problem: Problem, dynamics: Dynamics) -> None:
    """Refuse a result that has lost electrons, and warn of one that strains an approximation."""
    dynamics.number_drift[:] = _number_drift(problem, dynamics.electrons)
    if not dynamics.number_drift.max() < NUMBER_DRIFT:
        raise NumericalError(
            f"the number of electrons drifts by {dynamics.number_drift.max():.1%} after the pulse; "
            'use [solver] accuracy = "tight"'
        )
    if dynamics.rim_share.max() > accuracy.RIM_LIMIT:
        warn(
            f"{dynamics.rim_share.max():.1%} of the carriers reach the rim of the {dynamics.window.max():g} eV window, "
            "so the result is not converged; raise [solver] window_ev or leave it out"
        )
    occupation = max(dynamics.electrons.max(), dynamics.holes.max())
    if occupation > LINEAR_LIMIT:
        warn(
            f"an occupation reaches {occupation:.2g}, and the weak-pump solver's relative error is about as large; "
            'lower [pump] field_v_per_angstrom or use method = "reference"'
        )
    _check_valence_range(problem, float(dynamics.window.min()))


def _number_drift(problem: Problem, electrons: Floats) -> Floats:
    """(trajectory,): how far the number of electrons after the pulse strays from pure decay."""
    numbers, times = electrons.sum(axis=(2, 3)), problem.times
    after = (times >= problem.pump.duration / 2) & (times < problem.pump.duration / 2 + 30 * problem.lifetime)
    undamped = numbers[:, after] * np.exp(times[after] / problem.lifetime - times[after][:1] / problem.lifetime)
    drift = np.max(np.abs(undamped - undamped[:, :1]) / (undamped[:, :1] + 1e-300), axis=1, initial=0.0)
    return np.where(np.isfinite(numbers).all(axis=1), drift, np.inf)


def _check_valence_range(problem: Problem, width: float) -> None:
    system = problem.system
    floor = system.valence.max() - width
    detectors = problem.probe.detectors.values() if problem.probe and problem.amplitudes is not None else ()
    if any(own.manifold == "valence" and max(own.energies[0], system.valence.min()) < floor for own in detectors):
        warn(
            f"[probe] valence states below {floor:.2f} eV are outside the window and show no phonons; "
            "raise [solver] window_ev or [probe] energy_min_ev"
        )
