"""The phonons that the excitons make. The flow from a to b through one part of D is

    −(2/ħ) Im ∫ dt ∫ dτ |G|² D(τ) (−i/ħ) U_b(τ) C_a*(t, t − τ)

and each mode gains what is emitted into it, less what is absorbed. The phonons do not act back.
"""

import numpy as np
from scipy import ndimage

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.engine.cost.stopwatch import skim
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.threads import map_in_threads
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel


def phonons_made(model: ExcitonModel, propagators: Propagators, integrals: Complexes, progress: Progress) -> Floats:
    """Δn: (time, q, mode), from C summed over the steps up to each time as (time, element, lag)."""
    basis, grid, low = model.basis, model.basis.grid.system.grid, model.coefficients.low
    starts, weights = basis.elements.starts[basis.starts], model.coefficients.weights
    (absorbed, emitted), lags = propagators.correlations, len(propagators.correlations[0])
    responses = propagators.midpoint[:, :lags].astype(np.complex64)
    sums = np.ascontiguousarray(integrals[..., :lags].conj().swapaxes(0, 1), dtype=np.complex64)  # (element, time, lag)
    parts = np.stack([absorbed.T, emitted.T]).astype(np.complex64)  # (process, line, lag)
    shares = [model.coefficients.bath.shares(transitions.energies) for transitions in model.transitions]
    lines = len(model.coefficients.bath.lines)
    scale = (-2 * propagators.frame.rate * weights[:low, None, None]).astype(np.float32)
    momenta, groups = basis.momenta[basis.starts[: len(basis.low)]], starts[: len(basis.low)]

    def with_star(number: int) -> Floats:
        at = slice(*starts[number : number + 2])
        forth = _imaginary(sums[:low], parts[:, None] * responses[at, None])  # (a, time, process, b, line)
        back = _imaginary(responses[:low], parts[:, None, None] * sums[at].swapaxes(0, 1)[:, :, None])
        made = np.zeros((len(grid), shares[0].shape[1], len(integrals)))
        for process, transitions in enumerate(model.transitions):
            # The pair gains q as it absorbs q, or as it emits −q. Each flow comes with its reverse.
            net = (back[:, 1 - process] - forth[:, :, process]).reshape(low, len(integrals), -1) * scale
            star = transitions.strengths[number]
            weight = (1 - 2 * process) * weights[at.start] / len(star) / (2 if at.start < low else 1)
            if (second := model.second_bath) is not None and at.start < low:
                flows = np.einsum("ab,atbl->lt", second.strengths[:, at], net.reshape(*net.shape[:2], -1, lines))
                made += weight * len(star) * np.tensordot(second.yields, second.spectrum[:, None] * flows, (0, 0))
            for momentum, strengths in star.items():
                q = grid.minus[momentum, basis.momenta[basis.elements.rows[:low]]]
                by_line = strengths.swapaxes(1, 2)[..., None] * shares[process][q][:, :, None]
                gains = np.add.reduceat(by_line.reshape(low, by_line.shape[1], -1) @ net.swapaxes(1, 2), groups)
                made[grid.minus[momenta, momentum] if process else grid.minus[momentum, momenta]] += weight * gains
        return made

    total: Floats = np.zeros((len(grid), shares[0].shape[1], len(integrals)))
    for numbers in (range(len(basis.low), len(basis.multiplets)), range(len(basis.low))):
        for start in skim(range(0, len(numbers), 16), "phonons"):
            total += sum(map_in_threads(with_star, numbers[start : start + 16]))
            progress("phonons", min(start + 16, len(numbers)), len(numbers))
        if basis.doorways and numbers.start:
            total = _spread(total.reshape(*grid.size, *total.shape[1:]), basis.doorway_strides).reshape(total.shape)
    orbits = representatives([symmetry.operation.points for symmetry in basis.group])[1]
    means = np.zeros((orbits.max() + 1, *total.shape[1:]))
    np.add.at(means, orbits, total / np.bincount(orbits)[orbits, None, None])
    return np.moveaxis(means[orbits] * (model.transitions[0].energies > 0)[..., None], 2, 0)


def _imaginary(left: Complexes, right: Complexes) -> Floats:
    """Im Σ over the last axis of both, as one real product."""
    real = np.ascontiguousarray(left).view(np.float32).reshape(-1, 2 * left.shape[-1])
    swapped = np.ascontiguousarray(1j * right.conj()).view(np.float32).reshape(-1, real.shape[1])
    return (real @ swapped.T).reshape(*left.shape[:-1], *right.shape[:-1])


def _spread(values: Floats, strides: tuple[int, ...]) -> Floats:
    """Over the q between those that the doorways' coarser grid reaches."""
    for axis, stride in enumerate(strides):
        hat = (stride - np.abs(np.arange(1 - stride, stride))) / stride**2
        values = ndimage.convolve1d(values, hat, axis=axis, mode="wrap")
    return values
