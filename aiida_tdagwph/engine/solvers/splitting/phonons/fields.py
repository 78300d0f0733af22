"""The whole potential W = V + V† as one sum over q, so that its columns need only the coupling out of their own states.

    W[m k+q, n k] = Nq^(−1/2) Σ_f g[q, k, f, m, n] u_qf,    u_q = F a_q + F′ a*_−q

For a coupling that is interpolated from a real potential, the fields f are the modes again. A stored one may lack
that symmetry, and has its adjoint as a second set of fields.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations, Vibrations, WannierVibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.runtime.backend import Array, Backend


class RealFields:
    """`sources` is F beside F′, as (q, field, 2 × mode)."""

    def __init__(self, system: System) -> None:
        vibrations = system.vibrations
        assert isinstance(vibrations, StoredVibrations | WannierVibrations)
        self.system, self.energies, (points, modes) = system, vibrations.energies, vibrations.energies.shape
        self._parts: list[Vibrations] = [vibrations]
        self.sources: Complexes = np.tile(np.eye(2 * modes, dtype=complex), (points, 1, 1))
        if isinstance(vibrations, StoredVibrations):
            self._parts.append(vibrations.emitting(system.grid))
        else:
            self.sources = np.concatenate([self.sources[:, :modes, :modes], vibrations.conjugates()], axis=2)

    def coupling(self, manifold: Manifold, states: Integers, backend: Backend) -> Array:
        """(q, field, state, m), eV."""
        return backend.xp.concat([part.coupling(manifold, states, backend) for part in self._parts], axis=1)


def field_count(system: System) -> int:
    """At each q."""
    vibrations = system.vibrations
    return 0 if vibrations is None else vibrations.energies.shape[1] * (1 + isinstance(vibrations, StoredVibrations))
