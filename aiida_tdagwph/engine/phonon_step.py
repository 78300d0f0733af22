"""The phonon half of a step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at nodes some steps apart, and interpolated.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.bands import Manifold
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exponential import Exponential, spectral_radius
from aiida_tdagwph.engine.folding import folded_shifts
from aiida_tdagwph.engine.interpolation import interpolation_weights, taps
from aiida_tdagwph.engine.phonons import Oscillators, PhononPotential
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.units import HBAR

CHUNK = 8  # steps interpolated by one product, at most
LOSS = 1e-6  # of the norm in each fs, that the interpolation may cost in single precision
SAMPLE_TIMES = 0.0, 173.0, 611.0  # fs; where the potential's largest eigenvalue is looked up
TI = 1.0


def kick_weights(energies: Floats, squares: Floats, step: float, double: bool) -> Floats:
    """`interpolation_weights` for phonons of these energies, each of which adds `squares` eV² to the potential."""
    angles = squares * (step / HBAR) ** 2
    tolerance = 1e-12 if double else min(math.sqrt(LOSS * step), 4e-3 * math.sqrt(angles.sum()) + 1e-7)
    return interpolation_weights(energies * step / HBAR, angles, tolerance, taps(double))


def node_spacing(problem: Problem, squares: Floats, step: float, double: bool) -> int:
    """The steps between nodes. It is a guess if the `squares` are not known."""
    vibrations = problem.system.vibrations
    return len(kick_weights(vibrations.energies, squares, step, double)) if vibrations and squares.any() else CHUNK


class Disorder:
    """The potential of one trajectory among the kept states of one manifold, and its statistics.

    `offsets` (k, band), eV, are what the static step leaves out of the band energies.
    """

    def __init__(
        self,
        system: System,
        manifold: Manifold,
        kept: Integers,
        potential: PhononPotential,
        amplitudes: Complexes,
        offsets: Floats,
        backend: Backend,
    ) -> None:
        assert system.vibrations is not None
        self.potential, self.energies, self.backend = potential, system.vibrations.energies, backend
        self.oscillators = Oscillators(amplitudes, self.energies, backend)
        levels, (by_element, by_mode) = system.levels(manifold).ravel(), potential.mean_squares(amplitudes)
        self.squares: Floats = backend.team.total(by_mode) / len(kept)  # (q, mode), eV²
        self.size = math.sqrt(self.squares.sum())  # eV: the root mean square of V + V†
        edge = levels.min() if manifold == "conduction" else levels.max()
        shifts = offsets.ravel()[potential.own] + folded_shifts(by_element, levels, edge, kept)
        moments = (by_element[:, kept] * (levels[potential.own, None] - levels[kept])).sum(axis=1)
        self._shifts, self._moments = (np.concatenate(backend.team.collect(own)) for own in (shifts, moments))

    def shifts(self, step: float) -> Floats:
        """(kept,), eV: what a kick adds to the diagonal.

        Kicks dt apart shift a level by Σ |V|² (dt/2ħ) cot(Δ dt/2ħ) where it should be Σ |V|²/Δ. The second term
        makes up for the leading difference, as Takahashi and Imada's does.
        """
        return self._shifts + TI * self._moments * (step / HBAR) ** 2 / 12


class Kicks:
    """U at the times `origin` + number × `step`, for ascending numbers. It depends on no earlier call.

    Each member of a team holds its own rows of all nodes, and exponentiates one of every `team.size` nodes.
    """

    def __init__(self, disorder: Disorder, origin: float, step: float) -> None:
        self._disorder, self._origin, self._step = disorder, origin, step
        self._backend = backend = disorder.backend
        size, shifts = disorder.potential.size, disorder.shifts(step)
        self._shifts = backend.put(np.diag(shifts * (step / HBAR)))
        self.own, self._counts = backend.team.part(size), backend.team.counts(size)

        potentials = (disorder.potential.whole(disorder.oscillators.at([time])) for time in SAMPLE_TIMES)
        largest = max(2.5 * disorder.size, *(spectral_radius(own, backend) for own in potentials))
        self._exponential = Exponential((largest + np.abs(shifts).max()) * step / HBAR, backend)

        weights = kick_weights(disorder.energies, disorder.squares, step, backend.double)
        self._spacing, self._taps = weights.shape
        if self._spacing == 1:
            weights, self._taps = np.ones((1, 1)), 1
        self._weights = backend.put(np.pad(weights, ((0, 0), (0, backend.team.size - 1))))
        self._nodes = backend.zeros(self._weights.shape[1], len(disorder.potential.own) * size)  # a ring
        self._next_node, self._held, self._values = -math.inf, range(0), None
        self._chunk = math.ceil(self._spacing / math.ceil(self._spacing / CHUNK))

    def rows(self, number: int) -> Array:
        """(own, state): this member's rows of U."""
        if number not in self._held:
            self._interpolate(number)
        assert self._values is not None
        return self._values[number - self._held.start, ...]

    def whole(self, number: int) -> Array:
        """(state, state)."""
        return self._backend.join(self.rows(number), self._counts)

    def _interpolate(self, number: int) -> None:
        xp, (interval, offset) = self._backend.xp, divmod(number, self._spacing)
        first, self._values = interval - (self._taps - 1) // 2, None
        while (node := int(max(self._next_node, first))) < first + self._taps:
            self._compute_nodes(range(node, node + self._backend.team.size))
        start = offset - offset % self._chunk
        stop = min(start + self._chunk, self._spacing)
        weights = xp.roll(self._weights[start:stop, :], first % self._nodes.shape[0], axis=1)
        potential = self._disorder.potential
        self._values = xp.reshape(weights @ self._nodes, (stop - start, len(potential.own), potential.size))
        self._held = range(interval * self._spacing + start, interval * self._spacing + stop)

    def _compute_nodes(self, nodes: range) -> None:
        backend, xp, disorder = self._backend, self._backend.xp, self._disorder
        size, times = disorder.potential.size, [self._origin + node * self._spacing * self._step for node in nodes]
        own, theirs = [self._nodes.shape[1]] * len(nodes), [count * size for count in self._counts]
        rows = disorder.potential.adjoint_rows(disorder.oscillators.at(times) * (self._step / HBAR))
        half = xp.reshape(backend.exchange(rows, own, theirs), (size, size))
        exponent = half + self._shifts
        exponent += backend.adjoint(half)
        del rows, half
        values = xp.reshape(backend.exchange(self._exponential(exponent), theirs, own), (len(nodes), own[0]))
        for place, node in enumerate(nodes):
            self._nodes[node % self._nodes.shape[0], :] = values[place, :]
        self._next_node = nodes.stop
