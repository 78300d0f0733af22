"""The pump of a run, with the defaults that depend on the crystal."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.kernel.excitons import lowest_bright
from aiida_tdagwph.engine.terms.pump import HC, GaussianPulse, Pulse, Pump, Waveform
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.field_file import read_field
from aiida_tdagwph.settings.plausibility import RANGES
from aiida_tdagwph.settings.pump import PulseTable, PumpTable, unit_polarization
from aiida_tdagwph.units import HBAR

SAMPLES = 6  # in the shortest period of a tabulated field; the spline is then within 1e-4 of a sine
EDGE = 0.01  # of its peak, that a tabulated field may still have at its ends


def read_waveform(path: Path) -> Waveform:
    """A field table that a spline can follow."""
    times, values = read_field(path)
    waveform, gaps = Waveform(times, values), np.diff(times)
    strength = np.linalg.norm(values, axis=1)
    if max(strength[0], strength[-1]) > EDGE * waveform.amplitude:
        raise InputError(
            f"{path}: the field at its first or last time is {max(strength[0], strength[-1]) / waveform.amplitude:.0%} "
            f"of its peak, and would jump to zero there; extend the table until it is below {EDGE:.0%}"
        )
    allowed = 2 * np.pi * HBAR / (waveform.photon_energy + waveform.beat) / SAMPLES
    lit = np.maximum(strength[:-1], strength[1:]) > EDGE * waveform.amplitude
    if gaps[lit].max() > allowed:
        raise InputError(
            f"{path}: its times are up to {gaps[lit].max():.3g} fs apart, too far for a field that reaches "
            f"{waveform.photon_energy + waveform.beat:.2f} eV; give at least {SAMPLES} in each period"
        )
    return waveform


def pose_pump(table: PumpTable, waveform: Waveform | None, excitons: tuple[Floats, Complexes]) -> Pump:
    """A pulse without a photon energy is resonant with the lowest exciton that it can reach."""
    return Pump((waveform,) if waveform else tuple(_pulse(pulse, excitons) for pulse in table.each_pulse))


def _pulse(table: PulseTable, excitons: tuple[Floats, Complexes]) -> Pulse:
    polarization = unit_polarization(table.polarization or "x")
    given = HC / table.wavelength_nm if table.wavelength_nm else table.photon_energy_ev
    if (photon_energy := given or lowest_bright(*excitons, polarization)) is None:
        raise InputError("no exciton is bright for this [pump] polarization; change it, or set photon_energy_ev")
    kind, phase = GaussianPulse if table.envelope == "gaussian" else Pulse, np.exp(1j * table.phase_rad)
    pulse = kind(
        photon_energy, table.full_length, table.field_v_per_angstrom or 1.0, polarization * phase, table.centre_fs
    )
    if (fluence := table.fluence_uj_per_cm2) is None:
        return pulse
    field, strongest = math.sqrt(fluence / pulse.fluence), RANGES["field_v_per_angstrom"].high
    if field > strongest:
        raise InputError(
            f"[pump] fluence_uj_per_cm2 = {fluence:g} within {pulse.fwhm:.3g} fs is a field of {field:.3g} V/Å, which "
            f"must be at most {strongest:g}. Was it meant in nJ/cm²?"
        )
    return replace(pulse, amplitude=field)
