"""The phonons that the excitons make. The flow from a to b through one part of D is

    −(2/ħ) Im ∫ dt ∫ dτ |G|² D(τ) (−i/ħ) U_b(τ) C_a*(t, t − τ)

and each mode gains what is emitted into it, less what is absorbed. The phonons do not act back.
"""

import numpy as np
from scipy import ndimage

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import Array, Device, rows_of
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.engine.cost.stopwatch import skim
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis, StarStrengths
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel

STRETCH = 32  # multiplets between two reports


def phonons_made(model: ExcitonModel, propagators: Propagators, integrals: Complexes, progress: Progress) -> Floats:
    """Δn: (time, q, mode), from C summed over the steps up to each time as (time, element, lag)."""
    basis, grid, low = model.basis, model.basis.grid.system.grid, model.coefficients.low
    device, xp, second = basis.grid.device, basis.grid.device.xp, model.second_bath
    starts, weights = basis.elements.starts[basis.starts].tolist(), model.coefficients.weights
    orbits = representatives([symmetry.operation.points for symmetry in basis.group])[1]
    flows = _Flows(propagators, integrals, weights[:low], device)
    (absorbed, emitted), (absorption, emission) = propagators.correlations, model.transitions
    # The pair gains q as it absorbs q, or as it emits −q. Each flow comes with its reverse.
    processes = [(absorption, -absorbed, -emitted, 1), (emission, emitted, absorbed, -1)]
    if emission is absorption and (orbits == orbits[grid.minus[0]]).all():  # then q and −q are averaged anyway
        processes = [(absorption, emitted - absorbed, absorbed - emitted, 1)]
    modes = [_Modes(basis, model.coefficients.bath.shares(transitions.energies)) for transitions, *_ in processes]
    pairs = None if second is None else device.put_single(second.strengths)
    momenta = basis.momenta[basis.starts[: len(basis.low)]]

    def with_star(number: int) -> tuple[list[tuple[Integers, Array]], Floats]:
        """What some q gain, and the flow through each line of the second bath."""
        at, gains, through_pairs = (
            slice(*starts[number : number + 2]),
            [],
            np.zeros((len(integrals), absorbed.shape[1])),
        )
        weight = weights[at.start] / (2 if at.start < low else 1)
        for (transitions, forth, back, sign), by_mode in zip(processes, modes, strict=True):
            net, star = flows.net(at, forth * weight, back * weight), transitions.strengths[number]
            if pairs is not None and at.start < low:
                through_pairs += device.get(xp.sum(xp.sum(net * pairs[:, None, at, None], axis=0), axis=1))
            q = grid.minus[star.momenta, momenta[:, None]]
            gains.append((q if sign > 0 else grid.minus[0, q], by_mode.gains(star, net) / len(star.momenta)))
        return gains, through_pairs

    total: Floats = np.zeros((len(grid), absorption.energies.shape[1], len(integrals)))
    for numbers in (range(len(basis.low), len(basis.multiplets)), range(len(basis.low))):
        for start in skim(range(0, len(numbers), STRETCH), "phonons"):
            found = device.map(with_star, numbers[start : start + STRETCH])
            for q, gains in (part for parts, _ in found for part in parts):
                for image in range(q.shape[1]):
                    total[q[:, image]] += gains[:, image]
            if second is not None:
                total += np.tensordot(second.yields, second.spectrum * sum(lines for _, lines in found), (0, 1))
            progress("phonons", min(start + STRETCH, len(numbers)), len(numbers))
        if basis.doorways and numbers.start:
            total = _spread(total.reshape(*grid.size, *total.shape[1:]), basis.doorway_strides).reshape(total.shape)
    means = np.zeros((orbits.max() + 1, *total.shape[1:]))
    np.add.at(means, orbits, total / np.bincount(orbits)[orbits, None, None])
    return np.moveaxis(means[orbits] * (absorption.energies > 0)[..., None], 2, 0)


