"""Sums over the earlier diagonals of a two-time function.

Each element has a band of rows, one for each diagonal. Successive rows are shifted by half a column, so that points of
equal time lie above each other, and a sum over time is a product with a plain window of the band. Nothing is ever
moved: every band slides along one flat array, into the room that the next element's oldest rows leave behind.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.engine.runtime.backend import Array, Backend

ODD, EVEN = 0, 1  # the two diagonals of a step, in their order
BLOCK = 16  # steps whose rows are kept until they are read out together
STRETCH = 6  # steps that share one pass of the compiled loop over a band
SLACK = 16  # numbers at the end of the flat array, which a compiled loop may read


@dataclass(frozen=True, eq=False)
class LagFactors:
    """A matrix at each lag. Within a doublet it has a direct and a crossed term, which goes to the `other` element."""

    direct: Array  # (element, 1, lag), from the longest lag down to 1
    crossed: Array  # likewise, at the element that it multiplies
    other: Array  # (element,)

    @classmethod
    def of(cls, terms: tuple[Complexes, Complexes], other: Integers, backend: Backend) -> "LagFactors":
        """From those of `MatrixElements`, as (element, lag) for an even number of lags."""
        direct, crossed = (backend.put(part[:, None, :0:-1]) for part in (terms[0], terms[1][other]))
        return cls(direct, crossed, backend.put(other))


@dataclass(frozen=True, eq=False)
class _Window:
    """The columns of a band that a sum is wanted for."""

    first: dict[int, int]  # by diagonal
    width: int
    reach: int  # a row that is a diagonals old is zero from the window's column `reach` − a/2 on


def band_size(lags: float, extra: int = 0) -> float:
    """The numbers that one element has in a band with `extra` rows."""
    return (lags + 2 + extra) * (lags + 2)


class _Band:
    """For so many `steps`, whose diagonals have `columns` points. Each step shifts the rows by `drift` columns."""

    def __init__(self, elements: int, columns: int, steps: int, extra: int, drift: int, backend: Backend) -> None:
        self._backend, self._columns, self._depth = backend, columns, 2 * columns - 1
        self._shape = elements, self._depth + 2 + extra, 2 * columns + 1
        self._size, self._stride = math.prod(self._shape), 2 * self._shape[2] + drift
        self._flat = backend.zeros(self._size + (steps + STRETCH) * self._stride + SLACK)
        self._loops = backend.compiled("two_time", backend.double)
        self._ahead: dict[LagFactors, tuple[int, dict[tuple[int, int], Complexes]]] = {}
        self._move_to(0)

    def _move_to(self, taken: int) -> None:
        """The last two `_rows` are then those of the step that makes so many."""
        self._taken, start = taken, taken * self._stride
        self._rows = self._backend.xp.reshape(self._flat[start : start + self._size], self._shape, copy=False)

    def _row(self, diagonal: int) -> slice:
        return slice(self._shape[1] - 2 + diagonal, self._shape[1] - 1 + diagonal)

    def _summed(self, diagonal: int, factors: LagFactors, window: _Window) -> Array:
        """Over the rows before that of this `diagonal`."""
        if self._loops is not None:
            return self._summed_in_stretches(self._loops, diagonal, factors, window)
        last, first = self._row(diagonal).start, window.first[diagonal]
        rows = self._rows[:, last - self._depth : last, first : first + window.width]
        return factors.direct @ rows + self._backend.xp.take(factors.crossed @ rows, factors.other, axis=0)

    def _summed_in_stretches(self, loops: Loops, diagonal: int, factors: LagFactors, window: _Window) -> Complexes:
        """One pass over the band serves a `STRETCH` of steps. Each diagonal then adds the rows that have come since."""
        (elements, height, pitch), threads, depth = self._shape, self._backend.threads, self._depth
        begun = self._taken - (self._taken - 1) % STRETCH

        def add(sums: Complexes, places: list[tuple[int, int]], recent: bool) -> None:
            table = []
            for taken, turn in places:
                offset = taken * self._stride + (height - 2 + turn - depth) * pitch + window.first[turn]
                since = min(2 * (taken - begun) + turn, depth)
                table.append((offset, *((since, 1) if recent else (depth, since + 1)), window.width))
            band = (
                self._flat,
                height * pitch,
                pitch,
                depth,
                window.reach,
                factors.direct,
                factors.crossed,
                factors.other,
            )
            arguments = sums, elements, window.width, np.array(table), len(table), *band
            parts = threads.parts(elements, 30 * sums.size * table[0][1])
            threads.map(lambda part: loops("history_sums", *arguments, part.start, part.stop), parts)

        if self._ahead.get(factors, [0])[0] != begun:
            places = [(taken, turn) for taken in range(self._taken, begun + STRETCH) for turn in window.first]
            add(sums := np.zeros((len(places), elements, 1, window.width), self._flat.dtype), places, recent=False)
            self._ahead[factors] = begun, dict(zip(places, sums, strict=True))
        add(sums := self._ahead[factors][1].pop((self._taken, diagonal)), [(self._taken, diagonal)], recent=True)
        return sums

    def state(self) -> Complexes:
        return self._backend.get(self._rows)

    def restore(self, rows: Complexes, taken: int) -> None:
        self._move_to(taken)
        self._rows[...], self._ahead = self._backend.put(rows), {}


class CorrelationHistory(_Band):
    """C at lags of both signs, for sums over its first time."""

    def __init__(self, elements: int, columns: int, steps: int, backend: Backend) -> None:
        super().__init__(elements, columns, steps, 2 * BLOCK, -1, backend)
        self._window = _Window({ODD: columns + 1, EVEN: columns}, columns, 3 * columns)

    def begin_step(self) -> None:
        self._move_to(self._taken + 1)

    def memory(self, diagonal: int, self_energy: LagFactors) -> Array:
        """Σ(j) C(n − j, m), summed over j ≥ 1."""
        return self._summed(diagonal, self_energy, self._window)

    def store(self, diagonal: int, values: Array, adjoint: Array) -> None:
        row, first = self._row(diagonal), self._window.first[diagonal]
        self._rows[:, row, 1 : self._columns + 1] = self._backend.xp.flip(adjoint, axis=2)
        self._rows[:, row, first : first + self._columns] = values

    def latest(self, steps: int, lags: int) -> Array:
        """(element, step, lag): C(n, n − lag) for the last `steps`, which are at most a `BLOCK`."""
        xp, (elements, height, pitch) = self._backend.xp, self._shape
        back, lag = np.arange(steps - 1, -1, -1)[:, None], np.arange(lags)
        places = (height - 1 - 2 * back - lag) * pitch + self._columns + lag + back
        rows = self._backend.gather(self._rows, self._backend.put(places.ravel()))
        return xp.reshape(rows, (elements, steps, lags))


class SourceHistory(_Band):
    """S at positive lags, for sums over its second time."""

    def __init__(self, elements: int, columns: int, steps: int, backend: Backend) -> None:
        super().__init__(elements, columns, steps, 0, 1, backend)
        self._window, self._first_column = _Window({ODD: 0, EVEN: 0}, columns, columns), _Window({EVEN: 0}, 1, columns)

    def begin_step(self) -> None:
        self._move_to(self._taken + 1)
        self._rows[:, -2:, self._columns :] = 0  # the lags beyond the memory

    def noise(self, diagonal: int, response: LagFactors) -> Array:
        """S(n, m − i) R†(i), summed over i ≥ 1."""
        return self._summed(diagonal, response, self._window)

    def noise_at_equal_times(self, response: LagFactors) -> Array:
        """The same for the first column of the even diagonal alone."""
        return self._summed(EVEN, response, self._first_column)

    def store(self, diagonal: int, values: Array) -> None:
        self._rows[:, self._row(diagonal), : self._columns] = values


class RunningSums:
    """X(n, n − j) M†(j), summed over j ≥ 1. Each n gains its terms as the diagonals pass, so that X is not kept."""

    def __init__(self, terms: tuple[Complexes, Complexes], other: Integers, backend: Backend) -> None:
        """`terms` are those of M `on_right`, conjugated, as (element, lag) for an even number of lags."""
        factors = np.stack([terms[0], terms[1][other]], axis=1) * (np.arange(terms[0].shape[1]) > 0)
        self._factors = backend.put(factors[..., 1::2]), backend.put(factors[..., ::2])
        self._xp, self._other, self._none = backend.xp, backend.put(other), backend.zeros(len(other), 2, 1)
        self.sums = backend.zeros(*self._factors[0].shape)  # (element, direct or crossed, column)

    def add(self, diagonal: int, values: Array) -> None:
        self.sums += self._factors[diagonal] * values

    def current(self) -> Array:
        """That of this step, once its odd diagonal is added."""
        return self.sums[:, :1, :1] + self._xp.take(self.sums[:, 1:, :1], self._other, axis=0)

    def begin_step(self) -> None:
        self.sums = self._xp.concat([self.sums[..., 1:], self._none], axis=2)
