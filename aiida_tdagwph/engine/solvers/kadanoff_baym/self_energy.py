"""The coefficients of the Fan-Migdal self-energy, for excitons or for holes:

    Σ_aa′(τ) = −(i/ħ) Σ_bb′ K_aa′,bb′(τ) U_bb′(τ),    K_aa′,bb′(τ) = Σ_ν Re[G_ν*(b, a) G_ν(b′, a′)] D_qν(τ)

Σ, U and C are diagonal in the states, but for the doublets that exchange joins. K takes populations to populations,
and the coherence within a doublet to that within another.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.solvers.kadanoff_baym.bath import Bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements


@dataclass(frozen=True, eq=False)
class FanMigdal:
    """The first `low` elements have their own K with all. Those of the doorways share one among themselves."""

    elements: MatrixElements
    hamiltonian: Floats  # (element,), eV
    weights: Floats  # (element,): how many of the crystal's it stands for
    absorption: Floats  # (line, low element, element), eV²: G* G (2n + 1) from the first to the second
    emission: Floats  # likewise; for a real potential it is the same array
    among_doorways: Floats  # (line,), eV²: likewise, between any two doorways
    bath: Bath

    @property
    def low(self) -> int:
        return self.absorption.shape[1]

    @property
    def energies(self) -> Floats:
        """(state,), eV."""
        return self.hamiltonian[self.elements.diagonal]

    @cached_property
    def variances(self) -> Floats:
        """(low element, element), eV²: K(0), summed over all that each column stands for."""
        return (self.absorption.sum(axis=0) + self.emission.sum(axis=0)) / 2 * self.weights

    def kernels(self, absorbed: Complexes, emitted: Complexes) -> tuple[Complexes, Complexes, complex]:
        """K_ab and K_ba, both as (low element a, element b), and K between doorways, from D's parts at one lag."""
        shared = complex((absorbed + emitted) @ self.among_doorways)
        if self.emission is self.absorption:
            kernel = _over_lines(absorbed + emitted, self.absorption)
            return kernel, kernel, shared
        return (
            _over_lines(absorbed, self.absorption) + _over_lines(emitted, self.emission),
            _over_lines(emitted, self.absorption) + _over_lines(absorbed, self.emission),
            shared,
        )


def _over_lines(factors: Complexes, strengths: Floats) -> Complexes:
    parts = np.stack([factors.real, factors.imag], axis=1).astype(strengths.dtype)
    products = strengths.reshape(len(strengths), -1).T @ parts
    return products.view(np.result_type(strengths.dtype, np.complex64)).reshape(strengths.shape[1:])
