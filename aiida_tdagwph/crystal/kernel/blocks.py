"""The electron-hole kernel K[q, k, c, v, k′, c′, v′], handed out one block at a time.

The whole array is too large to hold (49 GB at 24×24 with 2+2 bands), so solvers ask a `Kernel` for the
pairs that they keep. A state is numbered k × bands + band. A pair is an electron state at k + q and a
valence state at k.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.coulomb.interaction import SiteInteraction
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.kernel.convolution import Convolutions, ConvolvedBlock
from aiida_tdagwph.crystal.kernel.factors import KernelFactors, WannierStates
from aiida_tdagwph.crystal.kernel.factors import Pairs as Pairs
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.errors import InputError

HERMITIAN = 1e-6  # eV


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
        """On a grid of so many points: what it keeps on the host, and what `block` keeps without compiled loops."""

    def block(self, q: int, rows: Pairs, columns: Pairs, device: Device = HOST) -> Array:
        """(row, column), eV: the kernel between two sets of pairs, which all have the momentum q."""

    def thin_blocks(self, q: Integers, rows: Pairs, columns: Integers, device: Device) -> Complexes:
        """(block, row, column) on the host: some `columns` of square blocks whose `rows` are (block, pair)."""

    def inner_block(self, q: int, pairs: Pairs, inner: Grid, device: Device, double: bool) -> Array:
        """(pair, pair), eV: for a sum over k on the `inner` grid, where the holes are."""

    def convolved(self, q: int, pairs: Pairs, diagonal: Floats, inner: Grid, double: bool) -> ConvolvedBlock | None:
        """Such a block on the host plus a `diagonal`, in a form that can only be applied, if that is the faster."""

    def channels(self, electrons: Integers, holes: Integers) -> Integers:
        """A number from 0 for each pair, such that the kernel is zero between unequal numbers."""

    def exchange_factor(self, q: int, pairs: Pairs, device: Device = HOST) -> Array | None:
        """F (pair, rank) such that the exchange term is F F†, or None if the two terms are not told apart."""


def _one_by_one(kernel: Kernel, q: Integers, rows: Pairs, columns: Integers) -> Complexes:
    blocks = zip(q.tolist(), *rows, strict=True)
    return np.array([kernel.block(one, (e, h), (e[columns], h[columns])) for one, e, h in blocks])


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

    def thin_blocks(self, q: Integers, rows: Pairs, columns: Integers, device: Device) -> Complexes:
        return _one_by_one(self, q, rows, columns)

    def inner_block(self, q: int, pairs: Pairs, inner: Grid, device: Device, double: bool) -> Array:
        assert inner.size == self.grid.size
        return device.xp.astype(
            self.block(q, pairs, pairs, device), device.xp.complex128 if double else device.xp.complex64
        )

    def convolved(self, q: int, pairs: Pairs, diagonal: Floats, inner: Grid, double: bool) -> None:
        return None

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
    def _placed(self) -> dict[tuple[int, str, Grid, bool], KernelFactors]:
        return {}

    def factors(self, device: Device = HOST, inner: Grid | None = None, double: bool = True) -> KernelFactors:
        """They are worked out once for each device, inner grid and precision."""
        grids = self.grid, inner or self.grid
        if (key := (id(device.xp), str(device.device), grids[1], double)) not in self._placed:
            found = KernelFactors(grids, self.orbitals, self.interaction, self.exchange_weight, device, double)
            self._placed.setdefault(key, found)
        return self._placed[key]

    def exchange_factor(self, q: int, pairs: Pairs, device: Device = HOST) -> Array:
        return self.factors(device).exchange_factor(q, *pairs)

    def block(self, q: int, rows: Pairs, columns: Pairs, device: Device = HOST) -> Array:
        return self.factors(device).block(q, rows, columns)

    def thin_blocks(self, q: Integers, rows: Pairs, columns: Integers, device: Device) -> Complexes:
        if device.compiled("kernel", double=True) is not None:
            return _one_by_one(self, q, rows, columns)
        return device.get(self.factors(device).thin_blocks(q, rows, columns))

    def inner_block(self, q: int, pairs: Pairs, inner: Grid, device: Device, double: bool) -> Array:
        return self.factors(device, inner, double).block(q, pairs, pairs)

    @cached_property
    def _convolutions(self) -> dict[tuple[Grid, bool], Convolutions]:
        return {}

    def convolved(self, q: int, pairs: Pairs, diagonal: Floats, inner: Grid, double: bool) -> ConvolvedBlock | None:
        if (loops := HOST.compiled("kernel", double)) is None:
            return None
        if (inner, double) not in self._convolutions:
            self._convolutions[inner, double] = Convolutions(self.factors(HOST, inner, double), loops)
        convolutions = self._convolutions[inner, double]
        return convolutions.of(q, pairs, diagonal) if convolutions.pays(pairs) else None

    def channels(self, electrons: Integers, holes: Integers) -> Integers:
        # The direct term keeps both sectors. Exchange joins the pairs whose two sectors are equal.
        conduction, valence = self.sectors
        electron, hole = conduction.ravel()[electrons], valence.ravel()[holes]
        return np.where(electron == hole, 0, electron * (valence.max() + 1) + hole + 1)
