"""What can be told of a remote folder from the job that made it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from aiida import orm
from ase.formula import Formula

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer, standard_layer
from aiida_tdagwph.errors import InputError

PW, PH, EPW = "pw", "ph", "epw"  # how the entry points of these jobs end


def layer_of(structure: orm.StructureData) -> Layer:
    """In the standard setting."""
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("it has sites that are shared or partly empty")
    if len({(kind.symbol, kind.mass) for kind in structure.kinds}) > len(structure.get_symbols_set()):
        raise InputError("one of its elements has several masses")
    symbols = tuple(structure.get_kind(site.kind_name).symbol for site in structure.sites)
    positions = np.array([site.position for site in structure.sites])
    return standard_layer(np.array(structure.cell), positions, symbols, tuple(structure.pbc))


def formula_of(structure: orm.StructureData) -> str:
    """With the metals first."""
    symbols = [structure.get_kind(site.kind_name).symbols[0] for site in structure.sites]
    return Formula.from_list(symbols).format("metal")


def grid_of(points: orm.KpointsData) -> Grid:
    """For a port that `validate_mesh` guards."""
    return Grid(tuple(int(count) for count in points.get_kpoints_mesh()[0]))


def validate_mesh(points: orm.KpointsData | None, _: Any) -> str | None:
    """A port's validator."""
    if points is not None and ("mesh" not in points.base.attributes.all or any(points.get_kpoints_mesh()[1])):
        return "it must be a mesh without an offset"
    return None


def job_of(folder: orm.RemoteData) -> Any:
    """The job that made a folder which has passed `folder_problem`."""
    return folder.creator


def job_log(job: orm.CalcJobNode) -> str:
    """The standard output of a job of aiida-quantumespresso, if it came back."""
    name = job.get_option("output_filename")
    if "retrieved" not in job.outputs or name not in job.outputs.retrieved.base.repository.list_object_names():
        return ""
    return str(job.outputs.retrieved.base.repository.get_object_content(name, "rb").decode(errors="replace"))


def system_of(job: orm.CalcJobNode) -> dict[str, Any]:
    """The &SYSTEM namelist of a pw.x job."""
    return dict(job.inputs.parameters.get_dict().get("SYSTEM", {}))


def scf_problem(folder: orm.RemoteData) -> str | None:
    """Why phonons and Wannier functions cannot be built on this ground state."""
    if problem := folder_problem("scf_folder", folder, PW):
        return problem
    job = job_of(folder)
    if demand := scf_demand(job.inputs.parameters.get_dict()):
        return f"job {job.pk} must {demand}"
    structure = job.inputs.structure
    cell = np.array(structure.cell)
    try:
        layer = layer_of(structure)
    except InputError as error:
        return f"job {job.pk} is of no monolayer: {error}"
    for holds, demand in (
        (np.allclose([*cell[:2, 2], *cell[2, :2]], 0, atol=1e-6), "have its layer in the xy plane"),
        (set(structure.get_kind_names()) == structure.get_symbols_set(), "name its kinds by their elements"),
        (len(layer.symbols) == len(structure.sites), "be of the primitive cell"),
    ):
        if not holds:
            return f"job {job.pk} must {demand}"
    return None


def scf_demand(parameters: Mapping[str, Any]) -> str | None:
    """What a job with these namelists fails to do, if the later stages cannot build on it."""
    system = parameters.get("SYSTEM", {})
    spin = system.get("nspin") == 2 or np.any(list((system.get("starting_magnetization") or {}).values()))
    demands = {
        "be an scf run": parameters.get("CONTROL", {}).get("calculation", "scf") == "scf",
        "have the 2D Coulomb cut-off": str(system.get("assume_isolated")).upper() == "2D",
        "have fixed occupations and no magnetisation": system.get("occupations", "fixed") == "fixed" and not spin,
    }
    return next((demand for demand, holds in demands.items() if not holds), None)


def folder_problem(name: str, folder: orm.RemoteData, kind: str, scf: orm.RemoteData | None = None) -> str | None:
    """Why this is not the folder of a finished job of that `kind`, built on `scf`."""
    job = folder.creator
    if not isinstance(job, orm.CalcJobNode) or not str(job.process_type).endswith(f".{kind}") or not job.is_finished_ok:
        return f"`{name}` is not that of a finished {kind}.x job"
    if folder.is_cleaned:
        return f"`{name}`, of job {job.pk}, has been cleaned"
    if scf is not None and scf.get_remote_path() not in (parent.get_remote_path() for parent in _ancestors(folder)):
        return f"`{name}`, of job {job.pk}, was built on another ground state"
    return None


def ground_state_of(folder: orm.RemoteData) -> orm.RemoteData:
    """The folder of the pw.x job that a ph.x job began from."""
    return next(parent for parent in _ancestors(folder) if str(job_of(parent).process_type).endswith(f".{PW}"))


def computer_problem(codes: Iterable[orm.AbstractCode], folders: Iterable[orm.RemoteData] = ()) -> str | None:
    """The stages link to each other's files."""
    computers = {node.computer.label for node in (*codes, *folders) if node.computer is not None}
    if len(computers) < 2:
        return None
    names = " and ".join(sorted(computers))
    return f"Quantum ESPRESSO, the GW code and conversions must share one computer, not {names}"


def _ancestors(folder: orm.RemoteData) -> Iterable[orm.RemoteData]:
    while (job := folder.creator) is not None and "parent_folder" in job.inputs:
        yield (folder := job.inputs.parent_folder)
