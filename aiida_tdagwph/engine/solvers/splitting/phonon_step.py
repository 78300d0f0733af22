"""The phonon half of a step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at nodes some steps apart, and interpolated.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.accuracy import FINE_GRID
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential, spectral_radius
from aiida_tdagwph.engine.solvers.splitting.folding import HEAT, scattering_denominators
from aiida_tdagwph.engine.solvers.splitting.interpolation import interpolation_weights, taps
from aiida_tdagwph.engine.terms.phonons import Oscillators, PhononPotential
from aiida_tdagwph.units import HBAR

CHUNK = 12  # steps interpolated by one product, at most
LOSS = 2.5e-7  # of the norm in each fs, that an approximation may cost in single precision
ERROR = 0.014  # of an interpolated kick in single precision, over θ²
SAMPLE_TIMES = 0.0, 173.0, 611.0  # fs; where the potential's largest eigenvalue is looked up


def kick_weights(energies: Floats, squares: Floats, step: float, double: bool) -> Floats:
    """`interpolation_weights` for phonons of these energies, each of which adds `squares` eV² to the potential."""
    angles = squares * (step / HBAR) ** 2
    loss = 1e-12 if double else LOSS * step
    # The error is not unitary. In a state it averages out the better, the more phonons there are.
    relative = ERROR * math.sqrt(min(len(energies) / FINE_GRID, 1.0))
    tolerance = loss if double else min(math.sqrt(4 * loss), relative * angles.sum() + loss)
    return interpolation_weights(energies * step / HBAR, angles, tolerance, loss, taps(double))


def node_spacing(problem: Problem, squares: Floats, step: float, double: bool) -> int:
    """The steps between nodes. It is a guess if the `squares` are not known."""
    vibrations = problem.system.vibrations
    return len(kick_weights(vibrations.energies, squares, step, double)) if vibrations and squares.any() else CHUNK


class TrajectoryPotential:
    """The potential of one trajectory among the kept states of one manifold, and its statistics.

    `offsets` (k, band), eV, are what the static step leaves out of the band energies.
    """

    def __init__(
        self,
        system: System,
        manifold: Manifold,
        coupling: PhononPotential,
        amplitudes: Complexes,
        offsets: Floats,
        backend: Backend,
    ) -> None:
        assert system.vibrations is not None
        self.coupling, self.energies, self.backend = coupling, system.vibrations.energies, backend
        self.oscillators = Oscillators(amplitudes, self.energies, backend)
        levels, kept = system.levels(manifold).ravel()[coupling.states], coupling.kept
        by_element, by_mode = coupling.mean_squares(amplitudes)
        self.squares: Floats = 2 * backend.team.total(by_mode) / kept  # (q, mode), eV²
        self.size = math.sqrt(self.squares.sum())  # eV: the root mean square of V + V†

        rows = np.arange(coupling.size)[backend.team.part(coupling.size)]
        rows = rows[rows < kept]
        weighted, moments = by_element[: len(rows), :kept] * (levels[rows, None] - levels[:kept]), np.zeros(kept)
        moments[rows] = weighted.sum(axis=1)
        self._moments = backend.team.total(moments - weighted.sum(axis=0))  # Σ_m |V + V†|²_nm (ε_n − ε_m)
        self._offsets = offsets.ravel()[coupling.states[:kept]]

        sign = 1 if manifold == "conduction" else -1
        depths = sign * levels - (sign * levels).min()
        resolvent, low = -sign / scattering_denominators(depths[kept:]), depths[rows] <= HEAT
        self._resolvent = backend.put(resolvent)
        # The weight that the states near the band edge have outside the window.
        outside = 2 * (by_element[: len(rows), kept:][low] @ resolvent**2).sum()
        self.outside = float(backend.team.total(outside) / (depths[:kept] <= HEAT).sum())

    def folded(self, half: Array) -> Array:
        """(kept, kept), eV: the potential with the other states folded in, from V or V† between all states."""
        kept, adjoint = self.coupling.kept, self.backend.adjoint
        rows = half[:kept, :] + adjoint(half[:, :kept])
        if kept == self.coupling.size:
            return rows
        return rows[:, :kept] + (rows[:, kept:] * self._resolvent) @ adjoint(rows[:, kept:])

    def shifts(self, step: float) -> Floats:
        """(kept,), eV: what a kick adds to the diagonal.

        Kicks dt apart shift a level by Σ |V|² (dt/2ħ) cot(Δ dt/2ħ) where it should be Σ |V|²/Δ. The second term
        makes up for the leading difference, as Takahashi and Imada's does.
        """
        return self._offsets + self._moments * (step / HBAR) ** 2 / 12


class PhononPropagator:
    """U at the times `origin` + number × `step`, for ascending numbers. It depends on no earlier call.

    Each member of a team holds its own rows of all nodes, and exponentiates one of every `team.size` nodes.
    """

    def __init__(self, potential: TrajectoryPotential, origin: float, step: float, weight: float = 1.0) -> None:
        self._potential, self._origin, self._step = potential, origin, step
        self._scale = weight * step / HBAR
        self._backend = backend = potential.backend
        size, shifts = potential.coupling.kept, potential.shifts(step)
        self._shifts = backend.put(np.diag(shifts * self._scale))
        self.rank_rows, self._counts = backend.team.part(size), backend.team.counts(size)

        potentials = (potential.folded(potential.coupling.adjoint(potential.oscillators.at([t]))) for t in SAMPLE_TIMES)
        largest = max(2.5 * potential.size, *(spectral_radius(matrix, backend) for matrix in potentials))
        self._exponential = Exponential((largest + np.abs(shifts).max()) * step / HBAR, backend, LOSS * step)

        weights = kick_weights(potential.energies, potential.squares, step, backend.double)
        self._spacing, self._taps = weights.shape
        if self._spacing == 1:
            weights, self._taps = np.ones((1, 1)), 1
        self._weights = backend.put(np.pad(weights, ((0, 0), (0, backend.team.size - 1))))
        self._nodes = backend.zeros(self._weights.shape[1], self._counts[backend.team.rank] * size)  # a ring
        self._next_node, self._held, self._values = -math.inf, range(0), None
        self._chunk = math.ceil(self._spacing / math.ceil(self._spacing / CHUNK))

    def rows(self, number: int) -> Array:
        """(row, state): this member's rows of U."""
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
        self._values = xp.reshape(weights @ self._nodes, (stop - start, -1, sum(self._counts)))
        self._held = range(interval * self._spacing + start, interval * self._spacing + stop)

    def _compute_nodes(self, nodes: range) -> None:
        backend, xp, potential = self._backend, self._backend.xp, self._potential
        size, times = potential.coupling.size, [self._origin + node * self._spacing * self._step for node in nodes]
        ours, theirs = self._shares(size)
        half = backend.exchange(potential.coupling.adjoint_rows(potential.oscillators.at(times)), ours, theirs)
        exponent = potential.folded(xp.reshape(half, (size, size))) * self._scale
        exponent += self._shifts
        del half
        ours, theirs = self._shares(potential.coupling.kept)
        values = xp.reshape(backend.exchange(self._exponential(exponent), theirs, ours), (len(nodes), ours[0]))
        for place, node in enumerate(nodes):
            self._nodes[node % self._nodes.shape[0], :] = values[place, :]
        self._next_node = nodes.stop

    def _shares(self, size: int) -> tuple[list[int], list[int]]:
        """The elements in this member's rows of each member's matrix, and in each member's rows of one."""
        team = self._backend.team
        return [team.counts(size)[team.rank] * size] * team.size, [count * size for count in team.counts(size)]
