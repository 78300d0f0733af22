"""What can be foreseen from the inputs of a `MaterialWorkChain`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from ase.symbols import symbols2numbers

from aiida_tdagwph.crystal.electrons.outline import Outline
from aiida_tdagwph.crystal.footprint import EspressoTimes, espresso_footprint, irreducible_count
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import describe_layer
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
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
    return sum(count for count, _ in _jobs(builder)), *sizes


def material_seconds(builder: Any) -> float:
    """Of one core, for all its jobs."""
    return sum(seconds for _, seconds in _jobs(builder))


def _jobs(builder: Any) -> Iterator[tuple[int, float]]:
    """For each part of the chain, the number of its jobs and their seconds."""
    inputs, layer = builder._inputs(prune=True), folders.layer_of(builder.structure)
    stage, phonons, k, q = inputs["ground_state"], inputs["phonons"], inputs["kpoints"], inputs["qpoints"]
    k, q = folders.grid_of(k), folders.grid_of(q)

    def grid(ports: Any, name: str, default: Grid = k) -> Grid:
        is_mesh = name in ports and folders.validate_mesh(ports[name], None) is None
        return folders.grid_of(ports[name]) if is_mesh else default

    def times(ports: Any) -> EspressoTimes:
        system = ports["pw"]["parameters"]["SYSTEM"]
        electrons = count_electrons(layer, stage["pseudos"])
        return EspressoTimes(layer, system["ecutwfc"], bool(system.get("noncolin")), electrons)

    usual, scf_grid = times(stage["scf"]), grid(stage["scf"], "kpoints")
    yield from [(1, usual.scf(scf_grid))] * (1 + bool(stage.get("check_magnetism", True)))
    if relax := stage.get("relax", {}).get("base_relax"):
        repeated = bool(stage["relax"].get("meta_convergence", True))
        yield 1 + repeated, times(relax).relaxation(grid(relax, "kpoints"))
    if "stress" in stage:
        yield 1, times(stage["stress"]).scf(grid(stage["stress"], "kpoints"))
    yield 3, usual.bands(k)  # with Wannier90 and the valleys

    response = replace(usual, spinors=usual.spinors and bool(phonons.get("spin_orbit", True)))
    dfpt = grid(phonons, "dfpt_kpoints", scf_grid)
    threshold = phonons["ph"]["parameters"]["INPUTPH"].get("tr2_ph", 1e-12)
    if (response.spinors, dfpt) != (usual.spinors, scf_grid):
        yield 1, response.scf(dfpt)
    yield 1 + irreducible_count(layer, q), response.phonons(dfpt, q, threshold)
    if "dielectric_kpoints" in phonons:
        yield 1, response.field(grid(phonons, "dielectric_kpoints"), threshold)

    vertex = grid(inputs["coupling"], "vertex_kpoints")
    yield 3, usual.vertex(vertex, q)  # with the conversions before and after
    if vertex != k:
        yield 3, usual.vertex(k, Grid((1, 1, 1))) + usual.bands(vertex)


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


def planned_outline(builder: Any) -> Outline:
    """That of its Material."""
    (filled, table), layer = _bands(builder), folders.layer_of(builder.structure)
    spinors = bool(builder.ground_state.scf.pw.parameters["SYSTEM"].get("noncolin"))
    group = SpaceGroup.of(layer.lattice, layer.positions, np.array(symbols2numbers(layer.symbols)))
    inversion = (group.matrices[~group.reverses] == -np.eye(3)).all(axis=(1, 2)).any()
    paired = spinors and bool(inversion)
    return Outline(layer.formula, layer.lattice, table.bands.stop - filled, filled - table.bands.start, paired)


def _bands(builder: Any) -> tuple[int, Any]:
    """The number of filled ones, and the projections."""
    stage, layer = builder.ground_state, folders.layer_of(builder.structure)
    system = stage.scf.pw.parameters["SYSTEM"]
    if problem := input_problem(builder.structure, stage.pseudos, system):
        raise InputError(str(problem[1]))
    spinors = bool(system.get("noncolin"))
    filled = count_electrons(layer, stage.pseudos) // (1 if spinors else 2)
    return filled, resolve_projections(dict(builder.wannier.get("projections", {})), layer, filled, spinors)
