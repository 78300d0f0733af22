"""The Kadanoff-Baym equation for the incoherent part of C(t1, t2) = ⟨ψ(t1) ψ†(t2)⟩:

    C_a(t1, t2) = φ_a(t1) φ_a*(t2) + ħ⁻² ∫∫ U_a(t1 − s1) S_a(s1, s2) U_a*(t2 − s2) ds1 ds2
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
    """S at each lag, given C without the term in which S acts on C at the same two times."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        self._backend, self._low, low, xp = backend, model.low, model.low, backend.xp
        feedback = np.abs(propagators.midpoint[:, 0]) ** 2  # what S adds to C at once
        above = backend.put((feedback[: len(model.weights)] * model.weights)[low:])
        self._weights, self._partners, self._lags = backend.put(model.weights), backend.put(model.partners[:low]), []
        self._feedback = [backend.put(part[:low] * model.weights[:low]) for part in model.elements.factors(feedback)]
        importance = propagators.survival(low) ** 2 / (RESIDUE[backend.double] * np.arange(1, 1 + propagators.lags))
        for absorbed, emitted, weight in zip(*propagators.correlations, importance, strict=False):
            forth, back = model.kernels(absorbed.conj(), emitted.conj())
            gather = backend.put(back[:, low:])
            spread = gather if forth is back else backend.put(forth[:, low:])
            among = term = backend.put(back[:, :low]) + (gather * above) @ spread.mT
            loop = self._fed_back(among.mT).mT
            # The geometric series of that term, until the rest no longer shows in the number of pairs.
            ratio = float(xp.max(xp.sum(xp.abs(loop), axis=0)))
            while (weight := weight * min(ratio, 0.5)) > 1:
                term = term @ loop
                among = among + term
            self._lags.append((among, gather, spread))

    def __len__(self) -> int:
        return len(self._lags)

    def __call__(self, lag: int, known: Array) -> Array:
        """(state,), eV²."""
        (among, gather, spread), weighted, low = self._lags[lag], known * self._weights, self._low
        from_above = gather @ weighted[low:]
        sources = from_above + among @ (weighted[:low] + self._fed_back(from_above))
        return self._backend.xp.concat([sources, (weighted[:low] + self._fed_back(sources)) @ spread])

    def _fed_back(self, sources: Array) -> Array:
        return self._feedback[0] * sources + self._feedback[1] * self._backend.xp.take(sources, self._partners, axis=-1)


class TwoTimeFunction:
    """Holds C between the last `lags` steps. All arrays run over the elements of `MatrixElements`."""

    def __init__(self, model: FanMigdal, propagators: Propagators, backend: Backend) -> None:
        elements, put, self._backend = model.elements, backend.put, backend
        self._half, self._decay, self._lags = 0.5j * propagators.frame.rate, propagators.decay, propagators.lags
        self._states, self._scattering = len(model.energies), _InScattering(model, propagators, backend)
        self._rows, self._mates, self._flipped = put(elements.rows), put(elements.mates), put(elements.flipped)
        self._inverse = [put(part) for part in elements.factors(propagators.midpoint[:, 0] / -self._half)]
        # `vecdot` conjugates these, so they act as adjoints.
        self._midpoint, self._start = (
            put(part[elements.flipped]) for part in (propagators.midpoint, propagators.start)
        )
        self._self_energy = put(propagators.self_energy[elements.rows] * (np.arange(self._lags) > 0))
        self._order = put(np.arange(self._lags))
        self._history = backend.zeros(len(elements), self._lags, self._lags)  # ⟨ψ̄ ψ̄†⟩, with both steps in a ring
        self._leading = backend.zeros(len(elements), self._lags)  # ⟨ψ(n) ψ̄†(n − lag)⟩
        self.density = backend.zeros(len(elements))  # ⟨ψ(n) ψ†(n)⟩

    def _solved(self, matrix: Array) -> Array:
        """(1 + iλH/2)⁻¹ times a matrix, with the self-energy of lag 0 in H."""
        return self._inverse[0] * matrix + self._inverse[1] * self._backend.xp.take(matrix, self._mates, axis=-1)

    def _adjoint(self, matrix: Array) -> Array:
        return self._backend.xp.conj(self._backend.xp.take(matrix, self._flipped, axis=0))

    def advance(self, number: int, coherent: Array) -> Array:
        """Take step n, and return C(n, n − lag) as (element, lag). `coherent` is φ̄(n) φ̄*(n − lag) as (lag, state)."""
        backend, xp, half, lags = self._backend, self._backend.xp, self._half, self._lags
        slots, slot = (number - self._order) % lags, number % lags
        memory = xp.take(self._self_energy, slots, axis=1)[:, None, :] @ self._history
        known = self._solved((self._leading - half * xp.take(memory[:, 0, :], slots, axis=1)).mT)
        row, sources = backend.zeros(lags, self._history.shape[0]), backend.zeros(*self._leading.shape)
        for lag in range(lags - 1, 0, -1):
            row[lag, :] = self._at_lag(lag, known[lag, :], sources, coherent)
        leading = self._adjoint(self._leading)
        forces = xp.sum(self._self_energy * leading, axis=1) + xp.vecdot(self._start, sources)
        trailing = self._solved(self.density - half * forces)  # ⟨ψ̄(n) ψ†(n)⟩
        self._leading[:, 0] = self._adjoint(trailing)
        forces = xp.sum(self._self_energy * self._adjoint(row.mT), axis=1)
        equal = self._at_lag(0, self._solved(self._leading[:, 0] - half * forces), sources, coherent)
        row[0, :] = (equal + self._adjoint(equal)) / 2
        self.density = (self.density + 4 * row[0, :] - 2 * (trailing + self._leading[:, 0])) * self._decay**2
        self._leading[:, 1:] = (2 * row.mT - self._leading)[:, :-1] * self._decay
        in_ring = xp.take(row, slots, axis=0).mT
        self._history[:, slot, :], self._history[:, :, slot] = in_ring, self._adjoint(in_ring)
        return row.mT

    def _at_lag(self, lag: int, known: Array, sources: Array, coherent: Array) -> Array:
        """C at one lag. `sources` holds S at the longer ones, and gains this one."""
        xp, reach, count = self._backend.xp, len(self._scattering), coherent.shape[1]
        if lag >= reach:
            return known
        if lag + 1 < reach:
            earlier = xp.vecdot(self._midpoint[:, 1 : reach - lag], sources[:, lag + 1 : reach])
            known = known - self._half * self._solved(earlier)
        whole = xp.concat([known[:count] + coherent[lag, :], known[count : self._states]])
        sources[:, lag] = now = xp.take(self._scattering(lag, whole), self._rows)
        return known - self._half * self._solved(now * xp.conj(self._midpoint[:, 0]))

    def state(self) -> State:
        arrays = {"history": self._history, "leading": self._leading, "density": self.density}
        return {name: self._backend.get(array) for name, array in arrays.items()}

    def restore(self, state: State) -> None:
        self._history, self._leading, self.density = (
            self._backend.put(state[name]) for name in ("history", "leading", "density")
        )
