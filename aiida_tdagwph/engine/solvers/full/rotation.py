"""The interband part of a nonlinear step: ρ → R ρ R†, which moves electrons between the two manifolds.

    R = exp |  0   X |,    ρ = | c     P   |,    X = −(i/ħ) ∫ D dt
            | −X†  0 |         | P†  1 − h |

R is unitary, so the trace and the eigenvalues of ρ stay, and with them Pauli's principle. X and P are in units
of a `scale`, and c and h of its square, so that a weak pump is not lost to rounding or underflow.
"""

from collections.abc import Iterator
from typing import NamedTuple

from aiida_tdagwph.engine.runtime.backend import Array, Backend


class Density(NamedTuple):
    """ρ − ρ(start) by its blocks. For clamped nuclei each has a leading axis k."""

    electrons: Array  # c
    pairs: Array  # P
    holes: Array  # h


class Rotation:
    """R, as the series ρ + [Y, ρ] + [Y, [Y, ρ]]/2 + … in Y = log R."""

    def __init__(self, increment: Array, scale: float, backend: Backend) -> None:
        self._x, self._adjoint, self._scale, self._backend = increment, backend.adjoint(increment), scale, backend

    def _terms(self, density: Density, order: int, whole: bool) -> Iterator[Density]:
        """The terms after the first. Unless they are wanted `whole`, the last has only its P."""
        backend, product, x = self._backend, self._backend.product, self._x
        for n in range(1, order + 1):
            pairs = product(density.electrons, x)
            pairs += product(x, density.holes)
            pairs *= -(self._scale**2) / n
            if n == 1:
                pairs += x
            if n == order and not whole:
                yield Density(None, pairs, None)
                return
            halves = product(density.pairs, self._adjoint), product(self._adjoint, density.pairs)
            electrons, holes = ((half + backend.adjoint(half)) * (1 / n) for half in halves)
            density = Density(electrons, pairs, holes)
            yield density

    def apply(self, density: Density, order: int) -> Density:
        """R ρ R†."""
        result = density
        for term in self._terms(density, order, whole=True):
            result = Density(*(block + more for block, more in zip(result, term, strict=True)))
        return result

    def mean_pairs(self, density: Density) -> Array:
        """The mean of P while the rotation is under way, to third order in the field."""
        return sum(
            (term.pairs * (1 / n) for n, term in enumerate(self._terms(density, 3, False), start=2)), density.pairs
        )

    def orbitals(self, conduction: Array, valence: Array, order: int) -> tuple[Array, Array]:
        """R ψ, for the two blocks of rows of ψ."""
        product, top, bottom = self._backend.product, conduction, valence
        for n in range(1, order + 1):
            top, bottom = product(self._x, bottom) * (self._scale / n), product(self._adjoint, top) * (-self._scale / n)
            conduction, valence = conduction + top, valence + bottom
        return conduction, valence
