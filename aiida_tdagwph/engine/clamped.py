"""A weak pump on clamped nuclei, the paper's TD-aGW. Only q = 0 is reached, and each exciton has a closed form.

x(t) = (1/iħ) ∫ exp(−i(E − iħ/2T1)(t − s)/ħ) E(s)·d ds,    ψ_c = P exp(−iε_v t/ħ)
"""

from dataclasses import replace
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.photoemission import Orbitals, Spectrometer, all_rows, history_size
from aiida_tdagwph.engine.probe import Manifold, Probe
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress
from aiida_tdagwph.engine.vertical import vertical_excitons
from aiida_tdagwph.engine.window import choose_window, rim_share
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.units import HBAR

CHUNK = 128  # times that are evaluated in one product


class _Solution:
    """P at any time."""

    def __init__(self, problem: Problem, width: float) -> None:
        self._problem, window = problem, choose_window(problem.system, width, moving=False)
        self.excitons = vertical_excitons(problem.system, window)
        self.levels = self.excitons.energies - 0.5j * HBAR / problem.lifetime
        self._states = window.states(self.excitons.pairs)
        self._after_pump = self._driven(problem.pump.duration / 2)

    def _driven(self, time: float) -> Complexes:
        pump = self._problem.pump
        return (pump.response(self.levels, -pump.duration / 2, time) * self.excitons.dipoles).sum(axis=-1)

    def __call__(self, times: Floats) -> Complexes:
        """(time, k, c, v)."""
        system, end = self._problem.system, self._problem.pump.duration / 2
        amplitudes = self._after_pump * np.exp(-1j * np.outer((times - end).clip(0), self.levels) / HBAR)
        for number in np.flatnonzero(times < end):
            amplitudes[number] = self._driven(times[number])
        pairs = np.zeros((len(times), system.conduction.size, system.valence.shape[1]), dtype=complex)
        pairs[:, self._states[0], self._states[1] % pairs.shape[2]] = self.excitons.to_pairs(amplitudes)
        return pairs.reshape(len(times), *system.dipole.shape[:3])


def solve_clamped(problem: Problem, numerics: Numerics, backend: Backend, progress: Progress) -> Dynamics:
    """The host evaluates P, and the backend sums the photoemission."""
    system, dynamics = problem.system, Dynamics.zeros(problem)
    width, bands = numerics.window or np.inf, system.valence.shape[1]
    solution = _Solution(problem, width)
    electrons, holes = problem.tracked.T
    vertical = system.momentum(electrons, holes) == 0
    for start in range(0, problem.outputs, CHUNK):
        at = 0, slice(start, start + CHUNK)
        pairs = solution(problem.times[at[1]])
        flat, weights = pairs.reshape(len(pairs), -1), np.abs(pairs) ** 2
        dynamics.electrons[at], dynamics.holes[at] = weights.sum(axis=3), weights.sum(axis=2)
        dynamics.polarization[at] = system.polarization(*system.pairs(0), flat)
        dynamics.coherences[at] = flat[:, electrons * bands + holes % bands] * vertical
    if problem.probe is not None:
        _photoemit(problem, problem.probe, solution, dynamics, numerics.tight, backend, progress)
    if problem.absorption is not None:
        problem.absorption.check_window(solution.excitons.energies, solution.excitons.dipoles)
        step = problem.absorption.longest_step(solution.excitons.energies.min(), solution.excitons.energies.max())
        strengths = np.abs(solution.excitons.dipoles @ problem.pump.polarization) ** 2
        response = [strengths @ np.exp(-1j * solution.levels * t / HBAR) for t in problem.absorption.times(step)]
        dynamics.strength[0] = problem.absorption.strength(np.array(response), step)
    dynamics.time_step[0], dynamics.window[0] = problem.interval, width
    if problem.times[-1] >= problem.pump.duration / 2:
        dynamics.rim_share[0] = rim_share(system, width, dynamics.electrons[0, -1], dynamics.holes[0, -1])
    return dynamics


def _photoemit(
    problem: Problem,
    probe: Probe,
    solution: _Solution,
    dynamics: Dynamics,
    tight: bool,
    backend: Backend,
    progress: Progress,
) -> None:
    """Each row of ψ needs only the columns of its own k point."""
    system, bandwidth = problem.system, weak_bandwidth(problem, probe.pulse, np.inf, 0.0, tight)
    # Any step will do here, so it would otherwise sit right at the ghost's limit.
    bandwidth = replace(bandwidth, clearance=1.5 * bandwidth.clearance)
    valence, step = system.valence.shape[1], bandwidth.step(probe.pulse.reach, np.inf)
    orbitals = Orbitals(all_rows(system), valence, bandwidth)
    require_memory(16 * history_size(probe, orbitals, step), f"a probe of {probe.pulse.fwhm:g} fs")
    spectrometer = Spectrometer(probe, orbitals, (0.0, step), (dynamics, 0), backend)
    numbers = [n for n in range(spectrometer.first, spectrometer.last + 1) if spectrometer.wants(n)]

    def rows(pairs: Complexes, time: float, manifold: Manifold, positions: Array) -> Array:
        phases = np.exp(-1j * system.valence * time / HBAR)
        if manifold == "conduction":
            whole = pairs * phases[:, None]
        else:
            whole = (np.sqrt((1 - (np.abs(pairs) ** 2).sum(axis=1)).clip(0)) * phases)[..., None] * np.eye(valence)
        return backend.xp.take(backend.put(whole.reshape(-1, valence)), positions, axis=0)

    for start in range(0, len(numbers), CHUNK):
        chunk = numbers[start : start + CHUNK]
        for number, pairs in zip(chunk, solution(step * np.array(chunk)), strict=True):
            spectrometer.record(number, partial(rows, pairs, step * number))
        progress("clamped", start + len(chunk), len(numbers))
    dynamics.aliasing[0] = spectrometer.aliasing
