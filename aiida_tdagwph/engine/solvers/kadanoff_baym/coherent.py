"""The coherent part, which exists at q = 0 alone:    φ_a(t) = −(i/ħ) ∫ U_a(t − s) E(s)·d_a ds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.optical import OpticalExcitons
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, Propagators
from aiida_tdagwph.engine.terms.pump import Pump
from aiida_tdagwph.units import HBAR

LEAD = 8  # steps before the pump, over which its sampled field has begun
HIGH_WIDTH = 0.03  # eV; a model for the half width of the excitons above the cut-off, which scatter within 10 fs
BAND = 2.0, 2.9  # radians in a step: waves up to the first are kept whole, and none beyond the second


@dataclass(frozen=True, eq=False)
class Coherent:
    """In the turning frame, for a field in units of the pump's amplitude."""

    times: Floats  # (step,), fs: the middle of each step
    field: Complexes  # (step, 3): the half of E that turns with the frame
    midpoint: Complexes  # (step, exciton), Å/eV: φ̄
    start: Complexes  # (step, exciton), Å/eV: φ half a step earlier


def passband(turns: Floats) -> Floats:
    """1 for the waves that the steps resolve, falling smoothly to 0 for those that they do not."""
    return np.cos(np.pi / 2 * np.clip((np.abs(turns) - BAND[0]) / (BAND[1] - BAND[0]), 0, 1)) ** 2


def step_times(pump: Pump, stop: float, step: float) -> Floats:
    """fs: the middles of the steps from just before the pump until past `stop`."""
    return pump.start + step * np.arange(-LEAD, math.ceil((stop - pump.start) / step) + 4)


def sampled_field(pump: Pump, frame: Frame, times: Floats) -> Complexes:
    """(step, 3): a field whose every wave excites a level as strongly as the pump's wave of that energy does."""
    field = np.zeros((len(times), 3), dtype=complex)
    for part in pump.parts:
        first = max(int((part.span[0] - times[0]) / frame.step) - LEAD, 0)
        count = math.ceil((part.span[1] - part.span[0]) / frame.step) + 4 * LEAD
        turns, middle = 2 * np.pi * fft.fftfreq(4 * count), sum(part.span) / 2
        # The frame's energies along their tangent at the carrier, since their curve would chirp the pulse.
        carrier = frame.turns(np.array(part.photon_energy))
        energies = part.photon_energy + (turns - carrier) / (frame.rate * np.cos(carrier / 2) ** 2)
        kept = (np.abs(turns) < BAND[1]) & (energies > 0)
        turns, energies = turns[kept], energies[kept]
        phases = energies * (part.span[1] - middle) + frame.centre * middle
        phases += turns / frame.rate * (middle - times[0] - first * frame.step)
        weights = 1j * HBAR * np.exp(1j * phases / HBAR) * passband(turns) / np.cos(turns / 2)
        spectrum = np.zeros((4 * count, 3), dtype=complex)
        spectrum[kept] = weights[:, None] * part.response(energies + 0j, *part.span)
        samples = fft.fft(spectrum, axis=0, norm="forward")[: min(count, max(len(times) - first, 0))]
        field[first : first + len(samples)] += samples / (frame.step * pump.amplitude)
    return field


def drive(
    excitons: OpticalExcitons, shift: float, propagators: Propagators, forces: Complexes
) -> tuple[Complexes, Complexes]:
    """φ̄ and φ as (step, exciton), under `forces` (step, exciton). `shift` in eV is added to every energy."""
    frame, low, count = propagators.frame, excitons.low, len(excitons.hamiltonian)
    half, elements = 0.5j * frame.rate, excitons.elements
    self_energy = np.zeros((propagators.lags, low, low), dtype=complex)
    self_energy[:, elements.rows, elements.columns] = propagators.self_energy[: len(elements)].T
    local = linalg.block_diag(self_energy[0], -1j * HIGH_WIDTH * np.eye(count - low)) + excitons.hamiltonian
    inverse = np.linalg.inv((1 + half * (shift - frame.centre)) * np.eye(count) + half * local)
    remembered = self_energy[:0:-1].swapaxes(1, 2).reshape(-1, low)  # the longest lag first
    midpoint, start = np.zeros((2, len(forces) + 1, count), dtype=complex)
    for n, force in enumerate(forces):
        lags = min(n, propagators.lags - 1)
        known = start[n] - half * force
        known[:low] -= half * (midpoint[n - lags : n, :low].ravel() @ remembered[len(remembered) - lags * low :])
        midpoint[n] = inverse @ known
        start[n + 1] = propagators.decay * (2 * midpoint[n] - start[n])
    return midpoint[:-1], start[:-1] * complex(propagators.decay**-0.5)


def coherent_part(
    pump: Pump, excitons: OpticalExcitons, shift: float, propagators: Propagators, times: Floats
) -> Coherent:
    """At the steps whose middles are `times`."""
    field = sampled_field(pump, propagators.frame, times)
    return Coherent(times, field, *drive(excitons, shift, propagators, field @ excitons.dipoles.T))
