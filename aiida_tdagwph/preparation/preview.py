"""A pump's spectrum beside the absorption of the clamped crystal, before anything is run."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.analysis.assembly import absorbance_scale
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.coarse import COARSE_PAIRS
from aiida_tdagwph.preparation.problem import pose_problem
from aiida_tdagwph.preparation.pump import pose_pump
from aiida_tdagwph.settings.pump import PumpTable, unit_polarization
from aiida_tdagwph.settings.schema import Settings


@dataclass(frozen=True, eq=False)
class Preview:
    grid: Grid  # the run's, or a coarser one
    energies: Floats  # (energy,), eV: those of the bound excitons
    absorbance: Floats  # (energy,)
    photon_energy: float  # eV
    pulse_energies: Floats  # (point,), eV
    pulse: Floats  # (point,): |E(ω)|², which is 1 at its peak


def absorbing_crystal(settings: Settings) -> Settings:
    """All that the absorption depends on, with a grid that takes a second or two."""
    tables = {name: table for name, table in settings.in_effect().items() if name in ("material", "bands", "kernel")}
    pairs, size = settings.bands.conduction * settings.bands.valence, settings.grid.size
    if math.prod(size) * pairs > COARSE_PAIRS:
        size = (side := max(6, math.isqrt(COARSE_PAIRS // pairs) // 6 * 6), side, 1)
    return parse_settings(tables | {"grid": {"size": size}, "phonons": {"enabled": False}, "absorption": {}})


def pose_absorber(crystal: Settings, folder: Path = Path()) -> Problem:
    """The costly step, which serves every pump. `crystal` is from `absorbing_crystal`."""
    with warnings.catch_warnings(action="ignore"):
        return pose_problem(crystal, folder, exact_excitons=False)[0]


def preview_pump(absorber: Problem, table: PumpTable) -> Preview:
    """Of a single pulse."""
    assert absorber.absorption is not None
    absorption = replace(absorber.absorption, polarization=unit_polarization(table.polarization))
    (pulse,) = pose_pump(table, None, absorption.excitons).parts
    absorbance = absorbance_scale(absorber.system) * absorption.energies * absorption.lines(*absorption.excitons)
    around = np.linspace(max(0.0, pulse.photon_energy - 3 * pulse.beat), pulse.photon_energy + 3 * pulse.beat, 241)
    power = np.sum(np.abs(pulse.response(around.astype(complex), *pulse.span)) ** 2, axis=1)
    return Preview(
        absorber.system.grid, absorption.energies, absorbance, pulse.photon_energy, around, power / power.max()
    )
