"""The arrays of a trajectory in a window. Their sizes on a fine grid are scaled up from those on a coarse one."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.excitons.images import find_orbits, stars
from aiida_tdagwph.crystal.excitons.window import PAIR_REACH, choose_window
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.cost.counts import Buffer
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import RealFields, field_count, find_kramers
from aiida_tdagwph.engine.solvers.splitting.phonons.step import CHUNK, taps
from aiida_tdagwph.methods.approximations import SYMMETRY


@dataclass(frozen=True, eq=False)
class WindowSize:
    """All that the shapes of the arrays depend on."""

    scales: accuracy.EnergyScales
    stored: float  # the elements of the Bethe-Salpeter blocks that symmetry leaves
    largest: float  # the pairs of a block
    low: tuple[float, float] | None  # the `shares` of the corner, if there is one


def window_size(problem: Problem, numerics: Numerics, points: int, shortcuts: bool) -> WindowSize:
    """For a grid of so many `points`. What only the step depends on is guessed."""
    moving, scale = problem.moving, points / len(problem.system.grid)
    operations = find_operations(problem.system) if moving and numerics[SYMMETRY] else []
    system = with_symmetric_bands(problem.system, operations)
    width = numerics.window * accuracy.WIDENING ** accuracy.foreseen_widenings(problem, numerics)
    window = choose_window(system, width, moving)
    corner = accuracy.choose_corner(replace(problem, system=system), numerics, window, points) if shortcuts else None
    window = corner.removed_from(window) if corner else window
    sizes = np.array([len(block.pairs) for block in window.blocks]) * scale
    star = max(stars(window, operations), key=len)
    kept = sum(len(orbit.block.pairs) ** 2 for orbit in find_orbits(system, window, operations, star))
    share = kept / sum(len(block.pairs) ** 2 for block in star)
    top = min(system.gap + width + PAIR_REACH, system.conduction.max() - system.valence.min())
    scales = accuracy.energy_scales(problem, window, top, corner)
    if operations:
        fields, backend = RealFields(system), Backend(double=False)
        paired = all(find_kramers(fields, name, window.kept(name), operations, backend) for name in MANIFOLDS)
        scales = replace(scales, paired=paired)
    scales = replace(
        scales, points=points, electrons=round(scales.electrons * scale), holes=round(scales.holes * scale)
    )
    stored = share * float(sizes @ sizes) * (scale if moving else 1.0)
    return WindowSize(scales, stored, float(sizes.max()), corner.shares if corner else None)


def vertical_buffers(sizes: WindowSize) -> list[Buffer]:
    """Of all the excitons on clamped nuclei."""
    return [
        Buffer("excitons", (sizes.stored,)),
        Buffer("a block, with the eigensolver's work", (4, sizes.largest, sizes.largest), stage="excitons"),
    ]


def node_buffer(counts: accuracy.EnergyScales, size: int) -> Buffer:
    """While the larger propagator is worked out."""
    states = max(counts.electrons, counts.holes)
    return Buffer("a node's exponential", (7 if counts.paired else 12, states, states), size)


def step_buffers(problem: Problem, sizes: WindowSize, step: float, double: bool) -> list[Buffer]:
    """The static step, and the kicks with their couplings."""
    system, counts, size = problem.system, sizes.scales, 16 if double else 8
    conduction, valence = system.conduction.shape[1], system.valence.shape[1]
    lit = min(sum(np.ptp(part.span) for part in problem.pump.parts), np.ptp(problem.span)) / step
    buffers = [
        Buffer("static propagators", (sizes.stored,), size, split=True, common=True),
        Buffer("the pump's gains", (3, lit, counts.points * conduction * valence), size, common=True),
    ]
    if not problem.moving:
        return buffers + vertical_buffers(sizes)
    states, pairs = np.array([counts.electrons, counts.holes], dtype=float), (counts.electrons, counts.holes)
    kicks = float(states**2 @ (1 + np.square(sizes.low or (0.0, 0.0))))  # the elements of all U
    rows = (counts.electrons * conduction + counts.holes * valence) / (1 + counts.paired)
    return [
        *buffers,
        Buffer("couplings", (counts.points, field_count(system), rows), size, split=True, common=True),
        Buffer("kicks at the nodes and between them", (taps(double) + CHUNK - 2, kicks), size, split=True),
        Buffer("the kicks of a step", (2, kicks), size),
        node_buffer(counts, size),
        Buffer("P, with its phases and products", (6, *pairs), size, split=True),
        Buffer("the whole P", (4, *pairs), size),
        Buffer("the pairs' places in the blocks", (6, *pairs), 8, host=True, split=True),
        Buffer("the pairs' places in P", (3, *pairs), 8, host=True),
    ]
