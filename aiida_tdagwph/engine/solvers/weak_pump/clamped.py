"""A weak pump on clamped nuclei, the paper's TD-aGW. Only q = 0 is reached, and each exciton has a closed form.

x(t) = (1/iħ) ∫ exp(−i(E − iħ/T2)(t − s)/ħ) E(s)·d ds,    ψ_c = P exp(−iε_v t/ħ)
"""

from dataclasses import replace
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons, vertical_excitons
from aiida_tdagwph.crystal.excitons.window import choose_window, rim_share
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, probe_buffers
from aiida_tdagwph.engine.cost.stopwatch import lap, skim
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.observables.photoemission import Orbitals, Spectrometer, all_rows
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem, Progress
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.weak_pump.replica import Replica, replica_buffers
from aiida_tdagwph.methods.approximations import LUMPING, SAMPLING
from aiida_tdagwph.units import HBAR

CHUNK = 128  # times that are evaluated in one product


class _Solution:
    """P at any time."""

    def __init__(self, problem: Problem, excitons: VerticalExcitons) -> None:
        self._problem, self.excitons = problem, excitons
        self.levels = problem.damping.complex_energies(self.excitons.energies)
        if problem.radiation is not None:
            self.levels -= 0.5j * problem.radiation.widths(problem.system, excitons.energies, excitons.dipoles)
        self._known = problem.pump.start, np.zeros_like(self.levels)  # a time, and the amplitudes then

    def _amplitudes(self, time: float) -> Complexes:
        """They are carried on from the last call, so ascending times cost least."""
        pump = self._problem.pump
        if time <= pump.start:
            return np.zeros_like(self.levels)
        start, amplitudes = self._known if self._known[0] <= time else (pump.start, 0j)
        amplitudes = amplitudes * np.exp(-1j * self.levels * (time - start) / HBAR)
        if pump.is_on(start, time):
            amplitudes += (pump.response(self.levels, start, time) * self.excitons.dipoles).sum(axis=-1)
            self._known = time, amplitudes
        return amplitudes

    def amplitudes(self, times: Floats) -> Complexes:
        """(time, exciton)."""
        return np.array([self._amplitudes(time) for time in times])

    def __call__(self, times: Floats) -> Complexes:
        """(time, k, c, v)."""
        shape = self._problem.system.dipole.shape[:3]
        pairs = np.zeros((len(times), np.prod(shape)), dtype=complex)
        pairs[:, self.excitons.pairs] = self.excitons.to_pairs(self.amplitudes(times))
        return pairs.reshape(len(times), *shape)


def _reached_excitons(problem: Problem, numerics: Numerics, backend: Backend) -> VerticalExcitons:
    """Only the low ones if the pump leaves next to nothing in the others, whose phases go wrong within the run."""
    window = choose_window(problem.system, numerics.window, moving=False)
    (first, last) = problem.span
    pump = problem.pump
    if numerics.spectra_only and numerics[LUMPING]:
        few = vertical_excitons(problem.system, window, backend, exact=False)
        responses = (part.response(few.energies + 0j, *part.span) for part in pump.parts)
        left = sum(np.abs((response * few.dipoles).sum(axis=-1)) ** 2 for response in responses)
        if np.sum(left * np.minimum(few.residuals * (last - first) / HBAR, 1) ** 2) <= numerics[LUMPING] * np.sum(left):
            return few
    return vertical_excitons(problem.system, window, backend)


def clamped_buffers(problem: Problem, counts: StateCounts) -> list[Buffer]:
    """All but the excitons."""
    valence = problem.system.valence.shape[1]
    buffers = [Buffer("P at a chunk of times", (5, CHUNK, counts.electrons, valence), stage="outputs", host=True)]
    if problem.probe is not None:
        interval = weak_bandwidth(problem, problem.probe.pulse, np.inf, 0.0, narrow=True).limit
        buffers += probe_buffers(problem, counts, valence, interval, 16)
        buffers += replica_buffers(problem, counts, interval)
    return buffers


