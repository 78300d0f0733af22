"""From a structure to a Material, through the four stages."""

from collections.abc import Collection, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessBuilder, while_
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin

from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs
from aiida_tdagwph.crystal.lattice.layer import grid_problem
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.builders import protocols
from aiida_tdagwph.workflows.coupling import CouplingWorkChain, vertex_grid_problem, wannier_problem
from aiida_tdagwph.workflows.ground_state import GroundStateWorkChain, count_electrons, input_problem
from aiida_tdagwph.workflows.outline.cleaning import clean_folders
from aiida_tdagwph.workflows.outline.stage import Stage, optional
from aiida_tdagwph.workflows.phonons import PhononWorkChain, dielectric_problem, phonon_problem, response_grid_problem
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.wannier import WannierWorkChain, planned_projections

_CLASSES: dict[str, type[Stage]] = {
    "ground_state": GroundStateWorkChain,
    "wannier": WannierWorkChain,
    "phonons": PhononWorkChain,
    "coupling": CouplingWorkChain,
}
STAGES = tuple(_CLASSES)
_FOLDERS = "scf_folder", "wannier_folder", "phonon_folders"
_ALL_FOLDERS = *_FOLDERS, "dielectric_folder"
_SHARED = "structure", "kpoints", "qpoints", *_ALL_FOLDERS


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    last = inputs["stop_after"].value if "stop_after" in inputs else STAGES[-1]
    if last not in STAGES:
        return f"`stop_after` must be one of {', '.join(STAGES)}"
    if len({"structure" in inputs, bool(inputs.get("ground_state")), "scf_folder" not in inputs}) > 1:
        return "give either `structure` and `ground_state`, or the `scf_folder` of an earlier run"
    if inputs.get("wannier") and "wannier_folder" in inputs:
        return "give either `wannier`, or the `wannier_folder` of an earlier run"
    earlier = (inputs.get(name) for name in _ALL_FOLDERS)
    if "scf_folder" not in inputs and any(folder is not None and folder != {} for folder in earlier):
        return "the folders of an earlier run need its `scf_folder` too"
    for stage, folder in zip(STAGES[: STAGES.index(last) + 1], (*_FOLDERS, ""), strict=False):
        if not inputs.get(stage) and inputs.get(folder, {}) == {}:
            return f"the inputs under `{stage}` are missing"
    for path in protocols.JOBS:
        job = reduce(lambda ports, name: ports.get(name) or {}, path, inputs)
        if job and (problem := protocols.pool_problem(job)):
            return problem
    nodes = list(protocols.leaves(inputs))
    codes = [node for node in nodes if isinstance(node, orm.AbstractCode)]
    return folders.computer_problem(codes, [node for node in nodes if isinstance(node, orm.RemoteData)])


def _stages(inputs: Any) -> list[str]:
    """Those that are to run."""
    last = STAGES.index(inputs.stop_after.value if "stop_after" in inputs else STAGES[-1])
    return [stage for stage in STAGES[: last + 1] if stage in inputs]


def crystal_problem(inputs: Any) -> tuple[str, object] | None:
    """An exit code's label and its reason, if one can be told from a `MaterialWorkChain`'s inputs without a job."""
    if "scf_folder" in inputs:
        job = folders.job_of(inputs.scf_folder)
        structure, pseudos, parameters = job.inputs.structure, dict(job.inputs.pseudos), job.inputs.parameters
    else:
        structure, pseudos = inputs.structure, inputs.ground_state.pseudos
        parameters = inputs.ground_state.scf.pw.parameters
    system, stages = parameters.get("SYSTEM", {}), _stages(inputs)
    if problem := input_problem(structure, pseudos, system):
        return problem
    if stages != ["ground_state"] and (demand := folders.scf_demand(parameters.get_dict())):
        return "ERROR_UNSUITABLE_FOLDER", f"the job `ground_state.scf` must {demand}"
    layer, spinors = folders.layer_of(structure), bool(system.get("noncolin"))
    grids, iterations = (folders.grid_of(inputs.kpoints), folders.grid_of(inputs.qpoints)), 0
    if reason := grid_problem(layer, *grids) or response_grid_problem(layer, inputs.get("phonons", {}), inputs.qpoints):
        return "ERROR_GRIDS_DO_NOT_MATCH", reason
    if "wannier" in stages:
        filled = count_electrons(layer, pseudos) // (1 if spinors else 2)
        try:
            iterations = planned_projections(inputs.wannier, layer, filled, spinors).iterations
        except InputError as error:
            return "ERROR_PROJECTIONS", error
    vertex = inputs.get("coupling", {}).get("vertex_kpoints", inputs.kpoints)
    return vertex_grid_problem(layer, folders.grid_of(vertex), *grids, iterations)


