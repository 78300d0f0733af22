"""The last stage: the vertex in the Wannier basis, and the Material."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.conversions import DvscfCalculation, ImportEpwCalculation, validate_import_parameters
from aiida_tdagwph.crystal.lattice.layer import grid_problem
from aiida_tdagwph.crystal.phonons.cutoff_term import lacks_cutoff_term
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.inputs.run_file import lower_keys
from aiida_tdagwph.profile.pseudos import pseudo_header
from aiida_tdagwph.workflows.outline.stage import Stage
from aiida_tdagwph.workflows.phonons import phonon_problem
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.restarts import EpwBaseWorkChain
from aiida_tdagwph.workflows.wannier import EPW_FILLED_IN

_REFUSALS = {
    ImportEpwCalculation.exit_codes[label].status: label for label in ("ERROR_UNSTABLE_PHONONS", "ERROR_SUM_RULE")
}


def _validate_properties(node: orm.Dict | None, ports: Any) -> str | None:
    if node is not None and node.get("gwpt"):
        return "these stages compute a DFPT vertex; `gwpt` is for importing one from elsewhere"
    return validate_import_parameters(node, ports)


def wannier_problem(scf: orm.RemoteData, folder: orm.RemoteData) -> str | None:
    """Why these Wannier functions cannot serve."""
    if problem := folders.folder_problem("wannier_folder", folder, folders.EPW, scf):
        return problem
    if "wannier_functions" not in folders.job_of(folder).outputs:
        return "`wannier_folder` is of a job that made no Wannier functions"
    return folders.folder_problem("its parent_folder", folders.job_of(folder).inputs.parent_folder, folders.PW)


class CouplingWorkChain(Stage):
    """Computes the vertex and imports the Material, with the grids and settings of the jobs that made the folders."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("scf_folder", valid_type=orm.RemoteData, help="The folder of the scf job.")
        spec.input(
            "wannier_folder", valid_type=orm.RemoteData, help="The folder of the job that made the Wannier functions."
        )
        spec.input_namespace(
            "phonon_folders", valid_type=orm.RemoteData, help="The folders of the ph.x jobs, as q_1, q_2 and so on."
        )
        spec.input(
            "properties",
            valid_type=orm.Dict,
            required=False,
            validator=_validate_properties,
            help="Options of the import: `name`, `note`, `gap_ev`, `gap_source`, `substrate`, `vertex_step` and "
            "`no_long_range`.",
        )
        spec.expose_inputs(EpwBaseWorkChain, namespace="vertex", exclude=EPW_FILLED_IN)
        spec.inputs["vertex"].help = "The inputs of `tdagwph.epw.base`, for the job that computes the vertex."
        spec.expose_inputs(ImportEpwCalculation, namespace="conversion", exclude=("parent_folder", "parameters"))
        spec.inputs["conversion"].help = "The code and metadata of the two jobs before and after epw.x."
        spec.output("material", valid_type=MaterialData, help="The imported Material.")
        spec.outline(cls.run_dvscf, cls.run_epw, cls.run_import, cls.inspect_import)

    def _conversion(self) -> Any:
        return self.exposed_inputs(ImportEpwCalculation, "conversion", agglomerate=False)

    def _qpoints(self) -> orm.KpointsData:
        return folders.job_of(self.inputs.phonon_folders["q_1"]).inputs.qpoints

    def run_dvscf(self) -> ExitCode | None:
        scf, phonons = self.inputs.scf_folder, dict(self.inputs.phonon_folders)
        reason = folders.scf_problem(scf) or wannier_problem(scf, self.inputs.wannier_folder)
        if not reason and "q_1" not in phonons:
            reason = "`phonon_folders` lack q_1"
        if reason := reason or folders.folder_problem("phonon_folders.q_1", phonons["q_1"], folders.PH):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        if problem := phonon_problem(scf, self._qpoints(), phonons):
            return self.fail(*problem)
        wannier, layer = (
            folders.job_of(self.inputs.wannier_folder),
            folders.layer_of(folders.job_of(scf).inputs.structure),
        )
        if reason := grid_problem(layer, folders.grid_of(wannier.inputs.kpoints), folders.grid_of(self._qpoints())):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", reason)
        self.ctx.cured = lacks_cutoff_term(wannier.outputs.output_parameters["epw_version"])
        inputs = {"phonon_folders": phonons, "add_cutoff_term": orm.Bool(self.ctx.cured)}
        self.launch(DvscfCalculation, "dvscf", {**self._conversion(), **inputs})
        return None

    def run_epw(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.dvscf, "ERROR_CONVERSION_FAILED"):
            return failure
        wannier = folders.job_of(self.inputs.wannier_folder)
        inputs = self.exposed_inputs(EpwBaseWorkChain, "vertex", agglomerate=False)
        given = lower_keys(inputs.epw.parameters.get_dict(), "parameters")
        inputs.epw.update(
            parameters=orm.Dict(wannier.inputs.parameters.get_dict() | given),
            kpoints=wannier.inputs.kpoints,
            qpoints=self._qpoints(),
            parent_folder=wannier.inputs.parent_folder,
            wannier_folder=self.inputs.wannier_folder,
            dvscf_folder=self.ctx.dvscf.outputs.remote_folder,
        )
        self.launch(EpwBaseWorkChain, "epw", inputs)
        return None

    def run_import(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.epw, "ERROR_EPW_FAILED"):
            return failure
        version = self.ctx.epw.outputs.output_parameters["epw_version"]
        if lacks_cutoff_term(version) != self.ctx.cured:
            reason = f"EPW {version} treats the 2D cut-off otherwise than the one that made it; use one for both"
            return self.fail("ERROR_UNSUITABLE_FOLDER", f"`wannier_folder`: {reason}")
        scf, properties = folders.job_of(self.inputs.scf_folder), dict(self.inputs.get("properties", {}))
        cure = ", with the cut-off's ionic term added to the dvscf files" * self.ctx.cured
        note = "; ".join(filter(None, [properties.get("note"), f"{_describe(scf)}; EPW {version}{cure}"]))
        values = {"name": scf.inputs.structure.get_formula("count")} | properties | {"note": note}
        inputs = {"parent_folder": self.ctx.epw.outputs.remote_folder, "parameters": orm.Dict(values)}
        self.launch(ImportEpwCalculation, "material", {**self._conversion(), **inputs})
        return None

    def inspect_import(self) -> ExitCode | None:
        job = self.ctx.material
        if failure := self.failure(job, _REFUSALS.get(job.exit_status, "ERROR_CONVERSION_FAILED")):
            return failure
        if note := job.outputs.material.base.attributes.get("origin").get("unstable"):
            self.logger.warning(note)
        self.out("material", job.outputs.material)
        return None


def _describe(scf: Any) -> str:
    system, cell = folders.system_of(scf), scf.inputs.structure.cell_lengths
    functional = system.get("input_dft") or pseudo_header(next(iter(dict(scf.inputs.pseudos).values()))).functional
    return (
        f"Quantum ESPRESSO {scf.outputs.output_parameters['creator_version']}, {functional} "
        f"{'with' if system.get('lspinorb') else 'without'} spin-orbit coupling, {system['ecutwfc']:g} Ry, "
        f"a = {cell[0]:.3f} Å, c = {cell[2]:.1f} Å, 2D Coulomb cut-off"
    )
