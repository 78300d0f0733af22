"""The jobs that a Material came from, whose folders GW builds on."""

from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.workflows.provenance import folders


@dataclass(frozen=True)
class Lineage:
    """Finished jobs."""

    scf: Any
    nscf: Any
    epw: Any
    material: MaterialData  # that of DFT
    gw: Any  # the import that added GW, if any did


def load_material(node: MaterialData) -> Material:
    """The content of a node."""
    with node.as_path() as path:
        return read_material(path)


def lineage_of(material: MaterialData) -> Lineage:
    """It is an error if one of the folders is gone."""
    gw, job = None, material.creator
    while _is_job(job, "import_berkeleygw") or _is_job(job, "import_yambo"):
        gw, material = gw or job, job.inputs.material
        job = material.creator
    if not _is_job(job, "import_epw"):
        raise InputError(
            "GW needs the wavefunctions that the Material was made from, and no work chain of this profile made it. "
            "Start from the structure, or use `tdagwph import berkeleygw` or `tdagwph import yambo`"
        )
    jobs = []
    for name, kind in ("the vertex", folders.EPW), ("the nscf run", folders.PW), ("the scf run", folders.PW):
        folder = job.inputs.parent_folder
        if problem := folders.folder_problem(f"the folder of {name}", folder, kind):
            raise InputError(problem.replace("`", ""))
        jobs.append(job := folders.job_of(folder))
    return Lineage(jobs[2], jobs[1], jobs[0], material, gw)


def _is_job(node: orm.ProcessNode | None, name: str) -> bool:
    return node is not None and str(node.process_type).endswith(f"tdagwph.{name}")
