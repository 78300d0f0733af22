"""The phonon half of a step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at nodes some steps apart, and interpolated.

U = exp(−i(V + V†) dt/ħ) holds sums of phonon frequencies: those of n phonons with the weight θ²ⁿ/n!, where θ is
the angle that the potential turns a state by. Given that spectrum, least squares finds the best weights for the
nodes around a step, and the error that they leave. The nodes are as far apart as that error allows.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.accuracy import FINE_GRID
from aiida_tdagwph.engine.solvers.splitting.phonons.nodes import LOSS, KickRule, NodeKicks
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex, mix_into, put_real
from aiida_tdagwph.units import HBAR

BINS = 64  # of frequency, up to the fastest phonon's
ORDERS = 16  # phonons in one kick, at most
CHEAP = 16  # steps between nodes, from which on a tenth of the error is worth some more nodes
LONGEST = 400  # steps between nodes
CHUNK = 12  # steps interpolated by one product, at most
ERROR = 0.014  # of an interpolated kick in single precision, over θ²


def taps(double: bool) -> int:
    """The nodes that enter one step."""
    return 14 if double else 10


def interpolation_weights(turns: Floats, squares: Floats, tolerance: float, loss: float, count: int) -> Floats:
    """(step, node): weights for the steps from node `count`/2 − 1 up to the next, with an error below `tolerance`.

    Each phonon `turns` by so many radians in one step, and adds `squares` to θ². A step may change the
    norm by `loss`.
    """
    frequencies, orders = _spectrum(turns, squares, tolerance)

    def fit(spacing: int, step: float) -> tuple[Floats, float]:
        angles = np.outer(frequencies, spacing * (np.arange(count) - count // 2 + 1) - step)
        amplitudes, cosines = np.sqrt(orders.sum(axis=0)), np.cos(angles)
        # An error that is in phase with U changes the norm at first order, and adds up over the steps.
        norms = orders * (tolerance / loss)
        basis = np.concatenate([amplitudes[:, None] * cosines, amplitudes[:, None] * np.sin(angles), norms @ cosines])
        wanted = np.concatenate([amplitudes, np.zeros(len(frequencies)), norms.sum(axis=1)])
        weights = np.linalg.lstsq(basis, wanted, rcond=1e-15)[0]
        return weights, float(np.linalg.norm(basis @ weights - wanted))

    spacing = 1
    while (wider := spacing + 1 + spacing // 10) <= LONGEST and fit(wider, wider / 2)[1] <= tolerance:
        spacing = wider
    spacing = min(spacing, max(CHEAP, round(0.85 * spacing)))
    return np.array([np.eye(count)[count // 2 - 1], *(fit(spacing, step)[0] for step in range(1, spacing))])


def _spectrum(turns: Floats, squares: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Frequencies from zero, in radians per step, and U's weight at each: (phonons involved, frequency)."""
    unit = max(float(turns.max()), 1e-12) / BINS
    half = np.bincount(np.rint(turns / unit).astype(int).ravel(), squares.ravel() / 2, BINS + 1)
    single = np.concatenate([half[:0:-1], [2 * half[0]], half[1:]])
    term, orders = np.ones(1), np.zeros((ORDERS + 1, ORDERS * BINS + 1))
    for order, weights in enumerate(orders):
        weights[: len(term) // 2 + 1] = term[len(term) // 2 :]
        term = np.convolve(term, single) / (order + 1)
    orders[:, 1:] *= 2  # for the negative frequencies
    orders /= orders.sum()
    needed = np.flatnonzero(orders.sum(axis=0) > 1e-6 * tolerance**2)
    return unit * needed, orders[:, needed]


def kick_weights(energies: Floats, squares: Floats, step: float, double: bool) -> Floats:
    """`interpolation_weights` for phonons of these energies, each of which adds `squares` eV² to the potential."""
    angles = squares * (step / HBAR) ** 2
    loss = 1e-12 if double else LOSS * step
    # The error is not unitary. In a state it averages out the better, the more phonons there are.
    relative = ERROR * math.sqrt(min(len(energies) / FINE_GRID, 1.0))
    tolerance = loss if double else min(math.sqrt(4 * loss), relative * angles.sum() + loss)
    return interpolation_weights(energies * step / HBAR, angles, tolerance, loss, taps(double))


class PhononPropagator:
    """U at the times `origin` + number × step, for ascending numbers. It depends on no earlier call.

    Each member of a team holds its own rows of all nodes. A rank that works alone may have a batch of several
    `amplitudes` (batch, q, mode). With the positions of the `low` states, there is a second U among those alone.
    """

    def __init__(
        self,
        potential: WindowPotential,
        amplitudes: Complexes,
        origin: float,
        rule: KickRule,
        low: Integers | None = None,
    ) -> None:
        self._origin, self._step, self._batch = origin, rule.step, len(amplitudes)
        self._backend = backend = potential.backend
        self._exact, team = NodeKicks(potential, amplitudes, rule, low), backend.team
        lengths = [2 * self._batch * team.counts(size)[team.rank] * size for size in self._exact.sizes]
        self._places = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]

        weights = kick_weights(potential.energies, potential.squares, rule.step, backend.double)
        self._spacing, self._taps = weights.shape
        if self._spacing == 1:
            weights, self._taps = np.ones((1, 1)), 1
        self._weights = put_real(np.pad(weights, ((0, 0), (0, team.size - 1))), backend)
        self._chunk = math.ceil(self._spacing / math.ceil(self._spacing / CHUNK))
        # Each has every U as (batch, row, real or imaginary part, state), and the nodes are in a ring.
        self._nodes, self._values = (
            backend.xp.zeros((count, sum(lengths)), dtype=self._weights.dtype, device=backend.device)
            for count in (self._weights.shape[1], self._chunk)
        )
        self._next_node, self._held = -math.inf, range(0)
        self._coming: dict[range, Callable[[], list[Array]]] = {}

    def parts(self, number: int, whole: bool = False, low: bool = False) -> tuple[Array, Array]:
        """(batch, row, state): the real and the imaginary part of U, or of this member's rows, until the next step."""
        if number not in self._held:
            self._interpolate(number)
        backend, size = self._backend, self._exact.sizes[low]
        rows = backend.xp.reshape(self._values[number - self._held.start, self._places[low]], (-1, 2, size))
        rows = backend.join(rows, backend.team.counts(size)) if whole else rows
        rows = backend.xp.reshape(rows, (self._batch, -1, *rows.shape[1:]))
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
        mix_into(self._values, weights, self._nodes, self._backend)
        self._held = range(interval * self._spacing + start, interval * self._spacing + stop)

    def _fill_ring(self, first: int) -> None:
        """With the nodes from this one on. A helper thread computes the next while the steps go on."""
        team, threads, stop = self._backend.team, self._backend.threads, first + self._taps
        while (start := int(max(self._next_node, first))) < stop:
            nodes, following = range(start, start + team.size), range(start + team.size, start + 2 * team.size)
            outcome = self._coming.pop(nodes, None)
            # Only one thread may speak to the other ranks. While the ring is short of many, both take every other one.
            if team.size == 1 and (outcome is None or following.start >= stop):
                self._coming = {following: threads.ahead(self._task(following))}
            for place, values in zip(self._places, (outcome or self._task(nodes))(), strict=True):
                length = place.stop - place.start
                for count, node in enumerate(nodes):
                    self._nodes[node % self._nodes.shape[0], place] = values[count * length : (count + 1) * length]
            self._next_node = nodes.stop

    def _task(self, nodes: range) -> Callable[[], list[Array]]:
        """It does not refer to this object, whose ring would then outlive it."""
        return partial(self._exact, [self._origin + node * self._spacing * self._step for node in nodes])
