"""What can be foreseen of GW from its inputs, before the Material exists."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aiida_tdagwph.crystal.footprint import PROGRAM, irreducible_count
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.inputs.projection_table import resolve_projections
from aiida_tdagwph.gw.choices import plane_waves_within, shared_grid
from aiida_tdagwph.units import BOHR
from aiida_tdagwph.workflows.builders.gw_protocols import gw_code
from aiida_tdagwph.workflows.g0w0 import settings
from aiida_tdagwph.workflows.ground_state import count_electrons
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.lineage import lineage_of

# Seconds of one core in Yambo 5.3, from runs of hBN and WSe2.
_TRANSFORM = 2.3e-7  # of a product of two states, for each plane wave of a state
_ELEMENT = 4e-8  # of the dielectric matrix, in one term of the self-energy
_AVERAGE = 6e-6  # for each random point and q
# Of pw.x, for each k and empty band: Fourier transforms, and seconds for each other band and coefficient.
_DAVIDSON, _OVERLAP = 32, 2.4e-8
_BANDS_PER_EV = 4  # at each k, within a window on both sides of a dichalcogenide's gap
_START = 15.0  # of all the jobs


@dataclass(frozen=True)
class GroundState:
    """What GW builds on."""

    layer: Layer
    grid: Grid
    cutoff_ry: float
    electrons: int
    spinors: bool
    functions: int  # Wannier functions

    @classmethod
    def planned(cls, builder: Any) -> Self:
        """By the builder of a `MaterialWorkChain`."""
        layer, system = folders.layer_of(builder.structure), builder.ground_state.scf.pw.parameters["SYSTEM"]
        electrons, spinors = count_electrons(layer, builder.ground_state.pseudos), bool(system.get("noncolin"))
        asked = dict(builder.wannier.get("projections", {}))
        functions = resolve_projections(asked, layer, electrons // (2 - spinors), spinors).functions
        return cls(layer, folders.grid_of(builder.kpoints), system["ecutwfc"], electrons, spinors, functions)

    @classmethod
    def behind(cls, material: MaterialData) -> Self:
        """It is an error if its folders are gone."""
        lineage, facts = lineage_of(material), material.base.attributes
        layer, grid = folders.layer_of(lineage.scf.inputs.structure), folders.grid_of(lineage.epw.inputs.kpoints)
        electrons = round(lineage.scf.outputs.output_parameters["number_of_electrons"])
        cutoff = folders.system_of(lineage.scf)["ecutwfc"]
        return cls(layer, grid, cutoff, electrons, facts.get("spinors"), facts.get("orbitals"))


@dataclass(frozen=True)
class GwFootprint:
    """Sizes are in bytes. BerkeleyGW's sums are taken to cost as much as Yambo's."""

    settings: str
    jobs: int
    seconds: float  # of one core
    memory: float  # of the largest job, on one rank
    scratch: float

    @property
    def rows(self) -> list[tuple[str, str]]:
        """As titles and texts."""
        hours, memory, disk = (float(f"{x:.2g}") for x in (self.seconds / 3600, self.memory / 1e9, self.scratch / 1e9))
        sizes = f"{memory:g} GB of memory and {disk:g} GB of disk"
        return [
            ("GW", self.settings),
            ("GW's cost", f"roughly {hours:g} h of one core in {self.jobs} jobs, with about {sizes}"),
        ]


def gw_footprint(inputs: Mapping[str, Any], ground: GroundState) -> GwFootprint:
    """From the pruned inputs of `tdagwph.gw`, by counting the terms of the sums."""
    layer, program, screening = ground.layer, gw_code(inputs), inputs["screening_cutoff_ry"].value
    grid = settings.screening_grid(inputs, layer.lattice, ground.grid)
    spinors = ground.spinors and bool(inputs.get("spinors", True))
    bands, filled = settings.wanted_bands(inputs, layer.lattice, spinors), ground.electrons // (2 - spinors)
    corrected = len(settings.given_band_range(inputs, spinors) or ())
    corrected = corrected or (ground.functions // (1 + ground.spinors) + 3) * (1 + spinors)
    if window := settings.corrected_window(inputs):
        corrected = min(corrected, round(_BANDS_PER_EV * window) * (1 + spinors))
    points, summed = irreducible_count(layer, grid), settings.self_energy_bands(inputs, bands, filled)
    states = irreducible_count(layer, shared_grid(ground.grid, grid)) * corrected
    coefficients = (1 + spinors) * plane_waves_within(layer.lattice, ground.cutoff_ry)
    transform, elements = _TRANSFORM * coefficients, plane_waves_within(layer.lattice, screening) ** 2
    variables = inputs.get("yambo", {}).get("parameters", {})

    seconds = _START + points * bands * (_DAVIDSON * transform + _OVERLAP * bands * coefficients)
    seconds += points * len(grid) * filled * bands * transform / 4
    seconds += states * len(grid) * summed * (transform + _ELEMENT * elements)
    seconds += (program == "Yambo") * _AVERAGE * points * variables.get("RandQpts", 1e6)
    mesh = (1 + spinors) * abs(np.linalg.det(layer.lattice)) * (2 * math.sqrt(ground.cutoff_ry) / math.pi / BOHR) ** 3
    memory = PROGRAM + max(8 * mesh * bands * points + 64 * elements, 16 * 12 * coefficients * bands)
    scratch = points * (24 * coefficients * bands + 24 * elements)
    jobs = (4 if program == "Yambo" else 10 + spinors) + 2 * (spinors != ground.spinors)
    text = (
        f"G0W0 by {program} on {grid}, {screening:g} Ry and {bands} bands, {'with' if spinors else 'without'} spinors"
    )
    return GwFootprint(text, jobs, seconds, memory, scratch)
