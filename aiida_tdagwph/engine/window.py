"""The states that the weak-pump solver keeps, and the pairs that feel the kernel."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.system import System

DEGENERATE = 2e-4  # eV; a window never ends between levels this close
PAIR_REACH = 1.4  # pairs feel the kernel up to this many widths above the gap
RIM = 0.125  # the outer part of a window, in widths, whose occupation shows that it is too narrow


@dataclass(frozen=True, eq=False)
class Block:
    """Pairs of one momentum that the kernel couples."""

    q: int
    pairs: Integers  # positions in P, in C order


@dataclass(frozen=True, eq=False)
class Window:
    """The rows and columns of P = ρ_cv. Pairs in no block are too high to bind, and move freely."""

    width: float  # eV from each band edge
    electrons: Integers
    holes: Integers
    blocks: list[Block]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.electrons), len(self.holes)

    def states(self, pairs: Integers) -> tuple[Integers, Integers]:
        """The electron and the hole state at positions in P."""
        row, column = np.divmod(pairs, len(self.holes))
        return self.electrons[row], self.holes[column]


def whole_levels(energies: Floats, limit: float) -> Integers:
    """The positions of the energies up to `limit`, and of any that are degenerate with those."""
    order = np.argsort(energies, kind="stable")
    count = int(np.searchsorted(energies[order], limit, side="right"))
    while 0 < count < len(order) and energies[order[count]] - energies[order[count - 1]] < DEGENERATE:
        count += 1
    return np.sort(order[:count])


def choose_window(system: System, width: float, moving: bool) -> Window:
    """The states within `width` eV of each band edge. Unless the nuclei are `moving`, only q = 0 is reached."""
    electrons, holes = (whole_levels(depth.ravel(), width) for depth in _depths(system))
    rows, columns = electrons[:, None], holes[None, :]
    momenta = system.momentum(rows, columns).ravel()
    energies = system.pair_energies(rows, columns).ravel()
    channels = system.kernel.channels(rows, columns).ravel()
    by_momentum = np.split(np.argsort(momenta, kind="stable"), np.cumsum(np.bincount(momenta))[:-1])
    blocks = []
    for q, pairs in enumerate(by_momentum if moving else by_momentum[:1]):
        bound = pairs[whole_levels(energies[pairs], system.gap + PAIR_REACH * width)]
        blocks += [Block(q, bound[channels[bound] == channel]) for channel in np.unique(channels[bound])]
    return Window(width, electrons, holes, blocks)


def rim_share(system: System, width: float, electrons: Floats, holes: Floats) -> float:
    """The largest share of the electrons or the holes (..., k, band) that is about to leave the window."""
    share = 0.0
    for depth, occupations in zip(_depths(system), (electrons, holes), strict=True):
        if depth.max() > width:
            # Measured from the last state kept, since a coarse grid may have none near the width itself.
            rim = depth >= (1 - RIM) * depth[depth <= width].max()
            share = max(share, (occupations[..., rim].sum(axis=-1) / (occupations.sum(axis=(-2, -1)) + 1e-300)).max())
    return float(share)


def _depths(system: System) -> tuple[Floats, Floats]:
    """(k, band), eV: how far each conduction and each valence state is from its band edge."""
    return system.conduction - system.conduction.min(), system.valence.max() - system.valence
