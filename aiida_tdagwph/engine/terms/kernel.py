"""The electron-hole interaction, Eq. (11), in the Tamm-Dancoff approximation of Eq. (12).

    δV^{e-h}[c k+q, v k] = Σ K[c k+q, v k; c′ k′+q, v′ k′] ρ[c′ k′+q, v′ k′]

K is block diagonal in q. A solver that works with excitons takes the blocks together with the bands,
from `crystal.excitons.blocks.bethe_salpeter`.
"""

import numpy as np

from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.runtime.backend import Array, Backend


class ElectronHolePotential:
    """δV^{e-h} between all states."""

    def __init__(self, system: System, backend: Backend) -> None:
        pairs, self._backend = [system.pairs(q) for q in range(len(system.grid))], backend
        self.kernel = backend.zeros(len(pairs), len(pairs[0][0]), len(pairs[0][0]))  # (q, pair, pair), eV
        for q, states in enumerate(pairs):
            self.kernel[q, ...] = backend.xp.astype(system.kernel.block(q, states, states, backend), backend.dtype)
        by_momentum = np.concatenate([electrons * system.valence.size + holes for electrons, holes in pairs])
        self._by_momentum, self._by_state = backend.put(by_momentum), backend.put(np.argsort(by_momentum))

    def __call__(self, coherence: Array) -> Array:
        """(batch, electron, hole), eV, from ρ_cv on the same axes."""
        backend, xp = self._backend, self._backend.xp
        vectors = xp.reshape(backend.gather(coherence, self._by_momentum), (-1, *self.kernel.shape[:2], 1))
        return xp.reshape(backend.gather(self.kernel @ vectors, self._by_state), coherence.shape)