def solve_clamped(
    problem: Problem,
    numerics: Numerics,
    backend: Backend,
    dynamics: Dynamics,
    progress: Progress,
    excitons: VerticalExcitons | None = None,
) -> None:
    """By default the `excitons` are the window's."""
    system = problem.system
    width, bands = numerics.window, system.valence.shape[1]
    solution = _Solution(problem, excitons or _reached_excitons(problem, numerics, backend))
    electrons, holes = problem.tracked.T
    vertical = system.momentum(electrons, holes) == 0
    lap("set-up")
    for start in skim(range(0, problem.outputs, CHUNK), "outputs"):
        at = 0, slice(start, start + CHUNK)
        pairs = solution(problem.times[at[1]])
        flat, weights = pairs.reshape(len(pairs), -1), np.abs(pairs) ** 2
        dynamics.electrons[at], dynamics.holes[at] = weights.sum(axis=3), weights.sum(axis=2)
        dynamics.polarization[at] = system.polarization(*system.pairs(0), flat)
        dynamics.coherences[at] = flat[:, electrons * bands + holes % bands] * vertical
    if problem.probe is not None:
        _photoemit(problem, problem.probe, solution, dynamics, numerics[SAMPLING], backend, progress)
    if problem.absorption is not None:
        problem.absorption.check_window(solution.excitons.energies, solution.excitons.dipoles)
        step = problem.absorption.longest_step(solution.excitons.energies.min(), solution.excitons.energies.max())
        strengths = np.abs(solution.excitons.dipoles @ problem.absorption.polarization) ** 2
        times = problem.absorption.times(step)
        response = np.zeros(len(times), dtype=complex)
        levels = problem.damping.complex_energies(solution.excitons.energies)  # the analysis adds the layer's own field
        for number in skim(range(len(times)), "probe"):
            response[number] = strengths @ np.exp(-1j * levels * times[number] / HBAR)
        dynamics.strength[0] = problem.absorption.strength(response, step)
    dynamics.time_step[0], dynamics.window[0] = problem.interval, width
    if problem.times[-1] >= problem.pump.stop:
        dynamics.rim_share[0] = rim_share(system, width, dynamics.electrons[0, -1], dynamics.holes[0, -1])


def _orbitals(system: System, solution: _Solution, times: Floats, backend: Backend) -> dict[Manifold, Array]:
    """ψ as (time, state, v)."""
    xp, valence, pairs = backend.xp, system.valence.shape[1], backend.put(solution(times))
    phases = xp.exp(backend.put(-1j / HBAR * times[:, None, None]) * backend.put(system.valence))
    full = xp.sqrt(xp.clip(1 - xp.sum(backend.squares(pairs), axis=2), min=0.0)) * phases
    return {
        "conduction": xp.reshape(pairs * phases[:, :, None, :], (len(times), -1, valence)),
        "valence": xp.reshape(full[..., None] * backend.put(np.eye(valence)), (len(times), -1, valence)),
    }


def _photoemit(
    problem: Problem,
    probe: Probe,
    solution: _Solution,
    dynamics: Dynamics,
    narrow: bool,
    backend: Backend,
    progress: Progress,
) -> None:
    """Each row of ψ needs only the columns of its own k point."""
    system, bandwidth = problem.system, weak_bandwidth(problem, probe.pulse, np.inf, 0.0, narrow)
    # Any step will do here, so it would otherwise sit right at the ghost's limit.
    bandwidth = replace(bandwidth, clearance=1.5 * bandwidth.clearance)
    valence, step = system.valence.shape[1], bandwidth.step(probe.pulse.reach, np.inf)
    orbitals = Orbitals(all_rows(system), valence, bandwidth)
    spectrometer = Spectrometer(probe, orbitals, (0.0, step), (dynamics, 0), backend)
    numbers = [n for n in range(spectrometer.first, spectrometer.last + 1) if spectrometer.wants(n)]

    def rows(orbitals: dict[Manifold, Array], sample: int, manifold: Manifold, positions: Array) -> Array:
        return backend.xp.take(orbitals[manifold][sample, ...], positions, axis=0)

    with backend.threaded():
        for start in skim(range(0, len(numbers), CHUNK), "probe", patience=1.0):
            chunk = numbers[start : start + CHUNK]
            blocks = _orbitals(system, solution, step * np.array(chunk), backend)
            lap("outputs")
            for sample, number in enumerate(chunk):
                spectrometer.record(number, partial(rows, blocks, sample))
            progress("clamped", start + len(chunk), len(numbers))
    spectrometer.finish()
    lap("probe")
    if (detector := probe.on_mesh) is not None:
        replica = Replica(probe.pulse, detector, solution.excitons, solution.amplitudes, step)
        centre = sum(bandwidth.bands["conduction"]) / 2 - float(system.valence.min())
        replica.conduction(centre, backend).record("conduction", dynamics)
        replica.valence().record("valence", dynamics)
        lap("mesh")
