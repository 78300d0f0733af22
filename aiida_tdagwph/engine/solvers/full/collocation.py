"""The weights of an exponential collocation step, for variables that obey dy/dt = −λ y + f(t).

    y(t) = exp(−λt) y(0) + ∫ exp(−λ(t − s)) f(s) ds

The source f is a known carrier wave times the polynomial through its values at Lobatto's nodes. The integral is then
exact for any λ, so only the source limits the step. It also gives y at any time within the step.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from aiida_tdagwph.crystal.arrays import Complexes, Floats

COUNT = 8  # of nodes
_INNER: Floats = np.asarray(legendre.Legendre.basis(COUNT - 1).deriv().roots(), dtype=float)
NODES = np.concatenate([[0.0], (1 + _INNER) / 2, [1.0]])  # in steps
_COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * NODES - 1, COUNT - 1))  # (Legendre polynomial, node)
_gauss = lru_cache(legendre.leggauss)


def tail_weights(carrier: float, length: float) -> Complexes:
    """(2, node): what gives the polynomial's last two Legendre coefficients, which measure what it misses of f."""
    return _COEFFICIENTS[-2:] * np.exp(1j * carrier * length * NODES)


class Convolution:
    """The integral from zero to each of the ascending `times` (fs), which begin with zero.

    `rates` are the λ, in 1/fs. Gauss's rule between the times resolves any source up to `frequency`, in rad/fs.
    """

    def __init__(self, rates: Complexes, times: Floats, frequency: float) -> None:
        lengths = np.diff(times)[:, None]
        points, weights = _gauss(6 + math.ceil((np.abs(rates).max() + frequency) * lengths.max() / 2.5))
        self.times, self.points = times, times[1:, None] - lengths * (1 - points) / 2  # (piece, point)
        # Pieces of one length share their exponentials.
        distinct, kinds = np.unique(np.round(lengths[:, 0] / times[-1], 14) * times[-1], return_inverse=True)
        before = distinct[:, None] * (1 - points) / 2
        self._kernels = (np.exp(-before[..., None] * rates) * (distinct[:, None] * weights / 2)[..., None])[kinds]
        self._decays = np.exp(-distinct[:, None] * rates)[kinds]

    def pieces(self, sources: Complexes | Floats) -> Complexes:
        """(piece, source, rate): the integral over each piece alone, from `sources` (piece, point, source)."""
        return np.ascontiguousarray(sources.swapaxes(1, 2), dtype=complex) @ self._kernels

    def accumulate(self, pieces: Complexes, start: Complexes | float = 0.0) -> Complexes:
        """(time, ..., rate): y, from its `start` and the `pieces`."""
        values = np.concatenate([np.broadcast_to(start, pieces[:1].shape), pieces])
        for before, after, decay in zip(values[:-1], values[1:], self._decays, strict=True):
            after += before * decay
        return values

    def weights(self, carrier: float = 0.0) -> Complexes:
        """(1 + node, time, rate): what y(0), and f at each node, add to y. The `carrier` is in rad/fs."""
        length = self.times[-1]
        polynomials = legendre.legvander(2 * self.points / length - 1, COUNT - 1) @ _COEFFICIENTS
        sources = polynomials * np.exp(-1j * carrier * (self.points[..., None] - length * NODES))
        pieces = self.pieces(np.pad(sources, ((0, 0), (0, 0), (1, 0))))
        return self.accumulate(pieces, np.eye(1 + COUNT, 1, dtype=complex)).swapaxes(0, 1)
