"""The electron-hole kernel K[q, k, c, v, k′, c′, v′], handed out one block at a time.

The whole array is too large to hold (49 GB at 24×24 with 2+2 bands), so solvers ask a `Kernel` for the
pairs that they keep. A state is numbered k × bands + band. A pair is an electron state at k + q and a
valence state at k.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers, adjoint
from aiida_tdagwph.crystal.coulomb.interaction import SiteInteraction
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.kernel.factors import KernelFactors, PairFactors, WannierStates, block_between, square_block
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.errors import InputError

HERMITIAN = 1e-6  # eV

Pairs: TypeAlias = tuple[Integers, Integers]  # the electron and the hole state of each pair


class Kernel(Protocol):
    """Direct plus exchange term, sign and 1/Nk included."""

    @property
    def sectors(self) -> tuple[Integers, Integers]:
        """(k, c) and (k, v): a number from 0 for each state, which tells apart levels that symmetry lets cross."""

    @property
    def orbitals(self) -> WannierStates | None:
        """The states that it is between, if it knows them. They allow an inner grid, and the images of excitons."""

    @property
    def exchange_weight(self) -> float:
        """What multiplies the exchange of the dipoles at small q, as far as it knows."""

    def nbytes(self, points: int) -> tuple[float, float]:
        """On a grid of so many points: what it keeps on the host, and on the device that `block` is asked for."""

    def block(self, q: int, rows: Pairs, columns: Pairs, device: Device = HOST) -> Array:
        """(row, column), eV: the kernel between two sets of pairs, which all have the momentum q."""

    def inner_block(self, q: int, pairs: Pairs, inner: Grid) -> Complexes:
        """(pair, pair), eV, in single precision: for a sum over k on the `inner` grid, where the holes are."""

    def channels(self, electrons: Integers, holes: Integers) -> Integers:
        """A number from 0 for each pair, such that the kernel is zero between unequal numbers."""

    def exchange_factor(self, q: int, pairs: Pairs, device: Device = HOST) -> Array | None:
        """F (pair, rank) such that the exchange term is F F†, or None if the two terms are not told apart."""


@dataclass(frozen=True, eq=False)
class StoredKernel:
    """A kernel that another code computed in full."""

    grid: Grid
    values: Complexes  # (q, k, c, v, k′, c′, v′), eV
    orbitals: None = None
    exchange_weight: float = 0.0

    def __post_init__(self) -> None:
        for q, matrix in enumerate(self._matrices):
            error = np.abs(matrix - adjoint(matrix)).max()
            if error > HERMITIAN:
                raise InputError(
                    f"the kernel is not Hermitian: at q = {format_point(self.grid.points[q])}, K − K† reaches "
                    f"{error:.2g} eV (limit {HERMITIAN:g}). Its axes must be (q, k, c, v, k', c', v'); "
                    "if the difference is only noise, store (K + K†)/2"
                )

    @cached_property
    def _matrices(self) -> Complexes:
        pairs = int(np.prod(self.values.shape[1:4]))
        return self.values.reshape(-1, pairs, pairs)

    @property
    def sectors(self) -> tuple[Integers, Integers]:
        points, conduction, valence = self.values.shape[1:4]
        return np.zeros((points, conduction), dtype=np.int64), np.zeros((points, valence), dtype=np.int64)

    def nbytes(self, points: int) -> tuple[float, float]:
        return self.values.nbytes, 0.0

    def block(self, q: int, rows: Pairs, columns: Pairs, device: Device = HOST) -> Array:
        conduction, valence = self.values.shape[2:4]
        left, right = (
            (holes // valence * conduction + electrons % conduction) * valence + holes % valence
            for electrons, holes in (rows, columns)
        )
        forth, back = (device.put_as_is(self._matrices[q][np.ix_(*at)] + 0j) for at in ((left, right), (right, left)))
        return (forth + device.xp.conj(back).mT) / 2

    def inner_block(self, q: int, pairs: Pairs, inner: Grid) -> Complexes:
        assert inner.size == self.grid.size
        return self.block(q, pairs, pairs).astype(np.complex64)

    def channels(self, electrons: Integers, holes: Integers) -> Integers:
        return np.zeros(np.broadcast(electrons, holes).shape, dtype=np.int64)

    def exchange_factor(self, q: int, pairs: Pairs, device: Device = HOST) -> None:
        return None


@dataclass(frozen=True, eq=False)
class WannierKernel:
    """The kernel of charges that sit on the sites of the Wannier functions.

        direct   = −(1/Nk) Σ_st ⟨c k+q|s|c′ k′+q⟩ W_st(k − k′) ⟨v′ k′|t|v k⟩
        exchange = (weight/Nk) Σ_st ⟨c k+q|s|v k⟩ v_st(q) ⟨v′ k′|t|c′ k′+q⟩

    s and t project on the orbitals of one site; exchange may have further operators within a site. The states
    are the ones that the vertex uses.
    """

    grid: Grid
    orbitals: WannierStates
    interaction: SiteInteraction
    exchange_weight: float  # 1 for spinors, 2 for singlets of spinless bands, 0 for none

    @property
    def sectors(self) -> tuple[Integers, Integers]:
        return self.orbitals.conduction.sectors, self.orbitals.valence.sectors

    def nbytes(self, points: int) -> tuple[float, float]:
        return 0.0, 16.0 * (self.orbitals.site.max() + 1) * (points * self.sectors[1].shape[1]) ** 2

    @cached_property
    def _placed(self) -> dict[tuple[int, str], KernelFactors]:
        return {}

    def factors(self, device: Device = HOST) -> KernelFactors:
        """They are worked out once for each device."""
        if (key := (id(device.xp), str(device.device))) not in self._placed:
            found = KernelFactors(self.grid, self.orbitals, self.interaction, self.exchange_weight, device)
            self._placed.setdefault(key, found)
        return self._placed[key]

    def exchange_factor(self, q: int, pairs: Pairs, device: Device = HOST) -> Array:
        return self.factors(device).exchange_factor(q, *pairs)

    def block(self, q: int, rows: Pairs, columns: Pairs, device: Device = HOST) -> Array:
        factors = self.factors(device)
        kets = factors.of(q, *columns).conjugated(device)
        return block_between(factors.of(q, *rows), kets, factors.hole_potential, device)

    def inner_block(self, q: int, pairs: Pairs, inner: Grid) -> Complexes:
        whole, strides = self.factors().of(q, *pairs), np.floor_divide(self.grid.size, inner.size)
        k, band = np.divmod(pairs[1], bands := self.sectors[1].shape[1])
        single = PairFactors(
            (whole.exchange * math.sqrt(strides.prod())).astype(np.complex64),
            [site.astype(np.complex64) for site in whole.electrons],
            inner.number(self.grid.steps[k] // strides) * bands + band,
        )
        return square_block(single, self._inner_potential(inner))

    @cached_property
    def _inner_potentials(self) -> dict[tuple[int, ...], Complexes]:
        return {}

    def _inner_potential(self, inner: Grid) -> Complexes:
        """The holes' potential on an inner grid, with W cut off at half of that grid's supercell."""
        if inner.size not in self._inner_potentials:
            kernel = self
            if inner.size != self.grid.size:
                points = self.grid.number(inner.steps * np.floor_divide(self.grid.size, inner.size))
                orbitals = replace(self.orbitals, valence=self.orbitals.valence.select(points=points))
                kernel = replace(
                    self, grid=inner, orbitals=orbitals, interaction=self.interaction.cut_off(self.grid, inner)
                )
            self._inner_potentials[inner.size] = kernel.factors().hole_potential.astype(np.complex64)
        return self._inner_potentials[inner.size]

    def channels(self, electrons: Integers, holes: Integers) -> Integers:
        # The direct term keeps both sectors. Exchange joins the pairs whose two sectors are equal.
        conduction, valence = self.sectors
        electron, hole = conduction.ravel()[electrons], valence.ravel()[holes]
        return np.where(electron == hole, 0, electron * (valence.max() + 1) + hole + 1)
