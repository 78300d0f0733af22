"""How to get the phonons' propagator U at every step from its values at a few of them.

U = exp(−i(V + V†) dt/ħ) holds sums of phonon frequencies: those of n phonons with the weight θ²ⁿ/n!, where θ is
the angle that the potential turns a state by. Given that spectrum, least squares finds the best weights for the
nodes around a step, and the error that they leave. The nodes are as far apart as that error allows.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats

BINS = 64  # of frequency, up to the fastest phonon's
ORDERS = 16  # phonons in one kick, at most
CHEAP = 16  # steps between nodes, from which on a tenth of the error is worth some more nodes
LONGEST = 400  # steps between nodes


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
