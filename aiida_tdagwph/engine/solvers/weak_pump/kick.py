"""P → Uc P Uv†, of which each member of a team, and each of its threads, works out some rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.corner import Corner, kick_products
from aiida_tdagwph.engine.solvers.splitting.planes import ComplexFactor, as_complex
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory

Parts: TypeAlias = tuple[Array, Array]  # real and imaginary
Rows: TypeAlias = Callable[[slice], tuple[Array | None, Array]]  # gives those rows of `half` and of `after`


class KickedPairs(NamedTuple):
    """The matrices of one step."""

    valence: Parts  # Uv
    before: Array  # P before the kick
    half: Array | None  # this member's rows of Uc P, which only a probe needs
    after: Array  # those of Uc P Uv†

    def of(self, member: int) -> "KickedPairs":
        """Without the leading axis of a batch."""
        (real, imaginary), half = self.valence, None if self.half is None else self.half[member, ...]
        return KickedPairs(
            (real[member, ...], imaginary[member, ...]), self.before[member, ...], half, self.after[member, ...]
        )


@dataclass(frozen=True, eq=False)
class _Panel:
    """Some rows of P beside a corner. They are put together from the low rows, the high rows' low columns, and P."""

    among_low: slice  # the low ones, among all low rows
    low: Array  # the same within the panel
    high: Array
    sources: Array  # of each element, if the low rows have their columns in the order of P
    sorted_sources: Array  # if they have the low columns first


class Kick:
    """For this trajectory or a batch of thermal ones, numbered from the time `origin`. P is (batch, electron, hole)."""

    def __init__(
        self, trajectory: Trajectory, origin: float, indices: Sequence[int] = (), probed: bool = False
    ) -> None:
        self._backend = backend = trajectory.backend
        self._kicks, self._probed, self._corner = trajectory.kicks(origin, indices), probed, trajectory.corner
        electrons, holes = trajectory.window.shape
        self._rows, self._panels = backend.team.part(electrons), dict[int, _Panel]()
        work = 6 * max(len(indices), 1) * kick_products(electrons, holes) / backend.team.size
        self._parts = backend.threads.parts(self._rows.stop - self._rows.start, work)
        if self._corner is not None:
            rows, columns = self._corner.low["conduction"], self._corner.low["valence"]
            places, others = np.arange(electrons * holes).reshape(electrons, holes), np.setdiff1d(range(holes), columns)
            self._blocks = [backend.put(block) for block in (places[:, columns], places[rows][:, others])]
            self._columns = backend.put(np.concatenate([columns, others]))
            self._panels = {part.start: self._panel(self._corner, part) for part in self._parts}

    def _panel(self, corner: Corner, part: slice) -> _Panel:
        rows, put = np.arange(self._rows.start, self._rows.stop)[part], self._backend.put
        low, columns = np.isin(rows, corner.low["conduction"]), corner.low["valence"]
        holes, count = corner.shape[1], int(low.sum())
        outer = np.arange((len(rows) - count) * len(columns)).reshape(-1, len(columns))
        sources = count * holes + outer.size + np.arange(len(rows) * holes).reshape(-1, holes)
        sources[np.ix_(~low, columns)] = count * holes + outer
        sources[low] = np.arange(count * holes).reshape(count, holes)
        sorted_sources = sources.copy()
        sorted_sources[low] = sources[low][:, np.argsort(np.argsort(~np.isin(range(holes), columns), kind="stable"))]
        first = int(np.searchsorted(corner.low["conduction"], self._rows.start + part.start))
        indices = np.flatnonzero(low), np.flatnonzero(~low), sources.ravel(), sorted_sources.ravel()
        return _Panel(slice(first, first + count), *map(put, indices))

    def idle(self, number: int, pairs: Array) -> KickedPairs:
        """While P is still zero."""
        zero = pairs[:, self._rows, :]
        return KickedPairs(self._kicks["valence"].parts(number, whole=True), pairs, zero, zero)

    def __call__(self, number: int, pairs: Array) -> KickedPairs:
        backend, xp = self._backend, self._backend.xp
        conduction, valence = self._kicks["conduction"].parts(number), self._kicks["valence"].parts(number, whole=True)
        if self._corner is None:
            work_out: Rows = partial(self._whole_rows, conduction, self._factor(pairs), self._adjoint(valence))
        else:
            work_out = self._beside_corner(number, conduction, pairs, valence)
        after = xp.empty((*conduction[0].shape[:2], pairs.shape[2]), dtype=pairs.dtype, device=backend.device)
        half = xp.empty_like(after) if self._probed else None

        def fill(rows: slice) -> None:
            halfway, after[:, rows, :] = work_out(rows)
            if half is not None:
                half[:, rows, :] = halfway

        backend.threads.map(fill, self._parts)
        return KickedPairs(valence, pairs, half, after)

    def _factor(self, pairs: Array) -> ComplexFactor:
        return ComplexFactor(self._backend.xp.real(pairs), self._backend.xp.imag(pairs), self._backend)

    def _adjoint(self, matrix: Parts) -> ComplexFactor:
        return ComplexFactor(*matrix, self._backend, adjoint=True)

    def _whole_rows(
        self, conduction: Parts, pairs: ComplexFactor, valence: ComplexFactor, rows: slice
    ) -> tuple[Array | None, Array]:
        half = pairs.after(_rows_of(conduction, rows))
        after = as_complex(*valence.after(half), self._backend)
        return as_complex(*half, self._backend) if self._probed else None, after

    def _beside_corner(self, number: int, conduction: Parts, pairs: Array, valence: Parts) -> Rows:
        backend, xp, batch = self._backend, self._backend.xp, pairs.shape[0]
        low_conduction, low_valence = (self._kicks[name].parts(number, whole=True, low=True) for name in self._kicks)
        with_low_holes, with_high_holes = (
            self._factor(xp.reshape(backend.gather(pairs, xp.reshape(block, (-1,))), (batch, *block.shape)))
            for block in self._blocks
        )
        whole = self._adjoint((xp.take(valence[0], self._columns, axis=2), xp.take(valence[1], self._columns, axis=2)))
        narrow = self._adjoint(low_valence)

        def work_out(rows: slice) -> tuple[Array | None, Array]:
            panel, before = self._panels[rows.start], pairs[:, self._rows, :][:, rows, :]
            left = with_low_holes.after(_rows_of(conduction, rows))
            right = with_high_holes.after(_rows_of(low_conduction, panel.among_low))
            real, imaginary = (
                xp.concat([xp.take(part, panel.low, axis=1), beside], axis=2)
                for part, beside in zip(left, right, strict=True)
            )
            high = xp.take(left[0], panel.high, axis=1), xp.take(left[1], panel.high, axis=1)

            def joined(low: Parts, high: Parts, sources: Array) -> Array:
                pieces = as_complex(*low, backend), as_complex(*high, backend), before
                flat = xp.concat([xp.reshape(one, (batch, one.shape[1] * one.shape[2])) for one in pieces], axis=1)
                return xp.reshape(backend.gather(flat, sources), before.shape)

            after = joined(whole.after((real, imaginary)), narrow.after(high), panel.sources)
            return joined((real, imaginary), high, panel.sorted_sources) if self._probed else None, after

        return work_out


def _rows_of(matrix: Parts, rows: slice) -> Parts:
    return matrix[0][:, rows, :], matrix[1][:, rows, :]
