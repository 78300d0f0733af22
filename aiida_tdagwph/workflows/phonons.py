"""The third stage: DFPT, with one job for each irreducible q."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, while_
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer, grid_problem
from aiida_tdagwph.crystal.phonons.modes import instability
from aiida_tdagwph.formats.espresso.logs import phonon_frequencies
from aiida_tdagwph.workflows.builders.parts import AfterGroundState
from aiida_tdagwph.workflows.outline.stage import Stage, define_concurrency, optional
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.twins import are_twins, repeated_inputs, with_points
from aiida_tdagwph.workflows.restarts import PhPointWorkChain

_FILLED_IN = "clean_workdir", "only_initialization", "qpoints", "qpoints_distance", "ph.parent_folder"


def response_problem(name: str, folder: orm.RemoteData, scf: orm.RemoteData) -> str | None:
    """Why this is not the folder of a ph.x job on this ground state or on a twin of it."""
    if problem := folders.folder_problem(name, folder, folders.PH):
        return problem
    if are_twins(folders.job_of(folders.ground_state_of(folder)), folders.job_of(scf)):
        return None
    return folders.folder_problem(name, folder, folders.PH, scf)


def dielectric_problem(scf: orm.RemoteData, folder: orm.RemoteData | None) -> str | None:
    """Why this folder has no dielectric tensor for this ground state."""
    if folder is None:
        return None
    if problem := response_problem("dielectric_folder", folder, scf):
        return problem
    computed = "dielectric_constant" in folders.job_of(folder).outputs.output_parameters.get_dict()
    return None if computed else "`dielectric_folder` is of a job that computed no dielectric tensor"


def phonon_problem(scf: orm.RemoteData, qpoints: orm.KpointsData, given: dict[str, Any]) -> tuple[str, str] | None:
    """An exit code's label and its reason, if these folders of ph.x cannot serve."""
    for name, folder in given.items():
        if problem := response_problem(f"phonon_folders.{name}", folder, scf):
            return "ERROR_UNSUITABLE_FOLDER", problem
        inputs = folders.job_of(folder).inputs
        if name != f"q_{inputs.parameters['INPUTPH'].get('start_q')}":
            return "ERROR_UNSUITABLE_FOLDER", f"`phonon_folders.{name}` is of another q"
        if (found := folders.grid_of(inputs.qpoints)) != folders.grid_of(qpoints):
            return "ERROR_GRIDS_DO_NOT_MATCH", f"`phonon_folders` are of {found} q, not of {folders.grid_of(qpoints)}"
    if len(levels := sorted({response_level(folder) for folder in given.values()})) > 1:
        return "ERROR_UNSUITABLE_FOLDER", f"some `phonon_folders` are {' and some '.join(levels)}"
    return None


def response_level(folder: orm.RemoteData) -> str:
    """How a ph.x job treated the electrons, in words."""
    scf, values = folders.job_of(folders.ground_state_of(folder)), folders.job_of(folder).inputs.parameters["INPUTPH"]
    grid = Grid((values["nk1"], values["nk2"], 1)) if "nk1" in values and "nk2" in values else None
    return _level(scf, grid)


def _level(scf: Any, grid: Grid | None = None, spin_orbit: bool = True) -> str:
    points = scf.inputs.kpoints
    grid = grid or (None if "mesh" not in points.base.attributes.all else folders.grid_of(points))
    spin = "with" if spin_orbit and folders.system_of(scf).get("lspinorb") else "without"
    return f"on {grid or 'a list of'} k {spin} spin-orbit coupling"


def response_grid_problem(layer: Layer, inputs: Mapping[str, Any], qpoints: orm.KpointsData) -> str | None:
    """Why the k grids among this stage's inputs cannot serve."""
    for name in "dfpt_kpoints", "dielectric_kpoints":
        if name in inputs:
            grid = folders.grid_of(inputs[name])
            if reason := grid_problem(layer, grid, folders.grid_of(qpoints) if name == "dfpt_kpoints" else grid):
                return f"`{name}`: {reason}"
    return None


