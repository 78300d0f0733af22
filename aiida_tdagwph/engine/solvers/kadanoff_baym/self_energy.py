"""The coefficients of the Fan-Migdal self-energy, for excitons or for holes:

    Σ_a(τ) = −(i/ħ) Σ_b K_ab(τ) U_b(τ),    K_ab(τ) = Σ_ν |G_ν(b, a)|² D_qν(τ)

It is diagonal in the states. H also joins the two of a doublet, so U and C are matrices within each doublet.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.solvers.kadanoff_baym.bath import Bath


class MatrixElements:
    """Those of a matrix within doublets, in one list: the diagonal, then the elements beside it."""

    def __init__(self, partners: Integers) -> None:
        states = np.arange(len(partners))
        paired = np.flatnonzero(partners != states)
        beside = states.copy()
        beside[paired] = len(states) + np.arange(len(paired))
        self.partners, self.paired, self.beside = partners, partners != states, beside
        self.rows = np.concatenate([states, paired])
        self.mates = np.concatenate([beside[partners], partners[paired]])  # the same column, in the partner's row
        self.flipped = np.concatenate([states, beside[partners[paired]]])

    def __len__(self) -> int:
        return len(self.rows)

    def factors(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        """a and b such that `matrix` times X has the elements a X + b X[mates]."""
        return matrix[self.rows], (matrix[self.beside] * self.paired)[self.rows]

    def inverse(self, diagonal: Complexes, beside: Complexes) -> Complexes:
        """Of a matrix whose element between each state and its partner is `beside`."""
        determinant = diagonal * diagonal[self.partners] - beside * beside[self.partners]
        return np.concatenate([diagonal[self.partners] / determinant, (-beside / determinant)[self.paired]])

    def dense(self, matrix: Complexes, count: int) -> Complexes:
        """(state, state): the block of the first `count` states."""
        states, block = np.arange(count), np.diag(matrix[:count])
        block[states, self.partners[:count]] = matrix[self.beside[:count]]
        return block


@dataclass(frozen=True, eq=False)
class FanMigdal:
    """The first `low` states scatter into all, and the others only into those."""

    energies: Floats  # (state,), eV
    exchange: Complexes  # (state,), eV: the element of H with its partner
    partners: Integers  # (state,)
    weights: Floats  # (state,): how many of the crystal's it stands for
    absorption: Floats  # (line, low state a, state b), eV²: |G|² (2n + 1) from a to b
    emission: Floats  # likewise; for a real potential it is the same array
    bath: Bath

    @property
    def low(self) -> int:
        return self.absorption.shape[1]

    @cached_property
    def elements(self) -> MatrixElements:
        return MatrixElements(self.partners)

    @cached_property
    def variances(self) -> Floats:
        """(low state, state), eV²: K(0), summed over all that each column stands for."""
        return (self.absorption.sum(axis=0) + self.emission.sum(axis=0)) / 2 * self.weights

    def kernels(self, absorbed: Complexes, emitted: Complexes) -> tuple[Complexes, Complexes]:
        """K_ab and K_ba at one lag, both as (low state a, state b), from the two parts of D for each line."""
        if self.emission is self.absorption:
            kernel = _over_lines(absorbed + emitted, self.absorption)
            return kernel, kernel
        return (
            _over_lines(absorbed, self.absorption) + _over_lines(emitted, self.emission),
            _over_lines(emitted, self.absorption) + _over_lines(absorbed, self.emission),
        )


def _over_lines(factors: Complexes, strengths: Floats) -> Complexes:
    parts = np.stack([factors.real, factors.imag], axis=1).astype(strengths.dtype)
    products = strengths.reshape(len(strengths), -1).T @ parts
    return products.view(np.result_type(strengths.dtype, np.complex64)).reshape(strengths.shape[1:])
