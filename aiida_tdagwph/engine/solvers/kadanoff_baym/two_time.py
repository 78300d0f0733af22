"""The Kadanoff-Baym equation for the incoherent part of C(n, m) = ⟨ψ̄(n) ψ̄†(m)⟩, with h, R and Σ of `dyson`:

    C(n, m) = R(0) [ Σ(j) C(n − j, m) − ⟨ψ(n) ψ̄†(m)⟩/h + S(n, m − i) R†(i) ],    summed over j ≥ 1 and i ≥ 0
    S(n, m) = K*(n − m) [ C(n, m) + φ̄(n) φ̄†(m) ]

`docs/two-time.md` derives it. `TwoTimeFunction` is the physics, and the two classes below it hold the indices.
"""

import math

import numpy as np

from aiida_tdagwph.engine.control import State
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal

RESIDUE = {False: 1e-6, True: 1e-8}  # of the rate of scattering, in single and in double precision


def stretch_of(lags: float) -> int:
    """The steps that share one pass over the history."""
    return max(math.isqrt(int(2 * lags)), 1)


class TwoTimeFunction:
    """Holds C between the last `lags` steps. All arrays run over the `MatrixElements`."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        self._backend = backend
        self._half = 0.5j * propagators.frame.rate
        self._decay = propagators.decay
        self._scattering = _InScattering(model, propagators, backend)
        self._products = _Products(model, propagators, backend)
        self._history = backend.zeros(len(model.elements), propagators.lags, propagators.lags)  # C(n, m)
        self._leading = backend.zeros(len(model.elements), propagators.lags)  # ⟨ψ(n) ψ̄†(n − lag)⟩
        self.density = backend.zeros(len(model.elements))  # ⟨ψ(n) ψ†(n)⟩

    def advance(self, number: int, coherent: Array) -> Array:
        """Take step n, and return C(n, n − lag) as (element, lag). `coherent` is φ̄(n) φ̄†(n − lag) as (lag, element)."""
        products, leading = self._products, self._leading
        respond, adjoint = products.respond, products.adjoint
        sources = self._backend.zeros(leading.shape[0], min(self._scattering.lags, number + 1))  # S(n, n − lag)

        # Unequal times, from the longest lag down.
        row = respond(products.memory(self._history, number) - leading.mT / self._half)
        for lag in range(sources.shape[1] - 1, 0, -1):
            row[lag, :] = self._with_noise(lag, row[lag, :], sources, coherent)

        # Equal times: first ⟨ψ̄(n) ψ†(n)⟩, then C(n, n).
        memory = products.memories(adjoint(leading), adjoint(row.mT))
        trailing = respond(memory[0, :] + products.noise(sources, 0, "start") - self.density / self._half)
        leading[:, 0] = adjoint(trailing)
        equal = self._with_noise(0, respond(memory[1, :] - leading[:, 0] / self._half), sources, coherent)
        row[0, :] = (equal + adjoint(equal)) / 2

        # ψ(n + 1) = 2 ψ̄(n) − ψ(n)
        self.density = (self.density + 4 * row[0, :] - 2 * (trailing + leading[:, 0])) * self._decay**2
        leading[:, 1:] = (2 * row.mT - leading)[:, :-1] * self._decay
        products.store(self._history, number, row)
        return row.mT

    def _with_noise(self, lag: int, known: Array, sources: Array, coherent: Array) -> Array:
        """C at one lag, from its part without S. `sources` holds S at the longer lags, and gains this one."""
        if lag + 1 < sources.shape[1]:
            known = known + self._products.respond(self._products.noise(sources, lag, "midpoint"))
        sources[:, lag], gain = self._scattering.solve(lag, known + coherent[lag, :])
        return known + gain

    def state(self) -> State:
        arrays = {"history": self._history, "leading": self._leading, "density": self.density}
        return {name: self._backend.get(array) for name, array in arrays.items()}

    def restore(self, state: State) -> None:
        self._history = self._backend.put(state["history"])
        self._leading = self._backend.put(state["leading"])
        self.density = self._backend.put(state["density"])
        self._products.forget()


class _Products:
    """Within a doublet each has a direct and a crossed term. The history is a ring: step n has the slot n mod lags."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        elements, put, lags = model.elements, backend.put, np.arange(propagators.lags)
        self._xp = backend.xp
        self._low = model.low  # doorways have no doublets
        self._flipped = put(elements.flipped)
        self._other_row, self._other_column = put(elements.other_row), put(elements.other_column[: model.low])
        self._slots = put((lags[:, None] - lags) % len(lags))  # by step: the slot of each lag, and the lag of each slot
        self._response = [put(factor) for factor in elements.on_left(propagators.midpoint[:, 0])]
        # Each crossed factor below stands at the element that it multiplies, and its product goes to the other one.
        self._on_right = {}
        for name, response in (("midpoint", propagators.midpoint), ("start", propagators.start)):
            direct, crossed = elements.on_right(response)
            self._on_right[name] = put(direct), put(crossed[elements.other_column[: model.low]])
        direct, crossed = elements.on_left(propagators.self_energy * (lags > 0))
        self._self_energy = put(direct), put(crossed[elements.other_row[: model.low]])
        self._ahead = -1, backend.zeros(0)  # the first step of a stretch, and its memory of the steps before

    def adjoint(self, matrix: Array) -> Array:
        return self._xp.conj(self._xp.take(matrix, self._flipped, axis=0))

    def respond(self, forces: Array) -> Array:
        """R(0) times forces (..., element)."""
        return self._response[0] * forces + self._response[1] * self._xp.take(forces, self._other_row, axis=-1)

    def noise(self, sources: Array, lag: int, response: str) -> Array:
        """S(lag + j) R†(j) summed over j ≥ 1. `sources` is (element, lag), and R that of "midpoint" or "start"."""
        direct, crossed = self._on_right[response]
        longer, within = sources[:, lag + 1 :], slice(1, sources.shape[1] - lag)
        total = self._xp.vecdot(direct[:, within], longer)
        across = self._xp.vecdot(crossed[:, within], longer[: self._low, :])
        total[: self._low] += self._xp.take(across, self._other_column)
        return total

    def memory(self, history: Array, number: int) -> Array:
        """(lag, element): Σ(j) C(n − j, n − lag), summed over j ≥ 1.

        One pass over the history serves a stretch of steps. Each then adds the rows and columns that have come since.
        """
        xp, size, slot = self._xp, history.shape[1], number % history.shape[1]
        first, slots = slot - slot % stretch_of(size), self._slots[slot, :]
        last = min(first + stretch_of(size), size)
        filled = size if number >= size else min(last + 1, size)  # until the ring is full, the last of these is empty
        history = history[:, :filled, :filled]
        if self._ahead[0] != number - slot + first:
            lags = self._slots[first:last, :filled]
            earlier = xp.where(lags > self._slots[: last - first, :1], lags, 0)
            self._ahead = number - slot + first, self._summed(earlier, history)
        sums = self._ahead[1][slot - first, ...]
        if slot > first:
            sums = sums + self._summed(slots[None, first:slot], history[:, first:slot, :])[0, ...]
            sums[first:slot, :] = self._summed(slots[None, :filled], history[:, :, first:slot])[0, ...]
        return xp.take(sums, xp.clip(slots, max=filled - 1), axis=0)

    def forget(self) -> None:
        """When the history is another."""
        self._ahead = -1, self._ahead[1]

    def memories(self, *functions: Array) -> Array:
        """(function, element): Σ(j) X(j) summed over j ≥ 1, for each X (element, j)."""
        return self._summed(self._slots[:, :1].mT, self._xp.stack(functions, axis=2))[0, ...]

    def _summed(self, lags: Array, matrices: Array) -> Array:
        """(sum, column, element): Σ at the `lags` (sum, row) times the `matrices` (element, row, column)."""
        xp, low = self._xp, self._low
        direct, crossed = (
            xp.reshape(xp.take(factor, xp.reshape(lags, (-1,)), axis=1), (factor.shape[0], *lags.shape))
            for factor in self._self_energy
        )
        sums = direct @ matrices
        sums[:low, ...] += xp.take(crossed @ matrices[:low, ...], self._other_row[:low], axis=0)
        return xp.permute_dims(sums, (1, 2, 0))

    def store(self, history: Array, number: int, row: Array) -> None:
        """Put C(n, n − lag), as (lag, element), and its adjoint in place of the oldest step."""
        slot = number % history.shape[1]
        in_ring = self._xp.take(row, self._slots[slot, :], axis=0).mT
        history[:, slot, :], history[:, :, slot] = in_ring, self.adjoint(in_ring)


