"""Bloch states as sums of plane waves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid


def miller_index(known: Integers, wanted: Integers) -> Integers:
    """Where each of the `wanted` vectors (G, 3) is among the `known` ones, or −1."""
    reach = np.maximum(np.abs(known).max(axis=0), np.abs(wanted).max(axis=0))
    table = np.full(2 * reach + 1, -1)
    table[*known.T] = np.arange(len(known))
    return table[*wanted.T]


@dataclass(frozen=True, eq=False)
class Waves:
    """ψ(x) = Σ_G c(G) exp(2πi (k + G)·x) at one k of a grid, which lies in [0, 1)."""

    millers: Integers  # (G, 3)
    coefficients: Complexes  # (state, spin, G)

    def at(self, millers: Integers) -> Complexes:
        """The coefficients of other vectors, zero where there are none."""
        index = miller_index(self.millers, millers)
        return self.coefficients[..., index] * (index >= 0)

    def on_mesh(self, mesh: tuple[int, ...]) -> Complexes:
        """(state, spin, *mesh): the periodic parts, whose squares add up to one."""
        box = np.zeros((*self.coefficients.shape[:2], *mesh), dtype=self.coefficients.dtype)
        box[:, :, *self.millers.T] = self.coefficients
        return fft.ifftn(box, axes=(2, 3, 4), norm="ortho", overwrite_x=True)


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """A DFT run on a whole grid. The waves of a point are read when they are asked for."""

    name: str
    lattice: Floats  # (3, 3), rows, Å
    atom_positions: Floats  # (atom, 3), Å
    grid: Grid
    numbers: Integers  # (k,): each point's place in the run's own list
    energies: Floats  # (k, band), eV
    filled: int
    spinors: bool
    cutoff: float  # 1/Å: the largest |k + G|
    load: Callable[[int], Waves]

    @property
    def mesh(self) -> tuple[int, ...]:
        """One on which the product of two waves is exact up to the cut-off, and which has the lattice's symmetry."""
        needed = 3 * self.cutoff * np.linalg.norm(self.lattice, axis=1) / (2 * np.pi) + 1
        return tuple(6 * int(np.ceil(count / 6)) for count in needed)


def neighbour_overlaps(load: Callable[[int], Waves], grid: Grid, axis: int) -> Complexes:
    """(k, m, n): ⟨m k+b|exp(ib·r)|n k⟩, where b is the grid's step along `axis`."""
    step, overlaps = np.eye(3, dtype=np.int64)[axis], []
    for k, following in enumerate(grid.number(grid.steps + step)):
        ket = load(k)
        bra = load(int(following)).at(ket.millers + step * (grid.steps[k, axis] + 1 == grid.size[axis]))
        overlaps.append(np.tensordot(bra.conj(), ket.coefficients, axes=((1, 2), (1, 2))))
    return np.array(overlaps)
