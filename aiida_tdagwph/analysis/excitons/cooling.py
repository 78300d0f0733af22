"""The excitons' final temperature, and the balance of their energy with the phonons'."""

import numpy as np

from aiida_tdagwph.datasets import DERIVED, StoredResult

SOLVER_CURVES = f"{DERIVED}exciton_energy", f"{DERIVED}exciton_temperature"  # no other dataset gives them again


def cooling_summary(result: StoredResult) -> dict[str, float | None]:
    """For a solver that follows the excitons' energy."""
    if "phonons/energy_gained" not in result.quantities:
        return {}
    loss, gain = _energy_balance(result)
    numbers = {
        "final_exciton_temperature_k": result[f"{DERIVED}exciton_temperature"][-1],
        "exciton_energy_loss_ev": loss,
        "phonon_energy_gain_ev": gain,
        "energy_imbalance": abs(loss - gain) / max(abs(loss), abs(gain), 1e-300),
    }
    return {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}


def _energy_balance(result: StoredResult) -> tuple[float, float]:
    """eV for each exciton that is there after the pump: what the excitons lose from then on, and the phonons gain.

    An exciton that decays takes its energy with it and gives the phonons nothing. So the loss is −∫ N dE, with N the
    number of excitons and E the mean energy of one, and not the change of N E.
    """
    energy, phonon_times = result[f"{DERIVED}exciton_energy"], result["phonons/time"]
    known = np.isfinite(energy)
    times, number, energy = result["time"][known], result.mean("populations/total")[known], energy[known]
    if len(times) < 2:
        return np.nan, np.nan
    # Both ends are times at which the phonons were counted, since those lie further apart than the excitons' outputs.
    inside = np.flatnonzero((phonon_times >= times[0]) & (phonon_times <= times[-1] + times[1] - times[0]))
    if len(inside) < 2:
        return np.nan, np.nan
    ends = inside[[0, -1]]
    samples = np.union1d(times, phonon_times[ends]).clip(*phonon_times[ends])
    number, energy = (np.interp(samples, times, curve) for curve in (number, energy))
    gain = np.diff(result.mean("phonons/energy_gained")[ends])[0]
    return float(-np.trapezoid(number, energy) / number[0]), float(gain / number[0])