class PhononWorkChain(AfterGroundState, Stage):
    """Runs ph.x for each irreducible q, and for the dielectric tensor and the Born charges."""

    stage = "phonons"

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
        mesh = {"valid_type": orm.KpointsData, "required": False, "validator": folders.validate_mesh}
        spec.input("dfpt_kpoints", help="The k grid of DFPT, if it is not to be that of the scf job.", **mesh)
        optional_inputs(
            spec,
            orm.Bool,
            spin_orbit="If false, DFPT runs without spinors. The vertex still has those of the Wannier functions.",
        )
        spec.input(
            "dielectric_kpoints",
            help="The k grid of the dielectric tensor and the Born charges. Without it they come from the job at Γ.",
            **mesh,
        )
        optional_inputs(
            spec,
            orm.RemoteData,
            dielectric_folder="The folder of an earlier job for the dielectric tensor. It is used unless another grid "
            "is asked for.",
        )
        define_concurrency(spec)
        spec.expose_inputs(PhPointWorkChain, exclude=_FILLED_IN)
        spec.inputs["ph"].help = "The inputs of aiida-quantumespresso's `PhCalculation`."
        spec.output_namespace(
            "phonon_folders", valid_type=orm.RemoteData, help="The folders of the ph.x jobs, as q_1, q_2 and so on."
        )
        optional_outputs(
            spec, orm.RemoteData, dielectric_folder="The folder of the ph.x job for the dielectric tensor."
        )
        batches = while_(cls.has_points_left)(cls.run_points, cls.inspect_points)  # type: ignore[arg-type]
        spec.outline(cls.list_points, cls.inspect_list, batches, cls.run_dielectric, cls.inspect_dielectric)

    @classmethod
    def _known(cls, scf: Any, overrides: dict[str, Any]) -> dict[str, Any]:
        return {"kpoints": scf.inputs.kpoints} if folders.validate_mesh(scf.inputs.kpoints, None) is None else {}

    def _ground_state(self) -> orm.RemoteData:
        return self.ctx.twin.outputs.remote_folder if "twin" in self.ctx else self.inputs.scf_folder

    def _spin_orbit(self) -> bool:
        return "spin_orbit" not in self.inputs or bool(self.inputs.spin_orbit.value)

    def _wanted_level(self, port: str = "dfpt_kpoints") -> str:
        grid = folders.grid_of(self.inputs[port]) if port in self.inputs else None
        return _level(folders.job_of(self.inputs.scf_folder), grid, self._spin_orbit())

    def _launch_ph(self, label: str, gamma: orm.KpointsData | None = None, **values: Any) -> None:
        inputs = self.exposed_inputs(PhPointWorkChain)
        settings = inputs.ph.settings.get_dict() if "settings" in inputs.ph else {}
        inputs.ph.update(
            parent_folder=self._ground_state(),
            parameters=orm.Dict(recursive_merge(inputs.ph.parameters.get_dict(), {"INPUTPH": values})),
            settings=orm.Dict(settings | ({"PREPARE_FOR_EPW": True} if gamma is None else {})),
        )
        points = self.inputs.qpoints if gamma is None else gamma
        self.launch(PhPointWorkChain, label, {**inputs, "qpoints": points, "metadata": {}})

    def list_points(self) -> ExitCode | None:
        scf, grid = self.inputs.scf_folder, folders.grid_of(self.inputs.qpoints)
        self.ctx.done = dict(self.inputs.get("phonon_folders", {}))
        if reason := folders.scf_problem(scf):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        layer = folders.layer_of(folders.job_of(scf).inputs.structure)
        if reason := grid_problem(layer, grid, grid) or response_grid_problem(layer, self.inputs, self.inputs.qpoints):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", reason)
        if problem := phonon_problem(scf, self.inputs.qpoints, self.ctx.done):
            return self.fail(*problem)
        if reason := dielectric_problem(scf, self.inputs.get("dielectric_folder")) or self._level_problem():
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        for name, folder in self.ctx.done.items():
            self.out(f"phonon_folders.{name}", folder)
        self._launch_ph("points", start_irr=0, last_irr=0)
        return None

    def _level_problem(self) -> str | None:
        """Finished q must be what this stage would compute. ph.x's own keys for the grid apply to both alike."""
        for folder in self.ctx.done.values():
            if (found := _level(folders.job_of(folders.ground_state_of(folder)))) != self._wanted_level():
                return f"`phonon_folders` are {found}, and not {self._wanted_level()}"
        return None

    def _needs_dielectric(self) -> bool:
        given = self.inputs.get("dielectric_folder")
        return "dielectric_kpoints" in self.inputs and (
            given is None or response_level(given) != self._wanted_level("dielectric_kpoints")
        )

    def inspect_list(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.points, "ERROR_PH_FAILED"):
            return failure
        count = self.ctx.points.outputs.output_parameters["number_of_qpoints"]
        self.ctx.waiting = [n for n in range(1, count + 1) if f"q_{n}" not in self.ctx.done]
        scf = folders.job_of(self.inputs.scf_folder)
        if self._wanted_level() != _level(scf) and (self.ctx.waiting or self._needs_dielectric()):
            points = self.inputs.get("dfpt_kpoints", scf.inputs.kpoints)
            self.launch(PwBaseWorkChain, "twin", with_points(repeated_inputs(scf, self._spin_orbit()), points, True))
        return None

    def _twin_failure(self) -> ExitCode | None:
        return self.failure(self.ctx.twin, "ERROR_PW_FAILED") if "twin" in self.ctx else None

    def has_points_left(self) -> bool:
        return bool(self.ctx.waiting)

    def run_points(self) -> ExitCode | None:
        if failure := self._twin_failure():
            return failure
        count = self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else len(self.ctx.waiting)
        self.ctx.running, self.ctx.waiting = self.ctx.waiting[:count], self.ctx.waiting[count:]
        for number in self.ctx.running:
            self._launch_ph(f"q_{number}", start_q=number, last_q=number, epsil=number == 1)
        return None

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

    def run_dielectric(self) -> ExitCode | None:
        """ph.x computes the bands on the finer grid itself, from the same density."""
        if failure := self._twin_failure():
            return failure
        if self._needs_dielectric():
            gamma, size = orm.KpointsData(), folders.grid_of(self.inputs.dielectric_kpoints).size
            gamma.set_cell_from_structure(folders.job_of(self.inputs.scf_folder).inputs.structure)
            gamma.set_kpoints([[0.0, 0.0, 0.0]])
            grid = {f"nk{axis}": count for axis, count in enumerate(size, start=1)}
            self._launch_ph("dielectric", gamma, epsil=True, trans=False, **grid)
        elif "dielectric_folder" in self.inputs:
            self.out("dielectric_folder", self.inputs.dielectric_folder)
        return None

    def inspect_dielectric(self) -> ExitCode | None:
        if "dielectric" not in self.ctx:
            return None
        if failure := self.failure(self.ctx.dielectric, "ERROR_PH_FAILED"):
            return failure
        self.out("dielectric_folder", self.ctx.dielectric.outputs.remote_folder)
        return None
