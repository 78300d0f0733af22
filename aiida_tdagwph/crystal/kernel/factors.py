"""The factors that the blocks of a `WannierKernel` are made of, on one device and in double precision."""

from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.device import Array, Device, rows_of
from aiida_tdagwph.crystal.kernel.interaction import SiteInteraction
from aiida_tdagwph.crystal.lattice.grid import Grid


class KernelFactors:
    """The `states` are the electrons and the holes as (state, orbital), and `site` is that of each orbital."""

    def __init__(
        self,
        grid: Grid,
        states: tuple[Complexes, Complexes],
        site: Integers,
        interaction: SiteInteraction,
        exchange_weight: float,
        device: Device,
    ) -> None:
        self._grid, self._screened, self._device, put = grid, interaction.screened, device, device.put_as_is
        (electrons, holes), sites = states, [site == s for s in range(site.max() + 1)]
        self._electrons, self._holes = ([put(vectors[:, here].conj()) for here in sites] for vectors in states)
        operators = interaction.transitions
        if operators is None:
            operators = np.array([np.diag(here) for here in sites])
        # The electrons (state, orbital, 1), conjugated, and each operator on the holes (state, operator, orbital).
        self._bras, self._kets = put(electrons.conj()[..., None]), put(np.tensordot(holes, operators, axes=(1, 2)))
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

    def block(self, q: int, rows: tuple[Integers, Integers], columns: tuple[Integers, Integers]) -> Array:
        """(row, column), eV."""
        device, xp, potential = self._device, self._device.xp, self.hole_potential
        matrix = self.exchange_factor(q, *rows) @ xp.conj(self.exchange_factor(q, *columns)).mT
        elements = device.put_as_is(rows[1][:, None] * potential.shape[2]) + device.put_as_is(columns[1])
        for s, bras in enumerate(self._electrons):
            direct = rows_of(bras, rows[0], device) @ xp.conj(rows_of(bras, columns[0], device)).mT
            direct *= xp.reshape(
                xp.take(xp.reshape(potential[s, ...], (-1,)), xp.reshape(elements, (-1,))), elements.shape
            )
            matrix += direct
        return matrix
