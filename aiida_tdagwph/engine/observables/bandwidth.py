"""The energies that ψ contains, which set how often a probe must sample it.

Samples dt apart cannot tell energies apart that differ by 2πħ/dt. Under a weak pump an electron leaves at the
energy of its exciton plus that of the hole that stays behind. That is never much above the electron's own
band, nor below the lowest exciton with the deepest hole.
"""

import math
from dataclasses import dataclass

from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.engine.instruments.probe import ProbePulse
from aiida_tdagwph.engine.problem import Problem, step_count
from aiida_tdagwph.units import HBAR

FILLED = 0.75  # of a window: carriers beyond are so few that their aliases do no harm
COUNTER_ROTATING = 1e-3  # the weight of the pump's counter-rotating half from which its replica is resolved


@dataclass(frozen=True)
class Bandwidth:
    """The lowest and the highest energy of each manifold's signal, in eV.

    A faint ghost may lie `ghost` eV below the signal. Its alias is as faint, unless it falls within `clearance`
    of the signal: the two then interfere, and the error is of first order in its amplitude.
    """

    bands: dict[Manifold, tuple[float, float]]
    ghost: float = 0.0
    clearance: float = 0.0

    @property
    def limit(self) -> float:
        """fs: no longer interval resolves the bands."""
        return 2 * math.pi * HBAR / max(high - low for low, high in self.bands.values())

    def resolved_by(self, interval: float) -> bool:
        """Whether samples this many fs apart will do."""
        period = 2 * math.pi * HBAR / interval
        nearest_alias = period * max(1, round(self.ghost / period))
        return interval <= self.limit and abs(self.ghost - nearest_alias) >= self.clearance

    def step(self, length: float, longest: float) -> float:
        """The longest step up to `longest` that divides `length` and will do."""
        count = step_count(length, min(longest, self.limit))
        while not self.resolved_by(length / count):
            count += 1
        return length / count

    def stride(self, step: float) -> int:
        """The most steps that may lie between samples."""
        return next((n for n in range(int(self.limit / step), 1, -1) if self.resolved_by(n * step)), 1)


def weak_bandwidth(problem: Problem, pulse: ProbePulse, width: float, potential: float, narrow: bool) -> Bandwidth:
    """For a window's `width` and a phonon `potential`, in eV. The ghost is the counter-rotating replica.

    Unless it may be `narrow`, it holds that replica and a wide margin.
    """
    system, pump = problem.system, problem.pump
    edge, beat, (red, blue) = float(system.valence.max()), pump.beat, pump.photons
    deepest = max(float(system.valence.min()) - 3 * potential, edge - FILLED * width)
    highest = min(float(system.conduction.max()) + 3 * potential, float(system.conduction.min()) + FILLED * width)
    lowest = min(problem.lowest_exciton - (system.direct_gap - system.gap), red - beat)
    detuning = max(problem.lowest_exciton - red, blue - (highest - deepest), beat / 2)
    if not narrow or (detuning / (problem.lowest_exciton + red)) ** 2 > COUNTER_ROTATING:
        lowest = -blue - beat
    margin = 5 * pulse.resolution + (0.5 + 3 * beat) * (not narrow)
    bands: dict[Manifold, tuple[float, float]] = {
        "conduction": (lowest + deepest - margin, max(highest, edge + blue + beat) + margin),
        "valence": (deepest - 3 * potential - margin, edge + 3 * potential + margin),
    }
    return Bandwidth(bands, red + blue, blue - red + 6 * math.hypot(pulse.resolution, beat / 2))


def dressed_bandwidth(problem: Problem, weak: Bandwidth, coupling: float) -> Bandwidth:
    """A `coupling` in eV shifts and splits the weak pump's lines, and dresses each manifold with the other."""
    (low, high), (deep, shallow), (red, blue) = weak.bands["conduction"], weak.bands["valence"], problem.pump.photons
    margin = 2 * coupling + 20 * problem.damping.half_width
    bands: dict[Manifold, tuple[float, float]] = {
        "conduction": (low - margin, high + margin),
        "valence": (min(deep, low - blue) - margin, max(shallow, high - min(red, problem.lowest_exciton)) + margin),
    }
    return Bandwidth(bands, weak.ghost, weak.clearance + margin)


def strong_bandwidth(problem: Problem, pulse: ProbePulse) -> Bandwidth:
    """A strong pump makes replicas of all bands, so the samples resolve three photons beyond them."""
    system = problem.system
    margin = 3 * (problem.pump.photons[1] + 2 * problem.interband_coupling(0.0)) + 5 * pulse.resolution + 1.0
    band = float(system.valence.min() - margin), float(system.conduction.max() + margin)
    return Bandwidth({"conduction": band, "valence": band})
