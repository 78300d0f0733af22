"""The phonon half of a step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at nodes some steps apart, and interpolated.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.accuracy import FINE_GRID
from aiida_tdagwph.engine.solvers.splitting.phonons.interpolation import interpolation_weights, taps
from aiida_tdagwph.engine.solvers.splitting.phonons.nodes import LOSS, KickRule, NodeKicks
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex, put_real
from aiida_tdagwph.units import HBAR

CHUNK = 12  # steps interpolated by one product, at most
ERROR = 0.014  # of an interpolated kick in single precision, over θ²
SLAB = 8192  # numbers of each node that a CPU interpolates at once, within its cache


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
        count = self._nodes.shape[1]
        width = SLAB if self._backend.card is None else count

        def fill(part: slice) -> None:
            for slab in (slice(left, min(left + width, part.stop)) for left in range(part.start, part.stop, width)):
                self._values[: stop - start, slab] = weights @ self._nodes[:, slab]

        self._backend.threads.map(fill, self._backend.threads.parts(count, 8 * count * math.prod(weights.shape)))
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
