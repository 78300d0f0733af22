"""What GW and the dynamics would refuse only after the DFT. Work chains, campaigns, the script and the app ask here."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.electrons.outline import Outline, check_flat_grid
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.valleys import valley_points
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.gw.choices import check_kernel_grid, check_system_size
from aiida_tdagwph.preparation.geometry import check_geometry
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.workflows.footprint import planned_outline
from aiida_tdagwph.workflows.g0w0.footprint import GroundState
from aiida_tdagwph.workflows.g0w0.settings import check_bands, screening_grid
from aiida_tdagwph.workflows.gw import gw_problem
from aiida_tdagwph.workflows.material import crystal_problem
from aiida_tdagwph.workflows.provenance import folders

Refusal = tuple[str, object]  # an exit code's label, and its reason


def later_problem(inputs: Any, settings: Settings) -> Refusal | None:
    """For the inputs of a `TdagwphWorkChain`. What its first stage refuses by itself is left to that."""
    if "material" in inputs:
        return None if "bse" in inputs else run_problem(settings, stored_outline(inputs.material))
    crystal = inputs.crystal
    if "scf_folder" in crystal:
        if folders.scf_problem(crystal.scf_folder) or "bse" in inputs:
            return None
        return _zone_problem(settings, np.array(folders.job_of(crystal.scf_folder).inputs.structure.cell))
    if crystal_problem(crystal):
        return None
    has_cutoff = "ecutwfc" in crystal.ground_state.scf.pw.parameters["SYSTEM"]
    if "gw" in inputs and has_cutoff and (problem := planned_gw_problem(inputs.gw, GroundState.planned(crystal))):
        return problem
    outline, grid = planned_outline(crystal), folders.grid_of(crystal.kpoints)
    if "bse" in inputs:
        return _kernel_problem(inputs, outline.lattice, grid) or _zone_problem(settings, outline.lattice, grid)
    return run_problem(settings, outline)


def planned_gw_problem(inputs: Mapping[str, Any], ground: GroundState) -> Refusal | None:
    """For the inputs of a `GwWorkChain`."""
    if problem := gw_problem(inputs, ground.layer.lattice, ground.grid, ground.cutoff_ry):
        return problem
    try:  # the ports count spinless bands, so spinors change nothing here
        check_bands(inputs, ground.layer.lattice, ground.electrons // 2, spinors=False)
    except InputError as error:
        return "ERROR_GW_SETTINGS", error
    return None


def run_problem(settings: Settings, outline: Outline) -> Refusal | None:
    """Why the engine would refuse to run such a crystal."""
    if problem := _zone_problem(settings, outline.lattice):
        return problem
    try:
        outline.check_bands(settings.bands.conduction, settings.bands.valence)
    except InputError as error:
        return "ERROR_PROJECTIONS", error
    return None


def stored_outline(material: MaterialData) -> Outline:
    """From the node's attributes."""
    facts = material.base.attributes.all
    filled = facts["filled_bands"]
    return Outline(facts["name"], np.array(facts["lattice"]), facts["orbitals"] - filled, filled)


def _zone_problem(settings: Settings, lattice: Floats, fixed: Grid | None = None) -> Refusal | None:
    """An explicit kernel has a `fixed` grid."""
    grid = fixed or Grid(settings.grid.size)
    try:
        check_flat_grid(grid)
        with warnings.catch_warnings(action="ignore"):  # the run gives them
            check_geometry(settings, lattice, grid)
    except InputError as error:
        return "ERROR_GRIDS_DO_NOT_MATCH", error
    shifts = ["[bands] q_minus_k_correction_ev"] * bool(settings.bands.q_minus_k_correction_ev)
    shifts += [f"[sample] {key}" for key in (settings.sample.pins if settings.sample else ()) if key != "exciton_ev"]
    try:
        if shifts:
            valley_points(lattice)
    except InputError as error:
        return "ERROR_GRIDS_DO_NOT_MATCH", f"{shifts[0]}: {error}"
    return None


def _kernel_problem(inputs: Any, lattice: Floats, grid: Grid) -> Refusal | None:
    try:
        check_system_size(grid, *(inputs.bse[name].value if name in inputs.bse else 2 for name in MANIFOLDS))
        check_kernel_grid(grid, screening_grid(inputs.get("gw", {}), lattice, grid))
    except InputError as error:
        return "ERROR_GW_SETTINGS", error
    return None
