"""The phonons' matrix elements between excitons, with q = Q_b − Q_a and the hole at k:

    G_ν(b, a) = Nq^(−1/2) Σ [ A_b*(k,c′,v) g_c[q,k+Q_a,ν,c′,c] A_a(k,c,v) − A_b*(k,c,v′) g_v[q,k,ν,v,v′] A_a(k+q,c,v) ]

Both sums run over those k that put the state from which g starts on the inner grid, and over the pairs that hold
nearly all of A_a. So the work for one element does not grow with the grid.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device, rows_of
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.excitons.images import InnerImage, Symmetry
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.phonons.vibrations import Vibrations

CHUNK = 64  # states whose coupling, or excitons whose elements, the host works out at once
LARGER = 8  # times as many on another device
FEWEST_PAIRS = 48


@dataclass(frozen=True, eq=False)
class InnerCoupling:
    """g/√Nq from the states of the inner grid, for a pair that gains the momentum q."""

    energies: Floats  # (q, mode), eV
    tables: dict[Manifold, Array]  # (q, inner state, final band, mode), eV
    device: Device = HOST  # that holds them

    def on(self, device: Device) -> "InnerCoupling":
        """The same on this device."""
        if (device.xp, device.device) == (self.device.xp, self.device.device):
            return self
        tables = {name: device.put_as_is(self.device.get(table)) for name, table in self.tables.items()}
        return replace(self, tables=tables, device=device)

    def potentials(self, momenta: Integers, amplitudes: Complexes) -> list[Array]:
        """Of `amplitudes` (row, mode) at `momenta`, by manifold: (initial band, final band, row, inner k), eV."""
        device, xp, found = self.device, self.device.xp, []
        order, (distinct, counts) = np.argsort(momenta, kind="stable"), np.unique(momenta, return_counts=True)
        ordered, ends = device.put_single(amplitudes[order]), pairwise(np.cumsum([0, *counts]).tolist())
        groups = [(q, ordered[start:stop, :]) for q, (start, stop) in zip(distinct.tolist(), ends, strict=True)]
        for table in self.tables.values():
            by_mode = xp.reshape(table, (table.shape[0], -1, table.shape[3]))
            rows = rows_of(xp.concat([modes @ by_mode[q, ...].mT for q, modes in groups]), np.argsort(order), device)
            found.append(xp.permute_dims(xp.reshape(rows, (len(momenta), -1, *table.shape[2:3] * 2)), (2, 3, 0, 1)))
        return found


def inner_coupling(grid: InnerGrid, vibrations: Vibrations) -> InnerCoupling:
    """A mode of zero energy does not couple."""
    device, xp, (points, modes) = grid.device, grid.device.xp, vibrations.energies.shape
    scale = device.put_single(((vibrations.energies > 0) / math.sqrt(points))[:, None, None] + 0j)
    tables, parts = {}, []
    for manifold, bands in zip(MANIFOLDS, grid.bands, strict=True):
        states = (grid.points[:, None] * bands + np.arange(bands)).ravel()
        tables[manifold] = xp.empty((points, len(states), bands, modes), dtype=xp.complex64, device=device.device)
        parts += [(manifold, start, states[start : start + CHUNK]) for start in range(0, len(states), CHUNK)]

    def fill(part: tuple[Manifold, int, Integers]) -> None:
        manifold, start, states = part
        some = xp.permute_dims(vibrations.coupling(manifold, states, device), (0, 2, 3, 1))
        some *= scale
        tables[manifold][:, start : start + len(states), ...] = xp.astype(some, xp.complex64, copy=False)

    device.map(fill, parts)
    return InnerCoupling(vibrations.energies, tables, device)


class Sources:
    """The excitons a, each as its strongest pairs on every shifted copy of the inner grid."""

    def __init__(self, grid: InnerGrid, multiplets: list[Multiplet], dropped: float) -> None:
        self._grid, fine, bands, put = grid, grid.system.grid, math.prod(grid.bands), grid.device.put_as_is
        self.momenta = np.repeat([multiplet.q for multiplet in multiplets], list(map(len, multiplets)))
        copy = np.ravel_multi_index(tuple((fine.steps % grid.strides).T), grid.strides)  # of each k
        inner = grid.grid.number(fine.steps // grid.strides)
        members = np.argsort(copy.repeat(bands), kind="stable").reshape(grid.weight, -1)  # (copy, pair)
        amplitudes = np.concatenate([multiplet.amplitudes.T for multiplet in multiplets]).take(members, axis=1)
        weights = np.abs(amplitudes) ** 2 * grid.weight
        needed = (np.cumsum(np.sort(weights[:, 0]), axis=1) > dropped).sum(axis=1)
        count = min(max(int(np.quantile(needed, 0.75)), FEWEST_PAIRS), members.shape[1])
        strongest = np.sort(np.argpartition(-weights, count - 1, axis=2)[..., :count])
        values = np.take_along_axis(amplitudes, strongest, axis=2) * grid.weight  # (exciton, copy, pair)
        pairs = np.unravel_index(members[np.arange(grid.weight)[:, None], strongest], (len(fine), *grid.bands))
        self._copy, self._inner, self._plus, self._opposite = map(put, (copy, inner, fine.plus, fine.minus[0]))
        self._values, self._pairs = put(values), put(np.stack(pairs, axis=-1))  # the last axis has k, c and v
        # The electron's term takes the same pairs for every q.
        at = np.arange(len(self.momenta)), copy[fine.minus[0, self.momenta]]
        (k, c, v), (conduction, valence) = (part[at] for part in pairs), grid.bands
        self._electron_values = put(values[at])
        self._electrons = put(inner[fine.plus[self.momenta[:, None], k]] * conduction + c)
        self._electron_targets = put(k * conduction * valence + v)  # in the first conduction band

    def matrix_elements(self, coupling: InnerCoupling, momentum: int, amplitudes: Array) -> Array:
        """G: (a, b, mode), eV, for the excitons b with `amplitudes` (pair, b) at one momentum, on the device."""
        device, xp, count = self._grid.device, self._grid.device.xp, len(self.momenta)
        transfers = device.put_as_is(self._grid.system.grid.minus[momentum, self.momenta])
        if (loops := device.compiled("scattering")) is not None:
            return self._compiled_elements(loops, coupling, transfers, amplitudes)
        bras, parts, chunk = xp.conj(amplitudes), [], CHUNK * (1 if device.on_host else LARGER)
        for rows in (slice(start, min(start + chunk, count)) for start in range(0, count, chunk)):
            terms = []
            for targets, values, g in self._terms(coupling, rows, transfers[rows]):
                overlaps = xp.reshape(xp.take(bras, xp.reshape(targets, (-1,)), axis=0), (*values.shape, -1))
                overlaps *= values[..., None]
                overlaps = xp.reshape(overlaps, (values.shape[0], -1, bras.shape[1]))
                terms.append(overlaps.mT @ xp.reshape(g, (*overlaps.shape[:2], -1)))
            parts.append(terms[0] - terms[1])
        return xp.concat(parts)

    def _terms(self, coupling: InnerCoupling, rows: slice, q: Array) -> list[tuple[Array, Array, Array]]:
        """Those of the electron and of the hole, for some excitons that gain the momenta q.

        Each has the pairs that it reaches (row, pair, band), A_a (row, pair), and g (row × pair × band, mode).
        """
        grid, xp, (conduction, valence) = self._grid, self._grid.device.xp, self._grid.bands
        arange, electron, hole = partial(xp.arange, device=grid.device.device), *coupling.tables.values()

        def pick(array: Array, axes: int, numbers: Array) -> Array:
            """Along the first `axes`, as if they were one."""
            return xp.take(xp.reshape(array, (-1, *array.shape[axes:])), xp.reshape(numbers, (-1,)), axis=0)

        copies = arange(rows.start, rows.stop) * grid.weight + xp.take(self._copy, q)
        pairs, bands = pick(self._pairs, 2, copies), arange(valence)
        k = pick(self._plus, 2, xp.take(self._opposite, q)[:, None] * len(grid.system.grid) + pairs[..., 0])
        k, inner = (xp.reshape(points, (*pairs.shape[:2], 1)) for points in (k, xp.take(self._inner, k)))
        hole_rows = ((q[:, None, None] * len(grid.points) + inner) * valence + bands) * valence + pairs[..., 2:]
        return [
            (
                self._electron_targets[rows, :, None] + arange(conduction) * valence,
                self._electron_values[rows, :],
                pick(electron, 2, q[:, None] * electron.shape[1] + self._electrons[rows, :]),
            ),
            (
                (k * conduction + pairs[..., 1:2]) * valence + bands,
                pick(self._values, 2, copies),
                pick(hole, 3, hole_rows),
            ),
        ]

    def _compiled_elements(
        self, loops: Loops, coupling: InnerCoupling, transfers: Integers, amplitudes: Complexes
    ) -> Complexes:
        grid, (electron, hole) = self._grid, coupling.tables.values()
        elements = np.empty((len(transfers), amplitudes.shape[1], electron.shape[3]), dtype=np.complex64)
        bras = np.zeros(amplitudes.size + loops.lanes, dtype=np.complex64)
        np.conj(amplitudes, out=bras[: amplitudes.size].reshape(amplitudes.shape))
        sizes = len(grid.system.grid), len(grid.points), *grid.bands, self._values.shape[2]
        electrons = electron, self._electrons, self._electron_targets, self._electron_values
        holes = hole, grid.weight, self._copy, self._inner, self._plus, self._opposite, self._pairs, self._values
        loops("matrix_elements", elements, *elements.shape, bras, transfers, *sizes, *electrons, *holes)
        return elements


class InnerExcitons:
    """Images of some excitons whose momenta are on the inner grid. Every k and momentum here is numbered on that."""

    def __init__(self, grid: InnerGrid, chosen: list[tuple[Multiplet, int, Symmetry]]) -> None:
        """Each is given as its multiplet, its number in that, and the operation."""
        self._grid, device = grid, grid.device
        self.energies = np.array([multiplet.energies[n] for multiplet, n, _ in chosen])
        self.momenta = np.searchsorted(grid.points, [s.operation.points[multiplet.q] for multiplet, _, s in chosen])
        images = [InnerImage(grid, s, multiplet.q).forth(multiplet.inner[:, [n]], HOST) for multiplet, n, s in chosen]
        amplitudes = np.hstack(images)  # (pair, a)
        self.amplitudes = device.put_single(amplitudes)
        by_band = amplitudes.reshape(-1, *grid.bands, len(chosen)).transpose(1, 2, 3, 0)
        self._by_band = device.put_single(by_band.reshape(*grid.bands, -1))  # (c, v, a × k)
        self._firsts = device.put_as_is(np.arange(len(chosen))[:, None] * len(grid.grid))
        self._plus = device.put_as_is(grid.grid.plus)
        self._electrons = self._shifted(self.momenta)

    def _shifted(self, momenta: Integers) -> Array:
        """The position of (a, k + its momentum) among (a, k)."""
        device = self._grid.device
        return device.xp.reshape(rows_of(self._plus, momenta, device) + self._firsts, (-1,))

    def transfers(self, momentum: int) -> Integers:
        """(a,): what each must gain to have this momentum."""
        return self._grid.grid.minus[momentum, self.momenta]

    def scattered(self, momentum: int, conduction: Array, valence: Array) -> Array:
        """V A_a at one momentum: (pair, a), eV. V has the `InnerCoupling.potentials` of the `transfers`."""
        xp, amplitudes, bands = self._grid.device.xp, self._by_band, self._grid.bands
        electron = xp.take(xp.reshape(conduction, (bands[0], bands[0], -1)), self._electrons, axis=2)
        hole = xp.reshape(valence, (bands[1], bands[1], -1))
        shifted = xp.take(amplitudes, self._shifted(self.transfers(momentum)), axis=2)
        total = electron[0, :, None, :] * amplitudes[0, None, :, :]
        for band in range(1, bands[0]):
            total += electron[band, :, None, :] * amplitudes[band, None, :, :]
        for band in range(bands[1]):
            total -= shifted[:, band, None, :] * hole[None, :, band, :]
        by_point = xp.permute_dims(xp.reshape(total, (*bands, len(self.momenta), -1)), (3, 0, 1, 2))
        return xp.reshape(by_point, (-1, len(self.momenta)))
