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


def purity_error(density: Density, scale: float, backend: Backend) -> float:
    """The largest element of ρ² − ρ."""
    (c, pairs, h), product = density, backend.product
    errors = [
        scale**2 * (scale**2 * product(c, c) + product(pairs, backend.adjoint(pairs)) - c),
        scale**3 * (product(c, pairs) - product(pairs, h)),
        scale**2 * (scale**2 * product(h, h) + product(backend.adjoint(pairs), pairs) - h),
    ]
    return float(max(abs(backend.get(error)).max() for error in errors))


class Rotation:
    """R, as the series ρ + [Y, ρ] + [Y, [Y, ρ]]/2 + … in Y = log R."""

    def __init__(self, increment: Array, scale: float, backend: Backend) -> None:
        self.increment, self._adjoint = increment, backend.adjoint(increment)  # X and X†
        self._scale, self._backend = scale, backend

    def blocking(self, electrons: Array, holes: Array, factor: float = 1.0) -> Array:
        """What these carriers add to P, times `factor`."""
        pairs = self._backend.product(electrons, self.increment)
        pairs += self._backend.product(self.increment, holes)
        pairs *= -(self._scale**2) * factor
        return pairs

    def carriers(self, pairs: Array) -> tuple[Array, Array]:
        """What this P adds to c and to h."""
        electrons, holes = self._backend.product(pairs, self._adjoint), self._backend.product(self._adjoint, pairs)
        electrons += self._backend.adjoint(electrons)
        holes += self._backend.adjoint(holes)
        return electrons, holes

    def _terms(self, density: Density, order: int, whole: bool) -> Iterator[Density]:
        """The terms after the first. Unless they are wanted `whole`, the last has only its P."""
        for n in range(1, order + 1):
            pairs = self.blocking(density.electrons, density.holes, 1 / n)
            if n == 1:
                pairs += self.increment
            if n == order and not whole:
                yield Density(None, pairs, None)
                return
            electrons, holes = self.carriers(density.pairs * (1 / n))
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
            factor = self._scale / n
            top, bottom = product(self.increment, bottom) * factor, product(self._adjoint, top) * -factor
            conduction, valence = conduction + top, valence + bottom
        return conduction, valence
