"""The corner of P where both carriers are far from their band edges, which stays nearly empty.

A high hole's electron scatters among the low electrons alone, and a high electron's hole among the low holes, with
the other states folded in. Each kick is still unitary. Most states are high, so this halves its work.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.window import Block, Window, whole_levels
from aiida_tdagwph.crystal.system import System

CORNER_REACH = 0.22  # eV; the corner's pairs lie at least the first window's width plus this above the gap
FOLLOWING = 0.4  # of what the window has widened by, is added to that
LEAST_DEPTH = 0.35  # eV; a carrier nearer to its band edge is never high
WORTHWHILE = 0.8  # of a whole kick's products, at most


@dataclass(frozen=True, eq=False)
class Corner:
    """The rows and the columns of P that are `low`, in ascending order. The corner is where neither is."""

    shape: tuple[int, ...]
    low: dict[Manifold, Integers]
    highest: float  # eV above the gap: the highest pair that is not in it

    @property
    def shares(self) -> tuple[float, float]:
        """Of the electrons and of the holes that are low."""
        return len(self.low["conduction"]) / self.shape[0], len(self.low["valence"]) / self.shape[1]

    def removed_from(self, window: Window) -> Window:
        """The window with no pair of the corner in a block, so that the kernel folds them in."""
        rows, columns = (~np.isin(range(count), low) for count, low in zip(self.shape, self.low.values(), strict=True))
        outside = ~np.outer(rows, columns).ravel()
        blocks = (Block(block.q, block.pairs[outside[block.pairs]]) for block in window.blocks)
        return replace(window, blocks=[block for block in blocks if len(block.pairs)])


def kick_products(electrons: float, holes: float, shares: tuple[float, float] = (1.0, 1.0)) -> float:
    """The complex multiplications of Uc P Uv†, where these `shares` of the electrons and the holes are low."""
    rows, columns = shares
    left, right = columns + (1 - columns) * rows**2, rows + (1 - rows) * columns**2
    return electrons * holes * (electrons * left + holes * right)


def find_corner(system: System, window: Window, first_width: float) -> Corner | None:
    """The one that saves most, or None if that is little."""
    if window.width == np.inf:
        return None
    reach = CORNER_REACH + max(first_width + FOLLOWING * (window.width - first_width), window.width - CORNER_REACH / 2)
    if reach < 2 * LEAST_DEPTH:
        return None
    electrons = system.conduction.ravel()[window.electrons] - system.conduction.min()
    holes = system.valence.max() - system.valence.ravel()[window.holes]

    def beyond(depth: float) -> Corner:
        rows, columns = whole_levels(electrons, reach - depth), whole_levels(holes, depth)
        highest = max(electrons[rows].max() + holes.max(), electrons.max() + holes[columns].max())
        return Corner(window.shape, {"conduction": rows, "valence": columns}, float(highest))

    def work(corner: Corner) -> float:
        """The low states' own exponentials take about a twentieth of a product in each step."""
        exponentials = sum(len(states) ** 3 for states in corner.low.values()) / 20
        return kick_products(window.shape[0], window.shape[1], corner.shares) + exponentials

    best = min(map(beyond, np.linspace(LEAST_DEPTH, reach - LEAST_DEPTH, 25)), key=work)
    return best if work(best) <= WORTHWHILE * kick_products(window.shape[0], window.shape[1]) else None
