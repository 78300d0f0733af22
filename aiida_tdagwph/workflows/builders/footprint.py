"""What can be foreseen from the inputs of a `MaterialWorkChain`."""

from typing import Any

from aiida_tdagwph.crystal.footprint import espresso_footprint, espresso_seconds, irreducible_count
from aiida_tdagwph.crystal.lattice.layer import describe_layer
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.projection_table import resolve_projections
from aiida_tdagwph.workflows.ground_state import count_electrons, input_problem
from aiida_tdagwph.workflows.provenance import folders


def material_footprint(builder: Any) -> tuple[int, float, float, float]:
    """Its jobs, and the bytes of `espresso_footprint`."""
    stage, layer = builder.ground_state, folders.layer_of(builder.structure)
    (filled, table), system = _bands(builder), stage.scf.pw.parameters["SYSTEM"]
    k, q = folders.grid_of(builder.kpoints), folders.grid_of(builder.qpoints)
    bands = filled, table.bands.stop + table.extra_bands, table.functions
    sizes = espresso_footprint(layer, system["ecutwfc"], bool(system.get("noncolin")), *bands, k, q)
    # pw.x for the trial, scf, nscf and valleys; ph.x for the list and each q; epw.x and tdagwph twice each
    trial, relax = stage.get("check_magnetism", True), stage._inputs(prune=True).get("relax")
    return 3 + bool(trial) + 2 * bool(relax) + 1 + irreducible_count(layer, q) + 4, *sizes


def material_seconds(builder: Any) -> float:
    """Of one core, for all its jobs."""
    stage, layer = builder.ground_state, folders.layer_of(builder.structure)
    system, relax = stage.scf.pw.parameters["SYSTEM"], bool(stage._inputs(prune=True).get("relax"))
    grids = folders.grid_of(builder.kpoints), folders.grid_of(builder.qpoints)
    threshold = builder.phonons.ph.parameters["INPUTPH"].get("tr2_ph", 1e-12)
    spinors = bool(system.get("noncolin"))
    return espresso_seconds(layer, system["ecutwfc"], spinors, _bands(builder)[0], *grids, threshold, relax)


def material_rows(builder: Any) -> list[tuple[str, str]]:
    """What will be computed and what that will cost, as titles and texts."""
    (jobs, memory, disk, _), seconds = material_footprint(builder), material_seconds(builder)
    stage, layer = builder.ground_state, folders.layer_of(builder.structure)
    valences = ", ".join(f"{name} {stage.pseudos[name].z_valence:g}" for name in dict.fromkeys(layer.symbols))
    system = stage.scf.pw.parameters["SYSTEM"]
    grids = f"{folders.grid_of(builder.kpoints)} k and {folders.grid_of(builder.qpoints)} q"
    settings = f"{system['ecutwfc']:g} Ry, {'with' if system.get('lspinorb') else 'without'} spin-orbit coupling"
    hours, memory, disk = (float(f"{value:.2g}") for value in (seconds / 3600, memory / 1e9, disk / 1e9))
    sizes = f"{memory:g} GB of memory and {disk:g} GB of disk"
    return [
        ("Crystal", describe_layer(layer)),
        ("DFT", f"{count_electrons(layer, stage.pseudos)} electrons ({valences}), {settings}, {grids}"),
        ("DFT's cost", f"roughly {hours:g} h of one core in {jobs} jobs, with about {sizes}"),
    ]


def empty_bands(builder: Any) -> int:
    """The conduction bands that its Material will have."""
    filled, table = _bands(builder)
    return table.bands.stop - filled


def _bands(builder: Any) -> tuple[int, Any]:
    """The number of filled ones, and the projections."""
    stage, layer = builder.ground_state, folders.layer_of(builder.structure)
    system = stage.scf.pw.parameters["SYSTEM"]
    if problem := input_problem(builder.structure, stage.pseudos, system):
        raise InputError(str(problem[1]))
    spinors = bool(system.get("noncolin"))
    filled = count_electrons(layer, stage.pseudos) // (1 if spinors else 2)
    return filled, resolve_projections(dict(builder.wannier.get("projections", {})), layer, filled, spinors)
