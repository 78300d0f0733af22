"""The fast solvers' own choice of window and time step.

A single trajectory is an interference pattern, so small errors in energy grow into errors in the valley
shares. The more states share the electrons, the better these average out: coarse grids need wider windows
and shorter steps than fine ones. The constants are set by the convergence runs in `docs/performance.md`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons, vertical_excitons
from aiida_tdagwph.crystal.excitons.window import Window, choose_window
from aiida_tdagwph.engine.cost.counts import StateCounts
from aiida_tdagwph.engine.problem import Dynamics, Numerics, Problem
from aiida_tdagwph.engine.solvers.splitting.corner import Corner, find_corner
from aiida_tdagwph.engine.terms.damping import Damping
from aiida_tdagwph.engine.terms.pump import Pump
from aiida_tdagwph.errors import warn
from aiida_tdagwph.methods.approximations import CORNER, LONG_KICK, RIM, SPLITTING_STEP
from aiida_tdagwph.units import HBAR

FINE_GRID = 576  # points
COARSE_GRID = 144  # points; on fewer, time is cheap and errors hardly average out
WIDTH = 0.68  # eV, on the fine grid
LEAST_WIDTH = 0.63  # eV, on any
ABSORBING_WIDTH = 0.8  # eV, which the lines of an absorption spectrum need
WIDENING = 1.25
COLD_WIDTH = 0.38  # eV. Classical phonons heat WSe2 until it needs a window of this,
HEATING = 2e-6  # and this many eV more for each K and fs
PHONON_DEPHASING = 30.0  # fs; it brings `peak_occupation` within a factor of 2 of runs of WSe2 and MoS2
ALIAS = 5.2  # radians that the largest transition may turn in one step
DOUBLE_ALIAS = 6.1  # the same where one kick scatters both carriers, which is rarer
ANGLE = 0.35  # radians that the phonon potential, at its root mean square, turns a state in one step
COMMUTATOR_GAIN = 1.6  # a step with the commutator of `KickRule` may be so much longer, and is no less accurate
COMMUTATOR_ANGLE = 0.3  # radians, at most: beyond, the kicks themselves seem to fill the window's rim


@dataclass(frozen=True)
class EnergyScales(StateCounts):
    """The few numbers that the choice of a step depends on."""

    width: float  # eV, of the window
    span: float  # eV: the largest transition that a kick can make
    top: float  # eV: the highest exciton or pair
    coherence: float = 0.0  # `peak_coherence`
    potential: float = 0.0  # eV: the phonon potential's root mean square
    paired: bool = False  # whether the states of both manifolds come in Kramers pairs


def energy_scales(problem: Problem, window: Window, top: float, corner: Corner | None = None) -> EnergyScales:
    """All but the coherence and the potential. `top` is the highest exciton."""
    system = problem.system
    electrons, holes = system.conduction.ravel()[window.electrons], system.valence.ravel()[window.holes]
    bottom = problem.lowest_exciton - (system.direct_gap - system.gap)
    span = max(float(np.ptp(electrons)), float(np.ptp(holes)), top - system.gap) + system.gap - bottom
    if corner is not None:
        span = max(span, (corner.highest + system.gap - bottom) * ALIAS / DOUBLE_ALIAS)
    highest = max(top, electrons.max() - holes.min())
    return EnergyScales(len(system.grid), len(electrons), len(holes), window.width, float(span), float(highest))


def _driven_pairs(
    pump: Pump, damping: Damping, vertical: VerticalExcitons, last: float = np.inf
) -> Iterator[Complexes]:
    """(pair,): ρ_cv to leading order on clamped nuclei, at times throughout the pump and up to `last`."""
    levels = damping.complex_energies(vertical.energies)
    driven = np.zeros_like(levels)
    for start, stop in pairwise(np.unique(np.minimum([np.linspace(*part.span, 13) for part in pump.parts], last))):
        driven *= np.exp(-1j * levels * (stop - start) / HBAR)
        driven += (pump.response(levels, start, stop) * vertical.dipoles).sum(axis=-1)
        yield vertical.to_pairs(driven)


def peak_coherence(problem: Problem, vertical: VerticalExcitons) -> float:
    """The largest |ρ_cv| that the pump would cause if nothing blocked it, up to 1."""
    peak = max(np.abs(pairs).max(initial=0.0) for pairs in _driven_pairs(problem.pump, problem.damping, vertical))
    return float(min(peak, 1.0))


def peak_occupation(problem: Problem, excitons: VerticalExcitons | None = None, device: Device = HOST) -> float:
    """The largest occupation that the pump would cause if nothing blocked it, from the excitons at q = 0 alone.

    With moving nuclei it is an estimate, which takes the phonons for a further dephasing. By default the `excitons`
    are those of a window.
    """
    system, damping = problem.system, problem.damping
    if problem.moving:
        damping = replace(damping, dephasing=1 / (1 / damping.dephasing + 1 / PHONON_DEPHASING))
    window = choose_window(system, window_width(problem, len(system.grid)), moving=False)
    vertical, peak = excitons or vertical_excitons(system, window, device, exact=False), 0.0
    for pairs in _driven_pairs(problem.pump, damping, vertical, problem.span[1]):
        peak = max(peak, *(np.bincount(states, np.abs(pairs) ** 2).max() for states in window.states(vertical.pairs)))
    return float(peak)


def window_width(problem: Problem, points: int) -> float:
    """The window in eV: wider for a tightly bound exciton, an indirect gap, or a pump with energy to spare.

    There is none where it would save little, or cannot be folded. `points` stands in for the grid's scales number.
    """
    system = problem.system
    foldable = system.kernel.exchange_factor(0, system.pairs(0)) is not None
    if not problem.moving or not foldable or points < COARSE_GRID:
        return np.inf
    width = max(LEAST_WIDTH, WIDTH * (FINE_GRID / points) ** 0.28)
    width = max(width, ABSORBING_WIDTH) if problem.absorption else width
    binding, indirect = system.direct_gap - problem.lowest_exciton, system.direct_gap - system.gap
    excess = problem.pump.photons[1] + problem.pump.beat - problem.lowest_exciton
    return float(width * max(1.0, binding / 0.52) + max(0.0, indirect + excess - 0.2))


def choose_corner(problem: Problem, numerics: Numerics, window: Window, points: int) -> Corner | None:
    """None in a given window that is narrower than the default, whose corner the pump might fill unnoticed."""
    if not numerics[CORNER] or (numerics.fixed_window and window.width < window_width(problem, points)):
        return None
    return find_corner(problem.system, window, numerics.window)


def foreseen_widenings(problem: Problem, numerics: Numerics) -> int:
    """1 if the phonons will heat the carriers up to the rim. To start wide is then as fast, and more accurate."""
    heat = (problem.temperature or 0.0) * (problem.times[-1] - problem.pump.start)
    return int(not numerics.fixed_window and numerics.window < COLD_WIDTH + HEATING * heat)


def linear_step(problem: Problem, numerics: Numerics, scales: EnergyScales, commutator: bool = False) -> float:
    """The longest step in fs that the phonons allow, with or without the `commutator`."""
    # Kicks at intervals dt make a transition of energy 2πħ/dt resonant, so none may come near it.
    safe, vibrations = HBAR * ALIAS / max(scales.span, 1e-3), problem.system.vibrations
    if numerics.time_step is not None:
        if scales.potential > 0 and min(numerics.time_step, problem.interval) > safe:
            warn(f"steps longer than {safe:.2g} fs can excite states out of the phonons' reach; lower time_step_fs")
        return numerics.time_step
    if vibrations is None or scales.potential == 0:
        return safe / 2
    accurate = _accurate_step(problem, numerics, scales, commutator)
    return float(min(safe, accurate, HBAR * 0.2 / max(vibrations.energies.max(), 1e-9)) / numerics[SPLITTING_STEP])


def _accurate_step(problem: Problem, numerics: Numerics, scales: EnergyScales, commutator: bool) -> float:
    """fs. The `commutator` lengthens it where that is allowed."""
    duration = problem.interval * (problem.outputs - 1)
    fineness = min(scales.points / FINE_GRID, 1.0)
    averaging = fineness**0.45 * min(scales.points / COARSE_GRID, 1.0) ** 0.35
    if SPLITTING_STEP.name in numerics.refined:
        averaging = fineness**0.7
    angle = ANGLE * averaging / np.sqrt(max(1.0, duration / 1100))
    if commutator and _allows_commutator(numerics, scales):
        angle = max(angle, min(COMMUTATOR_GAIN * angle, COMMUTATOR_ANGLE))
    return float(HBAR * angle / scales.potential)


def _allows_commutator(numerics: Numerics, scales: EnergyScales) -> bool:
    return numerics[LONG_KICK] and scales.potential > 0 and scales.width < np.inf and scales.points >= COARSE_GRID


def needs_commutator(problem: Problem, numerics: Numerics, scales: EnergyScales, step: float) -> bool:
    """For a step in fs. Below the fine grid the nodes cost little, and the window uses up most of the tolerance."""
    if not _allows_commutator(numerics, scales):
        return False
    return step > _accurate_step(problem, numerics, scales, False) / (2 if scales.points < FINE_GRID else 1)


def check_window(problem: Problem, dynamics: Dynamics) -> None:
    """Warn of a result that strains its window."""
    if dynamics.rim_share.max() > RIM.budget:
        warn(
            f"{dynamics.rim_share.max():.1%} of the carriers reach the rim of the {dynamics.window.max():g} eV window, "
            f"so the result is not converged; {RIM.remedy}"
        )
    if (floor := valence_floor(problem, float(dynamics.window.min()))) is not None:
        warn(
            f"[probe] valence states below {floor:.2f} eV are outside the window and show no phonons; "
            "raise [solver] window_ev or [probe] energy_min_ev"
        )


def valence_floor(problem: Problem, width: float) -> float | None:
    """eV: where a window ends in the valence bands, if the probe looks at states below that."""
    valence = problem.system.valence
    floor = valence.max() - width
    detectors = problem.probe.detectors.values() if problem.probe and problem.moving else ()
    seen = any(one.manifold == "valence" and max(one.energies[0], valence.min()) < floor for one in detectors)
    return float(floor) if seen else None
