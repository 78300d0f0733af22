"""The states that the fast solvers keep, and the pairs that feel the kernel."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.system import System

DEGENERATE = 2e-4  # eV; a window never ends between levels this close
ELECTRON_REACH = 0.1  # eV; electrons are kept this much further from their band edge than holes
PAIR_REACH = 0.35  # eV; pairs feel the kernel up to the width plus this above the gap
RIM = 0.125  # the outer part of a window, in widths, whose occupation shows that it is too narrow


@dataclass(frozen=True, eq=False)
class Block:
    """Pairs of one momentum that the kernel couples."""

    q: int
    pairs: Integers  # positions in P, in C order, ascending


@dataclass(frozen=True, eq=False)
class Window:
    """The rows and columns of P = ρ_cv. Pairs in no block are too high to bind, and move freely."""

    width: float  # eV from the valence edge
    electrons: Integers
    holes: Integers
    blocks: list[Block]
    vertical: Integers  # the positions in P of the pairs with q = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.electrons), len(self.holes)

    def kept(self, manifold: Manifold) -> Integers:
        return self.electrons if manifold == "conduction" else self.holes

    def states(self, pairs: Integers) -> tuple[Integers, Integers]:
        """The electron and the hole state at positions in P."""
        row, column = np.divmod(pairs, len(self.holes))
        return self.electrons[row], self.holes[column]

    def positions(self, electrons: Integers, holes: Integers) -> Integers:
        """The way back, with −1 for pairs that P lacks."""
        rows = np.searchsorted(self.electrons, electrons).clip(max=len(self.electrons) - 1)
        columns = np.searchsorted(self.holes, holes).clip(max=len(self.holes) - 1)
        kept = (self.electrons[rows] == electrons) & (self.holes[columns] == holes)
        return np.where(kept, rows * len(self.holes) + columns, -1)


@dataclass(frozen=True, eq=False)
class VerticalWindow(Window):
    """For clamped nuclei, which reach only q = 0. P is (k, c, v), and zero at the pairs that are not `vertical`."""

    points: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points, len(self.electrons) // self.points, len(self.holes) // self.points

    def states(self, pairs: Integers) -> tuple[Integers, Integers]:
        _, conduction, valence = self.shape
        return pairs // valence, pairs // (conduction * valence) * valence + pairs % valence

    def positions(self, electrons: Integers, holes: Integers) -> Integers:
        _, conduction, valence = self.shape
        return np.where(electrons // conduction == holes // valence, electrons * valence + holes % valence, -1)


def whole_levels(energies: Floats, limit: float) -> Integers:
    """The positions of the energies up to `limit`, and of any that are degenerate with those."""
    order = np.argsort(energies, kind="stable")
    count = int(np.searchsorted(energies[order], limit, side="right"))
    while 0 < count < len(order) and energies[order[count]] - energies[order[count - 1]] < DEGENERATE:
        count += 1
    return np.sort(order[:count])


def choose_window(system: System, width: float, moving: bool) -> Window:
    """The states near the band edges. Unless the nuclei are `moving`, only q = 0 is reached."""
    electrons, holes = (whole_levels(depth.ravel(), limit) for depth, limit in _depths(system, width))
    if not moving:
        pairs = system.pairs(0)
        inside = np.flatnonzero(np.isin(pairs[0], electrons) & np.isin(pairs[1], holes))
        blocks = _blocks(system, width, 0, inside, (pairs[0][inside], pairs[1][inside]))
        every = np.arange(system.conduction.size), np.arange(system.valence.size)
        return VerticalWindow(width, *every, blocks, inside, len(system.grid))
    momenta = system.momentum(electrons[:, None], holes[None, :]).ravel()
    by_momentum = np.split(np.argsort(momenta, kind="stable"), np.cumsum(np.bincount(momenta))[:-1])
    window = Window(width, electrons, holes, [], by_momentum[0])
    for q, members in enumerate(by_momentum):
        window.blocks.extend(_blocks(system, width, q, members, window.states(members)))
    return window


def _blocks(system: System, width: float, q: int, pairs: Integers, states: tuple[Integers, Integers]) -> list[Block]:
    bound = whole_levels(system.pair_energies(*states), system.gap + width + PAIR_REACH)
    channels = system.kernel.channels(*states)[bound]
    return [Block(q, pairs[bound[channels == channel]]) for channel in np.unique(channels)]


def rim_share(system: System, width: float, electrons: Floats, holes: Floats) -> float:
    """The largest share of the electrons or the holes (..., k, band) that is about to leave the window."""
    share = 0.0
    for (depth, limit), occupations in zip(_depths(system, width), (electrons, holes), strict=True):
        if depth.max() > limit:
            # Measured from the last state kept, since a coarse grid may have none near the limit itself.
            rim = depth >= (1 - RIM) * depth[depth <= limit].max()
            share = max(share, (occupations[..., rim].sum(axis=-1) / (occupations.sum(axis=(-2, -1)) + 1e-300)).max())
    return float(share)


def _depths(system: System, width: float) -> list[tuple[Floats, float]]:
    """eV, for each manifold: how far each state (k, band) is from the band edge, and how far the window reaches."""
    electrons, holes = system.conduction - system.conduction.min(), system.valence.max() - system.valence
    return [(electrons, width + ELECTRON_REACH), (holes, width)]
