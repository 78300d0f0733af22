"""The photoemission of clamped nuclei between the grid's points. The hole only adds its energy to the pair's:

    I_k(E, t) = Σ_cv |P(k, c, v; E − ε_v(k), t)|²,    P(ω, t) = (2πħ)^(−1/2) ∫ s(t′ − t) exp(iωt′/ħ) P(t′) dt′

Under one probe pulse P is a sum of few amplitudes B_r(k, c, v), and only those are taken to the mesh.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.device import Device
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons
from aiida_tdagwph.crystal.low_rank import low_rank
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts
from aiida_tdagwph.engine.instruments.probe import Detector, ProbePulse
from aiida_tdagwph.engine.observables.expansion import (
    FAINT,
    SAMPLES,
    TOLERANCE,
    Expansion,
    energies_above_holes,
    interfering,
    joined,
    shortened,
    valence_expansion,
)
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.units import HBAR

BOUND_RANK = 4  # about as many amplitudes as a probe sees of bound excitons


def replica_buffers(problem: Problem, counts: StateCounts, step: float) -> list[Buffer]:
    """For samples `step` fs apart. Free pairs add an amplitude for each energy that the probe tells apart."""
    if problem.probe is None or (detector := problem.probe.on_mesh) is None or detector.mesh is None:
        return []
    (red, blue), beat, system = problem.pump.photons, problem.pump.beat, problem.system
    free = max(blue + beat - max(system.direct_gap, red - beat), 0.0)
    length, valence = 2 * problem.probe.pulse.reach, system.valence.shape[1]
    rank = BOUND_RANK + length * min(free, float(np.ptp(system.conduction) + np.ptp(system.valence))) / (
        2 * math.pi * HBAR
    )
    return [
        Buffer("P under the probe", (4, length / step, counts.electrons, valence), stage="mesh", host=True),
        Buffer(
            "products of amplitudes", (2, detector.mesh.size(counts.points), valence, rank, rank), 8, "mesh", host=True
        ),
        *mesh_buffers(detector, counts.points, 2 * rank * valence),
    ]


def mesh_buffers(detector: Detector, points: int, terms: float) -> list[Buffer]:
    """What any solver needs for the detector's mesh on a grid of so many `points`, with `terms` in each snapshot."""
    assert detector.mesh is not None
    size, orbitals = detector.mesh.size(points), len(detector.mesh.material.centres)
    bands = detector.mesh.sampling.conduction + detector.mesh.sampling.valence
    return [
        Buffer("Bloch states on the mesh", (3, size, orbitals, bands), 8, "mesh", host=True),
        Buffer("an amplitude in the orbitals", (size, orbitals, orbitals), 8, "mesh", host=True),
        Buffer("the snapshots' weights", (5, size, len(detector.delays), terms), 4, "mesh", host=True),
    ]


class Replica:
    """`amplitudes` gives those of the `excitons` as (time, exciton), and is sampled every `step` fs."""

    def __init__(
        self,
        pulse: ProbePulse,
        detector: Detector,
        excitons: VerticalExcitons,
        amplitudes: Callable[[Floats], Complexes],
        step: float,
    ) -> None:
        assert detector.mesh is not None
        self._mesh = mesh = detector.mesh
        self._pulse = pulse
        self._step = step
        self._energies = energies_above_holes(detector, mesh, pulse)
        offsets = step * np.arange(-round(pulse.reach / step), round(pulse.reach / step) + 1)
        envelope = pulse.envelope(offsets)[:, None]
        found = {
            delay: low_rank(envelope * amplitudes(delay + offsets), TOLERANCE) for delay in np.unique(detector.delays)
        }
        self._series, states = zip(*(found[delay] for delay in detector.delays), strict=True)  # (sample, r) of each

        sizes = [np.linalg.norm(series, axis=0) for series in self._series]
        floor = math.sqrt(FAINT) * max(size[0] for size in sizes) + 1e-300
        weighted = [state * size[:, None] / max(size[0], floor) for state, size in zip(states, sizes, strict=True)]
        basis = low_rank(np.vstack(weighted), TOLERANCE)[1]
        self._mixtures = [basis.conj() @ state.T for state in states]  # (vector of the basis, r)
        pairs = np.zeros((mesh.system.dipole[..., 0].size, len(basis)), dtype=complex)
        pairs[excitons.pairs] = excitons.to_pairs(basis).T
        self._basis = pairs.reshape(*mesh.system.dipole.shape[:3], -1)

    def conduction(self, centre: float, device: Device) -> Expansion:
        """The samples resolve the energies of the pairs around this `centre`, in eV."""
        on_mesh, period = device.put_single(self._mesh.amplitudes(self._basis, device)), 2 * math.pi * HBAR / self._step
        count = fft.next_fast_len(math.ceil(SAMPLES * period / self._pulse.resolution))
        first, last = self._energies[[0, -1]] / period * count
        turns = np.arange(math.floor(first), math.ceil(last) + 1)
        energies = turns * period / count
        resolved = np.abs(energies - centre) <= period / 2

        def snapshot(number: int) -> tuple[Floats, Floats]:
            xp, series, mixture = device.xp, self._series[number], device.put_single(self._mixtures[number])
            waves = fft.ifft(series, count, axis=0, norm="forward")[turns % count].T * resolved
            lines = (waves[:, None] * waves.conj()).reshape(-1, len(energies)) * self._step / period
            weights = interfering(xp.tensordot(on_mesh, mixture, axes=1), device)
            return shortened(xp.reshape(weights, (-1, len(lines))), lines.real - lines.imag, device)

        weights, lines = joined(device.map(snapshot, range(len(self._series))), device)
        return Expansion.on(self._mesh.grid, weights.reshape(*self._mesh.valence.shape, -1), lines, energies)

    def valence(self) -> Expansion:
        """Sharp levels, less the holes."""
        system = self._mesh.system
        weights = (mixture * np.linalg.norm(s, axis=0) for s, mixture in zip(self._series, self._mixtures, strict=True))
        holes = np.array([(np.abs(self._basis @ part) ** 2).sum(axis=(1, 3)) * self._step for part in weights])
        shapes = np.ones((system.valence.size, 1)), self._pulse.line(self._energies)[None]
        return valence_expansion(system.grid, shapes, self._energies, holes)