def take_over_stages(builder: ProcessBuilder, run: orm.ProcessNode, redo: Collection[str] = ()) -> None:
    """Put the folders that a run has made or was given in the place of their stages."""
    for stage, name in (*zip(STAGES, _FOLDERS, strict=False), ("phonons", "dielectric_folder")):
        builder.pop(name, None)
        folder = next((links[name] for links in (run.outputs, run.inputs) if name in links), None)
        if folder is not None and stage not in redo:
            builder[name] = dict(folder) if name == "phonon_folders" else folder
            for port in {"ground_state": ("ground_state", "structure"), "wannier": ("wannier",)}.get(stage, ()):
                builder.pop(port, None)


class MaterialWorkChain(ProtocolMixin, Stage):
    """Computes a Material from a structure. The folders of finished stages are outputs even after a failure."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        optional_inputs(spec, orm.StructureData, structure="The monolayer, in any cell and orientation.")
        spec.input("kpoints", valid_type=orm.KpointsData, validator=folders.validate_mesh, help="The coarse k grid.")
        spec.input("qpoints", valid_type=orm.KpointsData, validator=folders.validate_mesh, help="The coarse q grid.")
        optional_inputs(
            spec,
            orm.RemoteData,
            scf_folder="The folder of a finished scf job, which replaces the stage `ground_state`.",
            wannier_folder="The folder of finished Wannier functions, which replaces the stage `wannier`.",
        )
        spec.input_namespace(
            "phonon_folders",
            valid_type=orm.RemoteData,
            help="The folders of the q that are already done.",
            **optional(),
        )
        optional_inputs(
            spec, orm.RemoteData, dielectric_folder="The folder of a finished job for the dielectric tensor."
        )
        optional_inputs(spec, orm.Str, stop_after=f"The last stage to run: one of {', '.join(STAGES)}.")
        optional_inputs(
            spec, orm.Bool, clean_workdir="Whether to remove the folders of this run's jobs once the Material is made."
        )
        for name, stage in _CLASSES.items():
            spec.expose_inputs(stage, namespace=name, exclude=_SHARED, namespace_options=optional())
            spec.inputs[name].help = f"The inputs of `tdagwph.{name}`."
        spec.inputs.validator = _validate_inputs
        optional_outputs(spec, MaterialData, material="The Material, if the last stage ran.")
        optional_outputs(spec, orm.StructureData, structure="The structure as it was computed.")
        spec.expose_outputs(WannierWorkChain, include=("band_check",))
        spec.outputs["band_check"].required = False
        optional_outputs(
            spec,
            orm.RemoteData,
            scf_folder="The folder of the scf job.",
            wannier_folder="The folder of the job that made the Wannier functions.",
        )
        spec.output_namespace(
            "phonon_folders",
            valid_type=orm.RemoteData,
            required=False,
            help="The folders of the ph.x jobs, as q_1, q_2 and so on.",
        )
        optional_outputs(
            spec, orm.RemoteData, dielectric_folder="The folder of the ph.x job for the dielectric tensor."
        )
        stages = while_(cls.has_stages_left)(cls.run_stage, cls.inspect_stage)  # type: ignore[arg-type]
        spec.outline(cls.check_inputs, stages, cls.clean)

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, orm.AbstractCode | str],
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | Path | None = None,
        *,
        spin_orbit: bool = True,
        relax: bool = False,
        pseudos: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """A builder with a protocol's inputs.

        :param codes: as `pw`, `ph`, `epw` and `tdagwph`, all on one computer.
        :param structure: a StructureData, a CifData, ASE's Atoms, pymatgen's Structure or a file's path.
        :param overrides: nested as the ports are, or a YAML file of that.
        :param pseudos: a family's label or a folder of UPF files; PseudoDojo by default.
        :param options: for every job. The conversions run on one rank whatever these say.
        :param pools: of k points, in pw.x and ph.x.
        """
        structure = as_structure(structure)
        choices = protocols.Choices(spin_orbit, relax, pseudos, dict(options or {}), pools)
        inputs = protocols.material_inputs(protocols.protocol_inputs(protocol), codes, structure, overrides, choices)
        return protocols.filled_builder(cls, inputs)

    @classmethod
    def get_builder_from_run(cls, node: orm.WorkChainNode, redo: Collection[str] = ()) -> ProcessBuilder:
        """A builder that goes on from what a run has finished. `redo` may name "wannier" and "phonons"."""
        runs = [run for run in (node, *node.called) if run.process_label == cls.__name__]
        if not runs or set(redo) - {"wannier", "phonons"}:
            raise InputError(f'node {node.pk} must have run a {cls.__name__}; `redo` takes "wannier" and "phonons"')
        builder: Any = runs[0].get_builder_restart()
        builder.pop("stop_after", None)
        builder.metadata.pop("description", None)  # by which a campaign knows its own
        take_over_stages(builder, runs[0], redo)
        return builder

    def check_inputs(self) -> ExitCode | None:
        """All that can be told without a job."""
        inputs = self.inputs
        self.ctx.folders = {name: inputs[name] for name in _FOLDERS[:2] if name in inputs}
        self.ctx.folders["phonon_folders"] = dict(inputs.get("phonon_folders", {}))
        self.ctx.stages = _stages(inputs)
        if problem := self._folder_problem() or crystal_problem(inputs):
            return self.fail(*problem)
        self.out_many({name: folder for name, folder in self.ctx.folders.items() if name != "phonon_folders"})
        if "phonons" not in self.ctx.stages:
            if "dielectric_folder" in inputs:
                self.out("dielectric_folder", inputs.dielectric_folder)
            self.out_many(
                {f"phonon_folders.{name}": folder for name, folder in self.ctx.folders["phonon_folders"].items()}
            )
        return None

    def _folder_problem(self) -> tuple[str, object] | None:
        scf, wannier = self.inputs.get("scf_folder"), self.inputs.get("wannier_folder")
        if scf is None:
            return None
        if reason := folders.scf_problem(scf) or (wannier is not None and wannier_problem(scf, wannier)):
            return "ERROR_UNSUITABLE_FOLDER", reason
        if reason := dielectric_problem(scf, self.inputs.get("dielectric_folder")):
            return "ERROR_UNSUITABLE_FOLDER", reason
        wanted = folders.grid_of(self.inputs.kpoints)
        if wannier is not None and (found := folders.grid_of(folders.job_of(wannier).inputs.kpoints)) != wanted:
            return "ERROR_GRIDS_DO_NOT_MATCH", f"`wannier_folder` is of {found} k, not of {wanted}"
        return phonon_problem(scf, self.inputs.qpoints, self.ctx.folders["phonon_folders"])

    def has_stages_left(self) -> bool:
        return bool(self.ctx.stages)

    def run_stage(self) -> None:
        name = self.ctx.stages[0]
        stage, known = _CLASSES[name], {**self.inputs, **self.ctx.folders}
        shared = {port: known[port] for port in _SHARED if port in known and port in stage.spec().inputs}
        self.launch(stage, name, {**self.exposed_inputs(stage, name, agglomerate=False), **shared})

    def inspect_stage(self) -> ExitCode | None:
        child = self.ctx[self.ctx.stages.pop(0)]
        outputs = child.base.links.get_outgoing(link_type=LinkType.RETURN).nested()
        self.ctx.folders.update({name: outputs[name] for name in _ALL_FOLDERS if name in outputs})
        points = {f"phonon_folders.{name}": folder for name, folder in outputs.pop("phonon_folders", {}).items()}
        self.out_many(outputs | points)
        return self.passed_on(child)

    def clean(self) -> None:
        if self.inputs.get("clean_workdir") and "material" in self.outputs:
            clean_folders(self)
