"""The phonon half of a step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at nodes some steps apart, and interpolated.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.accuracy import FINE_GRID
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential
from aiida_tdagwph.engine.solvers.splitting.phonons.interpolation import interpolation_weights, taps
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex, put_real
from aiida_tdagwph.engine.terms.phonons import Oscillators
from aiida_tdagwph.units import HBAR

CHUNK = 12  # steps interpolated by one product, at most
LOSS = 2.5e-7  # of the norm in each fs, that an approximation may cost in single precision
ERROR = 0.014  # of an interpolated kick in single precision, over θ²
PHASE_ERROR = 0.002  # of a kick at a node in single precision, over θ²
SLAB = 8192  # numbers of each node that a CPU interpolates at once, within its cache


def kick_weights(energies: Floats, squares: Floats, step: float, double: bool) -> Floats:
    """`interpolation_weights` for phonons of these energies, each of which adds `squares` eV² to the potential."""
    angles = squares * (step / HBAR) ** 2
    loss = 1e-12 if double else LOSS * step
    # The error is not unitary. In a state it averages out the better, the more phonons there are.
    relative = ERROR * math.sqrt(min(len(energies) / FINE_GRID, 1.0))
    tolerance = loss if double else min(math.sqrt(4 * loss), relative * angles.sum() + loss)
    return interpolation_weights(energies * step / HBAR, angles, tolerance, loss, taps(double))


def kick_errors(squares: Floats, step: float) -> tuple[float, float]:
    """What the exponential at a node may be off by, in size and in phase."""
    return LOSS * step, PHASE_ERROR * float(squares.sum()) * (step / HBAR) ** 2 + LOSS * step


def node_spacing(problem: Problem, squares: Floats, step: float, double: bool) -> int:
    """The steps between nodes. It is a guess if the `squares` are not known."""
    vibrations = problem.system.vibrations
    return len(kick_weights(vibrations.energies, squares, step, double)) if vibrations and squares.any() else CHUNK


class PhononPropagator:
    """U at the times `origin` + number × `step`, for ascending numbers. It depends on no earlier call.

    Each member of a team holds its own rows of all nodes, and exponentiates one of every `team.size` nodes.
    A rank that works alone may have a batch of several `amplitudes` (batch, q, mode).
    """

    def __init__(
        self, potential: WindowPotential, amplitudes: Complexes, origin: float, step: float, weight: float = 1.0
    ) -> None:
        self._potential, self._origin, self._step = potential, origin, step
        self._scale = weight * step / HBAR
        self._backend = backend = potential.backend
        self._batch = len(amplitudes)
        self._oscillators = Oscillators(amplitudes.swapaxes(0, 1), potential.energies[:, None], backend)
        coupling, shifts = potential.coupling, potential.shifts(step)
        size, algebra = shifts.size, coupling.planes.algebra
        self.rank_rows, self._counts = backend.team.part(size), backend.team.counts(size)

        # What a Kramers pair shares joins the exponent. The rest is tiny, and acts before and after the kick.
        self._shifts = put_real(shifts.mean(axis=0) * self._scale, backend)
        halves = np.exp(-0.5j * (shifts - shifts.mean(axis=0)) * self._scale).ravel()
        order, phases = np.argsort(coupling.columns[:, : coupling.rows].ravel()), coupling.phases[:, : coupling.rows]
        self._factors = [backend.put((halves * turns.ravel())[order]) for turns in (phases, phases.conj())]
        self._order = backend.put(order)

        radius = (potential.largest + np.abs(shifts).max()) * step / HBAR
        self._exponential = Exponential(radius, backend, kick_errors(potential.squares, step), algebra)

        weights = kick_weights(potential.energies, potential.squares, step, backend.double)
        self._spacing, self._taps = weights.shape
        if self._spacing == 1:
            weights, self._taps = np.ones((1, 1)), 1
        self._weights = put_real(np.pad(weights, ((0, 0), (0, backend.team.size - 1))), backend)
        self._chunk = math.ceil(self._spacing / math.ceil(self._spacing / CHUNK))
        # Each is (batch, row, real or imaginary part, state), and the nodes are in a ring.
        self._nodes, self._values = (
            backend.xp.zeros(
                (count, 2 * self._batch * self._counts[backend.team.rank] * size),
                dtype=self._weights.dtype,
                device=backend.device,
            )
            for count in (self._weights.shape[1], self._chunk)
        )
        self._next_node, self._held = -math.inf, range(0)
        self._coming: dict[range, Callable[[], Array]] = {}

    def parts(self, number: int, whole: bool = False) -> tuple[Array, Array]:
        """(batch, row, state): the real and the imaginary part of U, or of this member's rows, until the next call."""
        if number not in self._held:
            self._interpolate(number)
        rows = self._backend.xp.reshape(self._values[number - self._held.start, :], (-1, 2, sum(self._counts)))
        rows = self._backend.join(rows, self._counts) if whole else rows
        rows = self._backend.xp.reshape(rows, (self._batch, -1, *rows.shape[1:]))
        return rows[..., 0, :], rows[..., 1, :]

    def whole(self, number: int) -> Array:
        """(state, state), for the first of the batch."""
        return as_complex(*self.parts(number, whole=True), self._backend)[0, ...]

    def _interpolate(self, number: int) -> None:
        xp, (interval, offset) = self._backend.xp, divmod(number, self._spacing)
        first = interval - (self._taps - 1) // 2
        self._fill_ring(first)
        start = offset - offset % self._chunk
        stop = min(start + self._chunk, self._spacing)
        weights = xp.roll(self._weights[start:stop, :], first % self._nodes.shape[0], axis=1)
        count = self._nodes.shape[1]
        width = SLAB if self._backend.card is None else count

        def fill(part: slice) -> None:
            for slab in (slice(left, min(left + width, part.stop)) for left in range(part.start, part.stop, width)):
                self._values[: stop - start, slab] = weights @ self._nodes[:, slab]

        self._backend.threads.map(fill, self._backend.threads.parts(count, 8 * count * math.prod(weights.shape)))
        self._held = range(interval * self._spacing + start, interval * self._spacing + stop)

    def _fill_ring(self, first: int) -> None:
        """With the nodes from this one on. A helper thread computes the next while the steps go on."""
        team, length = self._backend.team, self._nodes.shape[1]
        while (start := int(max(self._next_node, first))) < first + self._taps:
            nodes, following = range(start, start + team.size), range(start + team.size, start + 2 * team.size)
            outcome = self._coming.pop(nodes, partial(self._compute_nodes, nodes))
            if team.size == 1:  # only one thread may speak to the other ranks
                self._coming = {following: self._backend.threads.ahead(partial(self._compute_nodes, following))}
            values = outcome()
            for place, node in enumerate(nodes):
                self._nodes[node % self._nodes.shape[0], :] = values[place * length : (place + 1) * length]
            self._next_node = nodes.stop

    def _compute_nodes(self, nodes: range) -> Array:
        """Flat: this member's rows of each."""
        backend, xp, potential, coupling = self._backend, self._backend.xp, self._potential, self._potential.coupling
        times, rows = [self._origin + node * self._spacing * self._step for node in nodes], coupling.rows
        amplitudes = self._oscillators.at(times)
        amplitudes = xp.reshape(amplitudes, (amplitudes.shape[0], -1, amplitudes.shape[3]))
        conjugate = backend.exchange(coupling.conjugate_rows(amplitudes), *self._shares(rows, coupling.columns.size))
        exponent = potential.folded(xp.reshape(conjugate, (self._batch, rows, *coupling.columns.shape)))
        del conjugate
        exponent = xp.reshape(exponent, (-1, self._batch, rows * rows))
        exponent *= self._scale
        exponent[0, :, :: rows + 1] += self._shifts
        exponent = xp.reshape(exponent, (-1, self._batch, rows, rows))
        kick = coupling.planes.as_matrix(*self._exponential.cosine_and_sine(exponent))
        if len(coupling.columns) > 1:
            kick = xp.take(xp.take(kick, self._order, axis=1), self._order, axis=2)
            kick *= self._factors[0][:, None]
            kick *= self._factors[1]
        ours, theirs = self._shares(kick.shape[1], 2 * self._batch * kick.shape[1])
        return backend.exchange(xp.stack([xp.real(kick), xp.imag(kick)], axis=2), theirs, ours)

    def _shares(self, rows: int, length: int) -> tuple[list[int], list[int]]:
        """The numbers in this member's rows of each member's matrix, and in each member's rows of one."""
        team = self._backend.team
        return [team.counts(rows)[team.rank] * length] * team.size, [count * length for count in team.counts(rows)]
