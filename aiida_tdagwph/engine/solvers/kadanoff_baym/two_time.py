"""The Kadanoff-Baym equation for the incoherent part of C(n, m) = ⟨ψ̄(n) ψ̄†(m)⟩, with h, R and Σ of `dyson`:

    C(n, m) = R(0) [ Σ(j) C(n − j, m) − ⟨ψ(n) ψ̄†(m)⟩/h + S(n, m − i) R†(i) ],    summed over j ≥ 1 and i ≥ 0
    S(n, m) = K*(n − m) [ C(n, m) + φ̄(n) φ̄†(m) ]

Points of equal n + m do not depend on each other, so a step takes two such diagonals, each with all its lags at once.
`docs/two-time.md` derives it, and `operations` holds the indices.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.sparse import SparseMatrix
from aiida_tdagwph.engine.control import State
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.history import (
    EVEN,
    ODD,
    CorrelationHistory,
    LagFactors,
    RunningSums,
    SourceHistory,
)
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums

STRONGEST = 0.5  # feedback that is reckoned with; Dyson's equation does not settle with much more


class TwoTimeFunction:
    """For so many `steps`. It iterates S until the share `feedback` of the error in its first guess is left."""

    def __init__(
        self, phonons: PhononSums, propagators: Propagators, steps: int, feedback: float, backend: Backend
    ) -> None:
        elements, (absorbed, emitted) = phonons.model.elements, propagators.correlations
        self._backend, self._steps, self.columns = backend, steps, (propagators.lags + 1) // 2
        self._half, self._decay = 0.5j * propagators.frame.rate, propagators.decay
        midpoint, start, self_energy = (
            np.pad(part, ((0, 0), (0, propagators.lags % 2)))
            for part in (propagators.midpoint, propagators.start, propagators.self_energy)
        )

        def times_adjoint(matrix: Complexes) -> tuple[Complexes, Complexes]:
            return elements.on_right(matrix.conj())

        self._flipped = backend.put(elements.flipped)
        self._self_energy = LagFactors.of(elements.on_left(self_energy), elements.other_row, backend)
        self._midpoint = LagFactors.of(times_adjoint(midpoint), elements.other_column, backend)
        self._start = LagFactors.of(times_adjoint(start), elements.other_column, backend)
        left = elements.left_factor(midpoint[:, 0])
        both = left @ elements.right_factor(midpoint[:, 0])
        kind = np.complex128 if backend.double else np.complex64
        self._response, self._both_responses = SparseMatrix(left, kind, backend), SparseMatrix(both, kind, backend)
        # K* from b to a has the roles of absorption and emission exchanged.
        self._scattering = [phonons.at(emitted[lag::2].conj(), absorbed[lag::2].conj()) for lag in (1, 0)]
        self._felt = len(absorbed) // 2, (len(absorbed) + 1) // 2
        squares = backend.put(np.abs(both).sum(axis=1)[:, None, None] * ~elements.off_diagonal[:, None, None])
        ratio = float(np.abs(backend.get(self._scattering[EVEN](squares, range(1)))).max())
        self._passes = math.ceil(math.log(feedback) / math.log(min(max(ratio, 1e-30), STRONGEST)))

        self.history = CorrelationHistory(len(elements), self.columns, steps, backend)
        self._sources = SourceHistory(len(elements), self.columns, steps, backend)
        self._leading_memory = RunningSums(times_adjoint(self_energy), elements.other_column, backend)
        self._leading = backend.zeros(len(elements), 1, self.columns)  # ⟨ψ(n) ψ̄†(m)⟩ on the next odd diagonal
        self._gains = [backend.zeros(*self._leading.shape)] * 4  # R(0) S R†(0) on the last diagonals, the newest last
        self.density = backend.zeros(len(elements), 1, 1)  # ⟨ψ(n) ψ†(n)⟩

    def advance(self, number: int, coherent: tuple[Array, Array]) -> None:
        """Take step n, which completes C(n, n − lag). `coherent` is φ̄ φ̄† on its two diagonals."""
        xp, adjoint, leading = self._backend.xp, self._adjoint, self._leading
        for sums in (self.history, self._sources, self._leading_memory):
            sums.begin_step()

        odd = self._correlations(ODD, number, leading, coherent[ODD])
        self.history.store(ODD, odd, adjoint(odd))

        # At equal times, ⟨ψ̄(n) ψ†(n)⟩ has an equation of its own.
        memory, noise = adjoint(self._leading_memory.current()), self._sources.noise_at_equal_times(self._start)
        trailing = self._response @ (memory + noise - self.density * (1 / self._half))
        leading = xp.concat([level := adjoint(trailing), self._stepped(leading, odd)[..., :-1]], axis=2)

        even = self._correlations(EVEN, number, leading, coherent[EVEN])
        mirrored = adjoint(even)
        even[..., :1] = equal = (even[..., :1] + mirrored[..., :1]) * 0.5
        self.history.store(EVEN, even, mirrored)

        self._leading = self._stepped(leading, even)
        self.density = (self.density + 4 * equal - 2 * (trailing + level)) * self._decay**2

    def _correlations(self, diagonal: int, number: int, leading: Array, coherent: Array) -> Array:
        """C on one diagonal. S acts back on C at the same two times, and that gain is extrapolated from two steps."""
        memory, noise = self.history.memory(diagonal, self._self_energy), self._sources.noise(diagonal, self._midpoint)
        known = self._response @ (memory + noise - leading * (1 / self._half))

        # The other columns are before the first step or after the last, which only the host gains by leaving out.
        needed = min(number + diagonal, self._steps - number) if self._backend.on_host else self.columns
        whole, gain = known + coherent, 2 * self._gains[-2] - self._gains[-4]
        for _ in range(self._passes):
            sources = self._scattering[diagonal](whole + gain, range(min(needed, self._felt[diagonal])))
            gain = self._both_responses @ sources

        self._gains = [*self._gains[1:], gain]
        self._sources.store(diagonal, sources)
        self._leading_memory.add(diagonal, leading)
        return known + gain

    def _stepped(self, leading: Array, correlations: Array) -> Array:
        """ψ(n + 1) = 2 ψ̄(n) − ψ(n)."""
        return (2 * correlations - leading) * self._decay

    def _adjoint(self, matrices: Array) -> Array:
        return self._backend.xp.conj(self._backend.xp.take(matrices, self._flipped, axis=0))

    def state(self) -> State:
        arrays = {"leading": self._leading, "leading_memory": self._leading_memory.sums, "density": self.density}
        arrays |= {"gains": self._backend.xp.stack(self._gains)}
        bands = {"correlations": self.history.state(), "sources": self._sources.state()}
        return bands | {name: self._backend.get(array) for name, array in arrays.items()}

    def restore(self, state: State, taken: int) -> None:
        """After so many steps."""
        put = self._backend.put
        self.history.restore(state["correlations"], taken)
        self._sources.restore(state["sources"], taken)
        self._leading, self._leading_memory.sums = put(state["leading"]), put(state["leading_memory"])
        self._gains, self.density = list(map(put, state["gains"])), put(state["density"])
