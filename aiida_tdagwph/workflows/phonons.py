"""The third stage: DFPT, with one job for each irreducible q."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, while_
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_tdagwph.crystal.lattice.layer import grid_problem
from aiida_tdagwph.crystal.phonons.modes import instability
from aiida_tdagwph.formats.espresso.logs import phonon_frequencies
from aiida_tdagwph.workflows.outline.stage import Stage, define_concurrency, optional
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.restarts import PhPointWorkChain

_FILLED_IN = "clean_workdir", "only_initialization", "qpoints", "qpoints_distance", "ph.parent_folder"


def phonon_problem(scf: orm.RemoteData, qpoints: orm.KpointsData, given: dict[str, Any]) -> tuple[str, str] | None:
    """An exit code's label and its reason, if these folders of ph.x cannot serve."""
    for name, folder in given.items():
        if problem := folders.folder_problem(f"phonon_folders.{name}", folder, folders.PH, scf):
            return "ERROR_UNSUITABLE_FOLDER", problem
        inputs = folders.job_of(folder).inputs
        if name != f"q_{inputs.parameters['INPUTPH'].get('start_q')}":
            return "ERROR_UNSUITABLE_FOLDER", f"`phonon_folders.{name}` is of another q"
        if (found := folders.grid_of(inputs.qpoints)) != folders.grid_of(qpoints):
            return "ERROR_GRIDS_DO_NOT_MATCH", f"`phonon_folders` are of {found} q, not of {folders.grid_of(qpoints)}"
    return None


class PhononWorkChain(Stage):
    """Runs ph.x for each irreducible q. The job at Γ also gives the dielectric tensor and the Born charges."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("scf_folder", valid_type=orm.RemoteData, help="The folder of the scf job.")
        spec.input("qpoints", valid_type=orm.KpointsData, validator=folders.validate_mesh, help="The coarse q grid.")
        spec.input_namespace(
            "phonon_folders",
            valid_type=orm.RemoteData,
            help="The folders of the q that are already done.",
            **optional(),
        )
        define_concurrency(spec)
        spec.expose_inputs(PhPointWorkChain, exclude=_FILLED_IN)
        spec.inputs["ph"].help = "The inputs of aiida-quantumespresso's `PhCalculation`."
        spec.output_namespace(
            "phonon_folders", valid_type=orm.RemoteData, help="The folders of the ph.x jobs, as q_1, q_2 and so on."
        )
        batches = while_(cls.has_points_left)(cls.run_points, cls.inspect_points)  # type: ignore[arg-type]
        spec.outline(cls.list_points, cls.inspect_list, batches)

    def _launch_ph(self, label: str, **values: Any) -> None:
        inputs = self.exposed_inputs(PhPointWorkChain)
        settings = inputs.ph.settings.get_dict() if "settings" in inputs.ph else {}
        inputs.ph.update(
            parent_folder=self.inputs.scf_folder,
            parameters=orm.Dict(recursive_merge(inputs.ph.parameters.get_dict(), {"INPUTPH": values})),
            settings=orm.Dict(settings | {"PREPARE_FOR_EPW": True}),
        )
        self.launch(PhPointWorkChain, label, {**inputs, "qpoints": self.inputs.qpoints, "metadata": {}})

    def list_points(self) -> ExitCode | None:
        scf, grid = self.inputs.scf_folder, folders.grid_of(self.inputs.qpoints)
        self.ctx.done = dict(self.inputs.get("phonon_folders", {}))
        if reason := folders.scf_problem(scf):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        if reason := grid_problem(folders.layer_of(folders.job_of(scf).inputs.structure), grid, grid):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", reason)
        if problem := phonon_problem(scf, self.inputs.qpoints, self.ctx.done):
            return self.fail(*problem)
        for name, folder in self.ctx.done.items():
            self.out(f"phonon_folders.{name}", folder)
        self._launch_ph("points", start_irr=0, last_irr=0)
        return None

    def inspect_list(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.points, "ERROR_PH_FAILED"):
            return failure
        count = self.ctx.points.outputs.output_parameters["number_of_qpoints"]
        self.ctx.waiting = [n for n in range(1, count + 1) if f"q_{n}" not in self.ctx.done]
        return None

    def has_points_left(self) -> bool:
        return bool(self.ctx.waiting)

    def run_points(self) -> None:
        count = self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else len(self.ctx.waiting)
        self.ctx.running, self.ctx.waiting = self.ctx.waiting[:count], self.ctx.waiting[count:]
        for number in self.ctx.running:
            self._launch_ph(f"q_{number}", start_q=number, last_q=number, epsil=number == 1)

    def inspect_points(self) -> ExitCode | None:
        """What is done is kept even if a sibling failed."""
        children = {f"q_{number}": self.ctx[f"q_{number}"] for number in self.ctx.running}
        for name, child in children.items():
            if child.is_finished_ok:
                self.ctx.done[name] = child.outputs.remote_folder
                self.out(f"phonon_folders.{name}", child.outputs.remote_folder)
        for child in children.values():
            if failure := self.failure(child, "ERROR_PH_FAILED"):
                return failure
        modes = {
            name: phonon_frequencies(folders.job_log(folders.job_of(folder))) for name, folder in self.ctx.done.items()
        }
        for name, frequencies in modes.items():
            if (lowest := instability(frequencies, modes["q_1"], name == "q_1")) is not None:
                reason = f"ph.x finds {lowest:.0f} /cm at its q number {name[2:]} (negative means imaginary)"
                return self.fail("ERROR_UNSTABLE_PHONONS", f"{reason}. Relax the structure, or converge further")
        return None
