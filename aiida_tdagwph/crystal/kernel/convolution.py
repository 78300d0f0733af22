"""A large block of the kernel, applied without being built. Its direct term is a convolution over k:

    (K A)(p) = Σ_ij φ_ij*(p) Σ_p′ W_ij(k − k′) φ_ij(p′) A(p′),    φ_ij(p) = ⟨i|electron⟩ ⟨hole|j⟩

i and j are orbitals, and W is that between their sites. A compiled FFT does the sum. The block itself is its twin.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.kernel.factors import KernelFactors, Pairs

RADICES = 4, 2, 3, 5, 7, 11, 13  # that the FFT has
EMPTY = 1e-7  # of the states' weight on a site; combinations of orbitals with less are not of their sector
BREAK_EVEN = 7  # elements of a block for each pair of orbitals and k, from which on the FFT is the faster


@dataclass(frozen=True, eq=False)
class _SectorOrbitals:
    """The states of one sector, in the few combinations of each site's orbitals that they need."""

    vectors: Complexes  # (state, orbital)
    sites: Integers  # (orbital,)


class Convolutions:
    """What all the momenta share."""

    def __init__(self, factors: KernelFactors, loops: Loops) -> None:
        self._factors, self._loops, states = factors, loops, factors.states
        self._sectors = states.conduction.sectors.ravel(), states.valence.sectors.ravel()
        self._electrons, self._holes = (self._by_sector(manifold) for manifold in (states.conduction, states.valence))
        self._plans = [_plan(side) for side in factors.inner.size[:2]]
        self._potentials: dict[tuple[int, int], Floats] = {}

    def _by_sector(self, states: BlochStates) -> dict[int, _SectorOrbitals]:
        found = {}
        for sector in np.unique(states.sectors).tolist():
            members, parts = states.sectors.ravel() == sector, []
            for vectors in self._factors.states.by_site(states):
                weights, orbitals = np.linalg.eigh(vectors[members].conj().T @ vectors[members])
                parts.append(vectors @ orbitals[:, weights > EMPTY * weights.sum()])
            sites = np.repeat(range(len(parts)), [part.shape[1] for part in parts])
            found[sector] = _SectorOrbitals(np.hstack(parts).astype(self._loops.complex), sites)
        return found

    def pays(self, pairs: Pairs) -> bool:
        """Whether the FFT can apply the block of these pairs, and is faster than building it."""
        products = sum(len(self._electrons[e].sites) * len(self._holes[h].sites) for e, h in self._members(pairs))
        fits = all(self._plans) and self._factors.inner.size[2] == 1
        return fits and len(pairs[0]) ** 2 > BREAK_EVEN * products * len(self._factors.inner)

    def _members(self, pairs: Pairs) -> dict[tuple[int, int], Integers]:
        """By the sectors of electron and hole, which the direct term keeps: the positions of those pairs."""
        electrons, holes = self._sectors[0][pairs[0]], self._sectors[1][pairs[1]]
        found = {(e, h): np.flatnonzero((electrons == e) & (holes == h)) for e in self._electrons for h in self._holes}
        return {sectors: positions for sectors, positions in found.items() if len(positions)}

    def of(self, q: int, pairs: Pairs, diagonal: Floats) -> "ConvolvedBlock":
        """The kernel between these pairs, plus a `diagonal`."""
        terms, points = [], self._factors.inner_points[pairs[1]]
        for (e, h), positions in self._members(pairs).items():
            positions = positions[np.argsort(points[positions], kind="stable")]
            electrons, holes = self._electrons[e].vectors, self._holes[h].vectors
            densities = electrons[pairs[0][positions], :, None] * holes[pairs[1][positions], None].conj()
            starts = np.searchsorted(points[positions], np.arange(len(self._factors.inner) + 1))
            terms.append((densities, densities[0].size, starts, positions, self._potential(e, h), *self._transforms))
        exchange = self._factors.exchange_factor(q, *pairs)
        return ConvolvedBlock(diagonal.astype(self._loops.real), exchange, terms, self._loops)

    @cached_property
    def _transforms(self) -> list[Integers | Complexes]:
        """For each axis: its plan, and its roots of unity forth and back."""
        found: list[Integers | Complexes] = []
        for plan in self._plans:
            roots = np.exp(-2j * np.pi * np.arange(plan[0]) / plan[0]).astype(self._loops.complex)
            found += [np.array(plan, dtype=np.int64), np.stack([roots, roots.conj()])]
        return found

    def _potential(self, e: int, h: int) -> Floats:
        """(group of lanes, second axis, first axis, lane), eV: W in real space, for each pair of orbitals."""
        if (e, h) not in self._potentials:
            screened, size, lanes = self._factors.screened, self._factors.inner.size[:2], self._loops.lanes
            cells = fft.fft2(screened.reshape(*size, *screened.shape[1:]), axes=(0, 1), norm="forward").real
            cells = cells[:, :, self._electrons[e].sites[:, None], self._holes[h].sites].reshape(*size, -1)
            cells = np.pad(cells, ((0, 0), (0, 0), (0, -cells.shape[2] % lanes))).reshape(*size, -1, lanes)
            self._potentials[e, h] = np.ascontiguousarray(cells.transpose(2, 1, 0, 3), dtype=self._loops.real)
        return self._potentials[e, h]


@dataclass(frozen=True, eq=False)
class ConvolvedBlock:
    """It stands in for a matrix on the left of `@`."""

    diagonal: Floats  # (pair,), eV
    exchange: Complexes  # F (pair, rank)
    terms: list[tuple[Complexes | Floats | Integers | int, ...]]  # the arguments of `convolve` for each two sectors
    loops: Loops

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.exchange.dtype

    def __matmul__(self, columns: Complexes) -> Complexes:
        kets = np.ascontiguousarray(columns.T, dtype=self.dtype)
        images = kets * self.diagonal + (kets @ self.exchange.conj()) @ self.exchange.T
        for term in self.terms:
            self.loops("convolve", images, kets, *kets.shape, *term)
        return images.T


def _plan(length: int) -> list[int]:
    """The length, and each radix with the product of those after it. It is empty if the FFT cannot take the length."""
    plan, rest = [length], length
    for radix in RADICES:
        while rest % radix == 0:
            rest //= radix
            plan += [radix, rest]
    return plan if rest == 1 < length else []
