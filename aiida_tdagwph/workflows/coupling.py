"""The last stage: the vertex in the Wannier basis, and the Material."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, if_
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.conversions import DvscfCalculation, ImportEpwCalculation, validate_import_parameters
from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer, grid_problem
from aiida_tdagwph.crystal.phonons.cutoff_term import lacks_cutoff_term
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import lower_keys
from aiida_tdagwph.profile.pseudos import pseudo_header
from aiida_tdagwph.workflows.builders.parts import AfterGroundState
from aiida_tdagwph.workflows.ground_state import stress_job
from aiida_tdagwph.workflows.outline.stage import Stage
from aiida_tdagwph.workflows.phonons import dielectric_problem, phonon_problem, response_level, response_problem
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.twins import repeated_inputs
from aiida_tdagwph.workflows.restarts import EpwBaseWorkChain
from aiida_tdagwph.workflows.wannier import EPW_FILLED_IN, bands_inputs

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


def vertex_grid_problem(layer: Layer, vertex: Grid, k: Grid, q: Grid, iterations: int) -> tuple[str, str] | None:
    """An exit code's label and its reason, if the vertex cannot have this k grid."""
    if reason := grid_problem(layer, vertex, q):
        return "ERROR_GRIDS_DO_NOT_MATCH", f"`vertex_kpoints`: {reason}"
    if any(ours % theirs for ours, theirs in zip(k.size, vertex.size, strict=True)):
        return "ERROR_GRIDS_DO_NOT_MATCH", f"`vertex_kpoints`, {vertex}, must divide the k grid {k}"
    if iterations and vertex != k:
        return "ERROR_PROJECTIONS", "`vertex_kpoints` needs iterations = 0, or each grid gets other Wannier functions"
    return None


