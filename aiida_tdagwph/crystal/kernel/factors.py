"""The factors that the blocks of a `WannierKernel` are made of, on one device."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.coulomb.interaction import SiteInteraction
from aiida_tdagwph.crystal.device import Array, Device, rows_of
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.lattice.grid import Grid

STRIP = 32  # rows of a block that NumPy builds at once, which stay in the cache

Pairs: TypeAlias = tuple[Integers, Integers]  # the electron and the hole state of each pair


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


class KernelFactors:
    """For a sum over k on an `inner` grid, where the holes are. W is cut off at half of that grid's supercell."""

    def __init__(
        self,
        grids: tuple[Grid, Grid],
        states: WannierStates,
        interaction: SiteInteraction,
        exchange_weight: float,
        device: Device,
        double: bool,
    ) -> None:
        """The `grids` are the System's and the inner one."""
        grid, inner = grids
        self.inner, self.states, self.double = inner, states, double
        self._device, self._kind = device, np.complex128 if double else np.complex64
        strides, bands = np.floor_divide(grid.size, inner.size), states.valence.sectors.shape[1]
        self.inner_points = inner.number(grid.steps // strides).repeat(bands)  # of each hole state
        self._inner_holes = (grid.number(inner.steps * strides)[:, None] * bands + np.arange(bands)).ravel()
        self.screened = -(interaction if inner == grid else interaction.cut_off(grid, inner)).screened / len(inner)
        operators = interaction.transitions
        if operators is None:
            operators = np.array([np.diag(states.site == s) for s in range(states.site.max() + 1)])
        # The electrons (state, orbital, 1), conjugated, and each operator on the holes (state, operator, orbital).
        self._bras = self._put(states.by_state(states.conduction).conj()[..., None])
        self._kets = self._put(np.tensordot(states.by_state(states.valence), operators, axes=(1, 2)))
        values, vectors = np.linalg.eigh(interaction.bare * exchange_weight / len(inner))
        self._coulomb_root = self._put(vectors * np.sqrt(values.clip(0))[:, None])  # (q, operator, rank), of v(q)

    def _put(self, host: Complexes) -> Array:
        return self._device.put_as_is(np.ascontiguousarray(host, dtype=self._kind))

    def exchange_factor(self, q: int, electrons: Integers, holes: Integers) -> Array:
        """F (pair, rank) such that the exchange term is F F†."""
        charges = rows_of(self._kets, holes, self._device) @ rows_of(self._bras, electrons, self._device)
        return charges[..., 0] @ self._coulomb_root[q, ...]

    def block(self, q: int, rows: Pairs, columns: Pairs) -> Array:
        """(row, column), eV: exchange, plus for each site the electrons' overlap times the holes' potential."""
        if (loops := self._device.compiled("kernel", self.double)) is not None:
            return self._compiled_block(loops, q, rows, columns)
        device, xp, count = self._device, self._device.xp, len(rows[0])
        matrix = self.exchange_factor(q, *rows) @ device.adjoint(self.exchange_factor(q, *columns))
        first, second = (device.put_as_is(self._inner_holes.searchsorted(holes)) for _, holes in (rows, columns))
        height = STRIP if device.on_host and count <= 4 * len(columns[0]) else max(count, 1)
        for site, vectors in enumerate(self._electrons):
            bras, kets = xp.conj(rows_of(vectors, rows[0], device)), rows_of(vectors, columns[0], device).mT
            potential = self.hole_potential[site, ...]
            for strip in (slice(start, min(start + height, count)) for start in range(0, count, height)):
                direct = bras[strip, :] @ kets
                if count <= 4 * len(columns[0]):  # whole rows are the faster to copy
                    direct *= xp.take(xp.take(potential, first[strip], axis=0), second, axis=1)
                else:
                    direct *= xp.take(xp.take(potential, second, axis=1), first[strip], axis=0)
                matrix[strip, :] += direct
        return matrix

    def thin_blocks(self, q: Integers, rows: Pairs, columns: Integers) -> Array:
        """(block, row, column): some `columns` of several square blocks, whose `rows` are (block, pair)."""
        device, xp, count = self._device, self._device.xp, len(self._inner_holes)
        charges = rows_of(self._kets, rows[1], device) @ rows_of(self._bras, rows[0], device)
        exchange, chosen = charges[..., 0] @ rows_of(self._coulomb_root, q, device), device.put_as_is(columns)
        matrices, holes = (
            exchange @ device.adjoint(xp.take(exchange, chosen, axis=1)),
            self._inner_holes.searchsorted(rows[1]),
        )
        places = xp.reshape(
            device.put_as_is(holes[..., None] * count) + device.put_as_is(holes[:, None, columns]), (-1,)
        )
        for site, vectors in enumerate(self._electrons):
            kets, potential = rows_of(vectors, rows[0], device), xp.reshape(self.hole_potential[site, ...], (-1,))
            overlaps = xp.conj(kets) @ xp.take(kets, chosen, axis=1).mT
            matrices += overlaps * xp.reshape(xp.take(potential, places), overlaps.shape)
        return matrices

    @cached_property
    def _electrons(self) -> list[Array]:
        return [self._put(vectors) for vectors in self.states.by_site(self.states.conduction)]

    @cached_property
    def hole_potential(self) -> Array:
        """(s, hole, hole′) on the inner grid: the direct term without its electron factor, the same at every q."""
        device, xp, points, count = self._device, self._device.xp, len(self.inner), len(self._inner_holes)
        holes = [self._put(vectors[self._inner_holes]) for vectors in self.states.by_site(self.states.valence)]
        transfer, shape = device.put_as_is(self.inner.minus.ravel()), (points, count // points) * 2
        potential = xp.zeros((len(holes), *shape), dtype=self._bras.dtype, device=device.device)
        for t, vectors in enumerate(holes):
            overlap = xp.reshape(vectors @ device.adjoint(vectors), shape)
            for s in range(len(holes)):
                screened = xp.take(self._put(self.screened[:, s, t]), transfer)
                potential[s, ...] += xp.reshape(screened, (points, 1, points, 1)) * overlap
        return xp.reshape(potential, (len(holes), count, count))

    def _compiled_block(self, loops: Loops, q: int, rows: Pairs, columns: Pairs) -> Complexes:
        """It needs no `hole_potential`, which is the largest array of a fine grid."""
        (electrons, holes, starts), (screened, places, origin) = self._orbitals_by_site, self._doubled_cell

        def factors(pairs: Pairs) -> Complexes:
            return np.hstack([electrons[pairs[0]], holes[pairs[1]], self.exchange_factor(q, *pairs)])

        hermitian = rows[0] is columns[0] and rows[1] is columns[1]
        bras = factors(rows)
        kets = bras if hermitian else factors(columns)
        matrix = np.empty((len(bras), len(kets)), dtype=self._kind)
        sides = len(bras), bras, places[rows[1]] + origin, len(kets), kets, places[columns[1]]
        loops("block", matrix, *sides, bras.shape[1], len(starts) - 1, starts, screened, hermitian)
        return matrix

    @cached_property
    def _orbitals_by_site(self) -> tuple[Complexes, Complexes, Integers]:
        """(state, orbital) of the electrons and of the holes, and where each site's orbitals begin."""
        electrons, holes = map(self.states.by_site, (self.states.conduction, self.states.valence))
        starts = np.cumsum([0, *(site.shape[1] for site in electrons)])
        return self._put(np.hstack(electrons)), self._put(np.hstack(holes)), starts

    @cached_property
    def _doubled_cell(self) -> tuple[Complexes, Integers, int]:
        """W on a grid where k − k′ need not be wrapped around, each hole's place in that, and the place of zero."""
        doubled = Grid(tuple(2 * side - 1 for side in self.inner.size))
        largest = np.subtract(self.inner.size, 1)
        screened = self._put(self.screened[self.inner.number(doubled.steps - largest)])
        return screened, doubled.number(self.inner.steps)[self.inner_points], int(doubled.number(largest))
