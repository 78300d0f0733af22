"""The factors that the blocks of a `WannierKernel` are made of, on one device."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.coulomb.interaction import SiteInteraction
from aiida_tdagwph.crystal.device import HOST, Array, Device, rows_of
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.lattice.grid import Grid

STRIP = 32  # rows of a square block that are built at once, which stay in the cache


@dataclass(frozen=True, eq=False)
class WannierStates:
    """A System's Bloch states in the Wannier functions, each of which sits on a site."""

    conduction: BlochStates
    valence: BlochStates
    site: Integers  # (orbital,)

    def by_state(self, states: BlochStates) -> Complexes:
        """(state, orbital)."""
        return states.vectors.swapaxes(1, 2).reshape(-1, len(self.site))

    def by_site(self, states: BlochStates) -> list[Complexes]:
        """For each site: (state, orbital of that site)."""
        vectors = self.by_state(states)
        return [vectors[:, self.site == s] for s in range(self.site.max() + 1)]


@dataclass(frozen=True, eq=False)
class PairFactors:
    """All that a block needs to know of its rows, or conjugated of its columns."""

    exchange: Array  # (pair, rank)
    electrons: list[Array]  # for each site: (pair, orbital)
    holes: Array  # (pair,): their numbers in the hole potential

    def __getitem__(self, part: slice) -> "PairFactors":
        return PairFactors(self.exchange[part, :], [site[part, :] for site in self.electrons], self.holes[part])

    def conjugated(self, device: Device) -> "PairFactors":
        return PairFactors(device.xp.conj(self.exchange), list(map(device.xp.conj, self.electrons)), self.holes)


def block_between(rows: PairFactors, columns: PairFactors, hole_potential: Array, device: Device) -> Array:
    """(row, column), eV: exchange, plus for each site the electrons' overlap times the holes' potential."""
    take, matrix = device.xp.take, rows.exchange @ columns.exchange.mT
    for site, (bras, kets) in enumerate(zip(rows.electrons, columns.electrons, strict=True)):
        direct = bras @ kets.mT
        if matrix.shape[0] <= 4 * matrix.shape[1]:  # whole rows are the faster to copy
            direct *= take(take(hole_potential[site, ...], rows.holes, axis=0), columns.holes, axis=1)
        else:
            direct *= take(take(hole_potential[site, ...], columns.holes, axis=1), rows.holes, axis=0)
        matrix += direct
    return matrix


def square_block(pairs: PairFactors, hole_potential: Complexes) -> Complexes:
    """The block of some pairs with themselves, on the host. Only one triangle of it is worked out."""
    columns, matrix = pairs.conjugated(HOST), np.empty((len(pairs.holes),) * 2, dtype=hole_potential.dtype)
    for start in range(0, len(matrix), STRIP):
        rows = slice(start, start + STRIP)
        matrix[rows, start:] = strip = block_between(pairs[rows], columns[start:], hole_potential, HOST)
        np.conj(strip[:, STRIP:].T, out=matrix[rows.stop :, rows])
    return matrix


class KernelFactors:
    """In double precision."""

    def __init__(
        self, grid: Grid, states: WannierStates, interaction: SiteInteraction, exchange_weight: float, device: Device
    ) -> None:
        self._grid, self._screened, self._device, put = grid, interaction.screened, device, device.put_as_is
        self._electrons = [put(vectors.conj()) for vectors in states.by_site(states.conduction)]
        self._holes = [put(vectors.conj()) for vectors in states.by_site(states.valence)]
        operators = interaction.transitions
        if operators is None:
            operators = np.array([np.diag(states.site == s) for s in range(len(self._holes))])
        # The electrons (state, orbital, 1), conjugated, and each operator on the holes (state, operator, orbital).
        self._bras = put(states.by_state(states.conduction).conj()[..., None])
        self._kets = put(np.tensordot(states.by_state(states.valence), operators, axes=(1, 2)))
        values, vectors = np.linalg.eigh(interaction.bare * exchange_weight / len(grid))
        self._coulomb_root = put(vectors * np.sqrt(values.clip(0))[:, None] + 0j)  # (q, operator, rank), of v(q)

    @cached_property
    def hole_potential(self) -> Array:
        """(s, hole, hole′): the direct term without its electron factor, the same at every q."""
        xp, put, points, count = self._device.xp, self._device.put_as_is, len(self._grid), self._holes[0].shape[0]
        transfer = put(self._grid.minus.repeat(count // points, axis=1).ravel())
        shape = len(self._holes), points, count // points, count
        potential = xp.zeros(shape, dtype=xp.complex128, device=self._device.device)
        for t, vectors in enumerate(self._holes):
            overlap = xp.reshape((xp.conj(vectors) / points) @ vectors.mT, shape[1:])
            for s in range(len(self._holes)):
                screened = xp.take(put(self._screened[:, s, t] + 0j), transfer)
                potential[s, ...] -= xp.reshape(screened, (points, 1, count)) * overlap
        return xp.reshape(potential, (len(self._holes), count, count))

    def exchange_factor(self, q: int, electrons: Integers, holes: Integers) -> Array:
        """F (pair, rank) such that the exchange term is F F†."""
        charges = rows_of(self._kets, holes, self._device) @ rows_of(self._bras, electrons, self._device)
        return charges[..., 0] @ self._coulomb_root[q, ...]

    def of(self, q: int, electrons: Integers, holes: Integers) -> PairFactors:
        """Those of some pairs with the momentum q."""
        sites = [rows_of(bras, electrons, self._device) for bras in self._electrons]
        return PairFactors(self.exchange_factor(q, electrons, holes), sites, self._device.put_as_is(holes))
