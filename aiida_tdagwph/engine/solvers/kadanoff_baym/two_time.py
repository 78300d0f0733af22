"""The Kadanoff-Baym equation for the incoherent part of C(t1, t2) = ⟨ψ(t1) ψ†(t2)⟩:

    C_a(t1, t2) = φ_a(t1) φ_a†(t2) + ħ⁻² ∫∫ U_a(t1 − s1) S_a(s1, s2) U_a†(t2 − s2) ds1 ds2
    S_a(s1, s2) = Σ_b K_ba*(s1 − s2) C_b(s1, s2)

It is stepped in its differential form, which needs C only where |t1 − t2| is within the memory. With the steps of
`dyson`, each new row C(n, n − lag) follows from the longest lag down to the shortest.
"""

import numpy as np

from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.runtime.control import State
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal

RESIDUE = {False: 1e-6, True: 1e-8}  # of the rate of scattering, in single and in double precision


class _InScattering:
    """S at each lag, from C without U(0) S U†(0), the term in which S acts on C at the same two times."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        self._backend, self._low, low, elements, xp = backend, model.low, model.low, model.elements, backend.xp
        response = propagators.midpoint[:, 0]
        (left, crossed), right = elements.on_left(response), np.conj(elements.on_right(response))
        factors = np.array([left * right[0], crossed * right[0], left * right[1], crossed * right[1]]) * model.weights
        places = np.arange(len(elements)), elements.other_row, elements.other_column
        self._places = backend.put(np.array([*places, elements.other_row[elements.other_column]])[:, :low].T.ravel())
        self._within, self._above = backend.put(factors[:, :low].T.conj()), backend.put(factors[0, low:])
        self._weights, self._per_weight, self._lags = backend.put(model.weights), backend.put(1 / model.weights), []
        importance = propagators.survival(low) ** 2 / (RESIDUE[backend.double] * np.arange(1, 1 + propagators.lags))
        for absorbed, emitted, weight in zip(*propagators.correlations, importance, strict=False):
            forth, back, shared = model.kernels(absorbed.conj(), emitted.conj())
            shared /= 1 - shared * complex(factors[0, low:].sum())
            gather = backend.put(back[:, low:])
            spread = gather if forth is back else backend.put(forth[:, low:])
            through, onward = gather * self._above, shared * (spread @ self._above)
            among = backend.put(back[:, :low]) + through @ spread.mT + xp.sum(through, axis=1)[:, None] * onward
            # The geometric series of that term, until the rest no longer shows in the number of pairs.
            term, loop = among, self._fed_back(among.mT).mT
            ratio = min(float(xp.max(xp.sum(xp.abs(loop), axis=0))), 0.5)
            while (weight := weight * ratio) > 1:
                term = term @ loop
                among = among + term
            self._lags.append((among, gather, spread, shared, onward))

    def __len__(self) -> int:
        return len(self._lags)

    def __call__(self, lag: int, known: Array) -> tuple[Array, Array]:
        """S in eV², and the term that it adds to C."""
        (among, gather, spread, shared, onward), xp = self._lags[lag], self._backend.xp
        weighted = known * self._weights
        below, above = weighted[: self._low], weighted[self._low :]
        everywhere = shared * xp.sum(above)
        from_above = gather @ (above + everywhere * self._above)
        sources = from_above + among @ (below + self._fed_back(from_above))
        gain = self._fed_back(sources)
        below = below + gain
        upward = below @ spread + (everywhere + below @ onward)
        return xp.concat([sources, upward]), xp.concat([gain, upward * self._above]) * self._per_weight

    def _fed_back(self, sources: Array) -> Array:
        """U(0) S U†(0) times the weights, for the low elements along the last axis."""
        xp = self._backend.xp
        terms = xp.reshape(xp.take(sources, self._places, axis=-1), (*sources.shape[:-1], self._low, 4))
        return xp.vecdot(self._within, terms)


class TwoTimeFunction:
    """Holds C between the last `lags` steps. All arrays run over the `MatrixElements`."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        elements, put, self._backend, self._low = model.elements, backend.put, backend, model.low
        self._half, self._decay, self._lags = 0.5j * propagators.frame.rate, propagators.decay, propagators.lags
        self._scattering, self._flipped = _InScattering(model, propagators, backend), put(elements.flipped)
        self._other_row, self._other_column = put(elements.other_row), put(elements.other_column[: model.low])
        self._response = [put(part) for part in elements.on_left(propagators.midpoint[:, 0])]
        # Each crossed factor stands at the element that it multiplies, and its product goes to the other one.
        self._midpoint, self._start = (
            (put(direct), put(crossed[elements.other_column[: model.low]]))
            for direct, crossed in map(elements.on_right, (propagators.midpoint, propagators.start))
        )
        direct, crossed = elements.on_left(propagators.self_energy * (np.arange(self._lags) > 0))
        self._self_energy = put(np.stack([direct, crossed[elements.other_row]], axis=1))
        self._order = put(np.arange(self._lags))
        self._history = backend.zeros(len(elements), self._lags, self._lags)  # ⟨ψ̄ ψ̄†⟩, with both steps in a ring
        self._leading = backend.zeros(len(elements), self._lags)  # ⟨ψ(n) ψ̄†(n − lag)⟩
        self.density = backend.zeros(len(elements))  # ⟨ψ(n) ψ†(n)⟩

    def _driven(self, forces: Array) -> Array:
        """What forces, with the elements along their last axis, add to ψ̄ within their step."""
        return self._response[0] * forces + self._response[1] * self._backend.xp.take(forces, self._other_row, axis=-1)

    def _adjoint(self, matrix: Array) -> Array:
        return self._backend.xp.conj(self._backend.xp.take(matrix, self._flipped, axis=0))

    def _remembered(self, self_energy: Array, matrices: Array) -> Array:
        """(column, element): Σ times the `matrices` (element, lag, column), summed over the lags."""
        xp, low = self._backend.xp, self._low
        sums = (self_energy[:, :1, :] @ matrices)[:, 0, :]  # BLAS is far quicker with one row than with two
        crossed = (self_energy[:low, 1:, :] @ matrices[:low, ...])[:, 0, :]
        sums[:low, :] += xp.take(crossed, self._other_row[:low], axis=0)
        return sums.mT

    def _noise(self, responses: tuple[Array, Array], sources: Array) -> Array:
        """S at lags from one on, times the adjoints of the responses at those."""
        xp, count = self._backend.xp, sources.shape[1] + 1
        total = xp.vecdot(responses[0][:, 1:count], sources)
        total[: self._low] += xp.take(xp.vecdot(responses[1][:, 1:count], sources[: self._low, :]), self._other_column)
        return total

    def advance(self, number: int, coherent: Array) -> Array:
        """Take step n, and return C(n, n − lag) as (element, lag). `coherent` is φ̄(n) φ̄†(n − lag) as (lag, element)."""
        backend, xp, lags = self._backend, self._backend.xp, self._lags
        slots, slot, reach = (number - self._order) % lags, number % lags, len(self._scattering)
        memory = self._remembered(xp.take(self._self_energy, slots, axis=2), self._history)
        row = self._driven(xp.take(memory, slots, axis=0) - self._leading.mT / self._half)
        sources = backend.zeros(row.shape[1], reach)
        for lag in range(min(reach - 1, number), 0, -1):
            row[lag, :] = self._at_lag(lag, row[lag, :], sources, coherent)
        both = xp.stack([self._adjoint(self._leading), self._adjoint(row.mT)], axis=2)
        memory = self._remembered(self._self_energy, both)
        noise = self._noise(self._start, sources[:, 1:])
        trailing = self._driven(memory[0, :] + noise - self.density / self._half)  # ⟨ψ̄(n) ψ†(n)⟩
        self._leading[:, 0] = self._adjoint(trailing)
        equal = self._at_lag(0, self._driven(memory[1, :] - self._leading[:, 0] / self._half), sources, coherent)
        row[0, :] = (equal + self._adjoint(equal)) / 2
        self.density = (self.density + 4 * row[0, :] - 2 * (trailing + self._leading[:, 0])) * self._decay**2
        self._leading[:, 1:] = (2 * row.mT - self._leading)[:, :-1] * self._decay
        in_ring = xp.take(row, slots, axis=0).mT
        self._history[:, slot, :], self._history[:, :, slot] = in_ring, self._adjoint(in_ring)
        return row.mT

    def _at_lag(self, lag: int, known: Array, sources: Array, coherent: Array) -> Array:
        """C at one lag. `sources` holds S at the longer ones, and gains this one."""
        if lag + 1 < sources.shape[1]:
            known = known + self._driven(self._noise(self._midpoint, sources[:, lag + 1 :]))
        sources[:, lag], gain = self._scattering(lag, known + coherent[lag, :])
        return known + gain

    def state(self) -> State:
        arrays = {"history": self._history, "leading": self._leading, "density": self.density}
        return {name: self._backend.get(array) for name, array in arrays.items()}

    def restore(self, state: State) -> None:
        self._history, self._leading, self.density = (
            self._backend.put(state[name]) for name in ("history", "leading", "density")
        )