class _InScattering:
    """Solves S = K* [known + R(0) S R†(0)] at each lag, where S acts back on C at the same two times.

    The doorways, which lie above the low elements, are eliminated exactly. The rest is a geometric series.
    """

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        low, elements, xp = model.low, model.elements, backend.xp
        left, crossed = elements.on_left(propagators.midpoint[:, 0])
        right = np.conj(elements.on_right(propagators.midpoint[:, 0]))
        factors = np.array([left * right[0], crossed * right[0], left * right[1], crossed * right[1]]) * model.weights
        places = np.arange(len(elements)), elements.other_row, elements.other_column
        self._xp = xp
        self._low = low
        self._places = backend.put(np.array([*places, elements.other_row[elements.other_column]])[:, :low].T.ravel())
        self._within = backend.put(factors[:, :low].T.conj())
        self._above = backend.put(factors[0, low:])
        self._weights, self._per_weight = backend.put(model.weights), backend.put(1 / model.weights)
        self._kernels = []
        importance = propagators.survival(low) ** 2 / (RESIDUE[backend.double] * np.arange(1, 1 + propagators.lags))
        absorbed, emitted = propagators.correlations
        kernels_at = model.kernels(absorbed.conj(), emitted.conj())
        for lag, weight in enumerate(importance[: len(absorbed)]):
            forth, back, shared = kernels_at(lag)
            shared /= 1 - shared * complex(factors[0, low:].sum())
            gather = backend.put(back[:, low:])
            spread = gather if forth is back else backend.put(forth[:, low:])
            through = gather * self._above
            onward = shared * (spread @ self._above)
            among = backend.put(back[:, :low]) + through @ spread.mT + xp.sum(through, axis=1)[:, None] * onward
            # The series goes on until the rest no longer shows in the number of pairs.
            term, loop = among, self._fed_back(among.mT).mT
            ratio = min(float(xp.max(xp.sum(xp.abs(loop), axis=0))), 0.5)
            while (weight := weight * ratio) > 1:
                term = term @ loop
                among = among + term
            self._kernels.append((among, gather, spread, shared, onward))
        self.lags = len(self._kernels)  # those within the memory

    def solve(self, lag: int, known: Array) -> tuple[Array, Array]:
        """S in eV², and R(0) S R†(0), which it adds to C."""
        among, gather, spread, shared, onward = self._kernels[lag]
        weighted = known * self._weights
        below, above = weighted[: self._low], weighted[self._low :]
        everywhere = shared * self._xp.sum(above)
        from_above = gather @ (above + everywhere * self._above)
        sources = from_above + among @ (below + self._fed_back(from_above))
        gain = self._fed_back(sources)
        below = below + gain
        upward = below @ spread + (everywhere + below @ onward)
        return self._xp.concat([sources, upward]), self._xp.concat([gain, upward * self._above]) * self._per_weight

    def _fed_back(self, sources: Array) -> Array:
        """R(0) S R†(0) times the weights, for the low elements along the last axis."""
        terms = self._xp.take(sources, self._places, axis=-1)
        return self._xp.vecdot(self._within, self._xp.reshape(terms, (*sources.shape[:-1], self._low, 4)))