class CouplingWorkChain(AfterGroundState, Stage):
    """Computes the vertex and imports the Material, with the grids and settings of the jobs that made the folders.

    With `vertex_kpoints`, epw.x first runs on the grid of the Wannier functions for q = 0 alone. That gives the bands
    and the dipoles, and a vertex against which the import checks the basis of the second run.
    """

    stage = "coupling"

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
        optional_inputs(
            spec,
            orm.RemoteData,
            dielectric_folder="The folder of the ph.x job for the dielectric tensor, if that is not to come from q_1.",
        )
        optional_inputs(
            spec,
            orm.KpointsData,
            validator=folders.validate_mesh,
            vertex_kpoints="A coarser k grid for the vertex than that of the Wannier functions.",
        )
        optional_inputs(
            spec,
            orm.Dict,
            validator=_validate_properties,
            properties="Options of the import: `name`, `note`, `gap_ev`, `gap_source`, `substrate`, `vertex_step` and "
            "`no_long_range`.",
        )
        spec.expose_inputs(EpwBaseWorkChain, namespace="vertex", exclude=EPW_FILLED_IN)
        spec.inputs["vertex"].help = "The inputs of `tdagwph.epw.base`, for the job that computes the vertex."
        filled_in = "parent_folder", "parameters", "vertex_folder", "dielectric_log", "stress_log"
        spec.expose_inputs(ImportEpwCalculation, namespace="conversion", exclude=filled_in)
        spec.inputs["conversion"].help = "The code and metadata of the two jobs before and after epw.x."
        spec.output("material", valid_type=MaterialData, help="The imported Material.")
        steps = cls.run_coarse_bands, cls.run_coarse_epw, cls.run_import, cls.inspect_import
        coarse = if_(cls.has_vertex_grid)(*steps)  # type: ignore[arg-type]
        spec.outline(cls.run_dvscf, cls.run_epw, cls.run_import, cls.inspect_import, coarse)

    @classmethod
    def _known(cls, scf: Any, overrides: dict[str, Any]) -> dict[str, Any]:
        wannier, points = overrides.get("wannier_folder"), list(overrides.get("phonon_folders", {}).values())
        if wannier is None or not points:
            raise InputError("overrides: give `wannier_folder` and `phonon_folders`, whose grids decide the vertex's")
        folder = scf.outputs.remote_folder
        if reason := wannier_problem(folder, wannier) or response_problem("phonon_folders", points[0], folder):
            raise InputError(reason)
        job = folders.job_of(wannier)
        stage = job.caller and job.caller.caller
        projections = stage.inputs.projections.get_dict() if stage and "projections" in stage.inputs else {}
        grids = {"kpoints": job.inputs.kpoints, "qpoints": folders.job_of(points[0]).inputs.qpoints}
        return grids | {"wannier": {"projections": projections}}

    def _conversion(self) -> Any:
        return self.exposed_inputs(ImportEpwCalculation, "conversion", agglomerate=False)

    def _qpoints(self) -> orm.KpointsData:
        return folders.job_of(self.inputs.phonon_folders["q_1"]).inputs.qpoints

    def has_vertex_grid(self) -> bool:
        fine = folders.job_of(self.inputs.wannier_folder).inputs.kpoints
        return folders.grid_of(self.inputs.get("vertex_kpoints", fine)) != folders.grid_of(fine)

    def run_dvscf(self) -> ExitCode | None:
        scf, phonons = self.inputs.scf_folder, dict(self.inputs.phonon_folders)
        reason = folders.scf_problem(scf) or wannier_problem(scf, self.inputs.wannier_folder)
        if not reason and "q_1" not in phonons:
            reason = "`phonon_folders` lack q_1"
        reason = reason or dielectric_problem(scf, self.inputs.get("dielectric_folder"))
        if reason := reason or folders.folder_problem("phonon_folders.q_1", phonons["q_1"], folders.PH):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        if problem := phonon_problem(scf, self._qpoints(), phonons):
            return self.fail(*problem)
        wannier = folders.job_of(self.inputs.wannier_folder)
        layer = folders.layer_of(folders.job_of(scf).inputs.structure)
        grids = folders.grid_of(wannier.inputs.kpoints), folders.grid_of(self._qpoints())
        if reason := grid_problem(layer, *grids):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", reason)
        if "vertex_kpoints" in self.inputs:
            vertex = folders.grid_of(self.inputs.vertex_kpoints)
            iterations = wannier.inputs.parameters.get("num_iter", 1)
            if problem := vertex_grid_problem(layer, vertex, *grids, iterations):
                return self.fail(*problem)
        self.ctx.cured = lacks_cutoff_term(wannier.outputs.output_parameters["epw_version"])
        inputs = {"phonon_folders": phonons, "add_cutoff_term": orm.Bool(self.ctx.cured)}
        self.launch(DvscfCalculation, "dvscf", {**self._conversion(), **inputs})
        return None

    def run_epw(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.dvscf, "ERROR_CONVERSION_FAILED"):
            return failure
        wannier, gamma = folders.job_of(self.inputs.wannier_folder), orm.KpointsData()
        gamma.set_kpoints_mesh([1, 1, 1])
        self._launch_epw(
            "epw",
            kpoints=wannier.inputs.kpoints,
            qpoints=gamma if self.has_vertex_grid() else self._qpoints(),
            parent_folder=wannier.inputs.parent_folder,
            wannier_folder=self.inputs.wannier_folder,
        )
        return None

    def _launch_epw(self, label: str, **ports: Any) -> None:
        inputs = self.exposed_inputs(EpwBaseWorkChain, "vertex", agglomerate=False)
        given = lower_keys(inputs.epw.parameters.get_dict(), "parameters")
        values = folders.job_of(self.inputs.wannier_folder).inputs.parameters.get_dict() | given
        inputs.epw.update(parameters=orm.Dict(values), dvscf_folder=self.ctx.dvscf.outputs.remote_folder, **ports)
        self.launch(EpwBaseWorkChain, label, inputs)

    def run_coarse_bands(self) -> None:
        nscf = folders.job_of(folders.job_of(self.inputs.wannier_folder).inputs.parent_folder)
        bands = {"nbnd": folders.system_of(nscf)["nbnd"]}
        inputs = bands_inputs(repeated_inputs(nscf), self.inputs.scf_folder, self.inputs.vertex_kpoints, bands)
        self.launch(PwBaseWorkChain, "coarse_bands", inputs)

    def run_coarse_epw(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.coarse_bands, "ERROR_PW_FAILED"):
            return failure
        bands = self.ctx.coarse_bands.outputs.remote_folder
        self._launch_epw("coarse_epw", kpoints=self.inputs.vertex_kpoints, qpoints=self._qpoints(), parent_folder=bands)
        return None

    def _is_last_import(self) -> bool:
        """An earlier one only checks the bands and the sum rule, before the long job."""
        return "coarse_epw" in self.ctx or not self.has_vertex_grid()

    def run_import(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.get("coarse_epw", self.ctx.epw), "ERROR_EPW_FAILED"):
            return failure
        version = self.ctx.epw.outputs.output_parameters["epw_version"]
        if lacks_cutoff_term(version) != self.ctx.cured:
            reason = f"EPW {version} treats the 2D cut-off otherwise than the one that made it; use one for both"
            return self.fail("ERROR_UNSUITABLE_FOLDER", f"`wannier_folder`: {reason}")
        scf, properties = folders.job_of(self.inputs.scf_folder), dict(self.inputs.get("properties", {}))
        cure = ", with the cut-off's ionic term added to the dvscf files" * self.ctx.cured
        parts = [properties.get("note"), _describe(scf), f"DFPT {response_level(self.inputs.phonon_folders['q_1'])}"]
        inputs = {"parent_folder": self.ctx.epw.outputs.remote_folder}
        if "coarse_epw" in self.ctx:
            inputs["vertex_folder"] = self.ctx.coarse_epw.outputs.remote_folder
        if "dielectric_folder" in self.inputs:
            inputs["dielectric_log"] = folders.job_of(self.inputs.dielectric_folder).outputs.retrieved
            parts.append(f"the dielectric tensor {response_level(self.inputs.dielectric_folder)}")
        if job := stress_job(scf):
            inputs["stress_log"] = job.outputs.retrieved
        note = "; ".join(filter(None, [*parts, f"EPW {version}{cure}"]))
        values = {"name": scf.inputs.structure.get_formula("count")} | properties | {"note": note}
        label = "material" if self._is_last_import() else "check"
        if label == "check":
            values["name"] = f"a check of {values['name']}, with no phonons but those at q = 0"
        self.launch(ImportEpwCalculation, label, {**self._conversion(), **inputs, "parameters": orm.Dict(values)})
        return None

    def inspect_import(self) -> ExitCode | None:
        job = self.ctx.material if self._is_last_import() else self.ctx.check
        if failure := self.failure(job, _REFUSALS.get(job.exit_status, "ERROR_CONVERSION_FAILED")):
            return failure
        if not self._is_last_import():
            return None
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