class _Flows:
    """Between the low elements a, which have these `weights`, and any others b. They are for a |G|² of 1 eV²."""

    def __init__(self, propagators: Propagators, integrals: Complexes, weights: Floats, device: Device) -> None:
        lags, self._device = len(propagators.correlations[0]), device
        responses, sums = propagators.midpoint[:, :lags], integrals[..., :lags].conj().swapaxes(0, 1)
        self._responses, self._sums = device.put_single(responses), device.put_single(sums)  # (element, time, lag)
        scale = -2 * propagators.frame.rate * weights[:, None, None]
        self._low_responses, self._low_sums = (
            device.put_single(np.concatenate([part.imag, part.real], axis=2).reshape(-1, 2 * lags))
            for part in (responses[: len(weights), None] * scale, sums[: len(weights)] * scale)
        )

    def net(self, at: slice, forth: Complexes, back: Complexes) -> Array:
        """(a, time, b, line): from a to b through one part of D (lag, line), less from b to a through another."""
        device, xp = self._device, self._device.xp
        times, count = self._sums.shape[1], at.stop - at.start
        leaving = self._imaginary(self._low_sums, self._responses[at, None, :] * device.put_single(forth.T))
        sums = xp.permute_dims(self._sums[at, ...], (1, 0, 2))[:, :, None, :]
        returning = self._imaginary(self._low_responses, sums * device.put_single(back.T))
        net = xp.reshape(leaving, (-1, times, count, forth.shape[1]))
        net -= xp.reshape(returning, net.shape)
        return net

    def _imaginary(self, parts: Array, right: Array) -> Array:
        """Im Σ over the lags as one real product. The left factor is given as its imaginary and its real `parts`."""
        xp = self._device.xp
        return parts @ xp.reshape(xp.concat([xp.real(right), xp.imag(right)], axis=-1), (-1, parts.shape[1])).mT


class _Modes:
    """Takes flows by line to the modes, which have these `shares` (q, mode, line) in at most two adjacent lines."""

    def __init__(self, basis: ExcitonBasis, shares: Floats) -> None:
        self._basis, device = basis, basis.grid.device
        rows = basis.elements.rows[: basis.elements.starts[basis.low_count]]
        self._momenta, self._multiplets = basis.momenta[rows, None], basis.starts.searchsorted(rows, "right") - 1
        self._lower = np.minimum((shares > 0).argmax(axis=2), shares.shape[2] - 2)
        self._two_shares = np.take_along_axis(shares, self._lower[..., None] + np.arange(2), axis=2)
        self._shares = device.put_single(shares)
        self._members = device.put_single(np.arange(len(basis.low))[:, None] == self._multiplets)

    def gains(self, star: StarStrengths, flows: Array) -> Floats:
        """(low multiplet, image, mode, time), from the `flows` (a, time, b, line)."""
        device, xp, (low, times, _, lines) = self._basis.grid.device, self._basis.grid.device.xp, flows.shape
        transfers = self._basis.grid.system.grid.minus[star.momenta, self._momenta]
        shape = len(self._basis.low), *star.squares.shape[2:]
        if (loops := device.compiled("scattering")) is not None:
            gains = np.zeros((*shape, -(-times // loops.lanes) * loops.lanes), dtype=np.float32)
            arrays = star.squares, flows, np.ascontiguousarray(transfers), self._lower, self._two_shares
            loops("mode_gains", gains, self._multiplets, *star.squares.shape, times, lines, *arrays)
            return gains[..., :times]
        squares = xp.permute_dims(star.squares, (0, 2, 3, 1))[..., None]
        by_line = squares * rows_of(self._shares, transfers, device)[..., None, :]
        flows = xp.reshape(flows, (low, times, -1))
        gains = xp.reshape(by_line, (low, -1, flows.shape[2])) @ flows.mT
        return device.get(self._members @ xp.reshape(gains, (low, -1))).reshape(*shape, times)


def _spread(values: Floats, strides: tuple[int, ...]) -> Floats:
    """Over the q between those that the doorways' coarser grid reaches."""
    for axis, stride in enumerate(strides):
        hat = (stride - np.abs(np.arange(1 - stride, stride))) / stride**2
        values = ndimage.convolve1d(values, hat, axis=axis, mode="wrap")
    return values
