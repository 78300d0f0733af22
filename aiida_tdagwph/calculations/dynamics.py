"""The CalcJob that runs `tdagwph run`."""

from collections.abc import Mapping
from typing import Any

import tomli_w
from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph import __version__
from aiida_tdagwph.calculations.job import EngineJob, links_to, unless_exists
from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs
from aiida_tdagwph.calculations.resources import memory_sharers, rank_counts
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import lower_keys, parse_settings
from aiida_tdagwph.nodes import RESULT_FILE
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.schema import Settings

RUN_FILE, EARLIER_FILE = "run.toml", "earlier.h5"
CHECKPOINT, EXCITON_FILE = "checkpoint", "excitons.h5"
# For each port that takes a file: the run file's table and key for it, and its name in the job's folder.
FILE_PORTS = {
    "material": (None, "material", "material.h5"),
    "system": (None, "system", "system.h5"),
    "amplitudes": ("phonons", "amplitudes", "amplitudes.h5"),
    "field": ("pump", "table", "field.csv"),
}
# A scheduler kills the engine as soon as the script has ended, so the script outlasts SIGTERM.
_PROLOGUE = f"{unless_exists(RESULT_FILE)}\ntrap : TERM"


def job_settings(inputs: Mapping[str, Any]) -> Settings:
    """The job's run file: its `parameters`, and the names under which its file inputs are copied."""
    tables = lower_keys(inputs["parameters"].get_dict() if "parameters" in inputs else {}, "parameters")
    for port, (name, key, file) in FILE_PORTS.items():
        table = tables if name is None else tables.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"parameters: [{name}] must be a table of keys")
        if key in table:
            raise InputError(f'parameters: "{key}" is a file; give it as the `{port}` input, which keeps provenance')
        if port in inputs:
            table[key] = file
    if ("material" in inputs) == ("system" in inputs):
        raise InputError("give exactly one of the inputs `material` and `system`")
    return parse_settings(tables, "parameters")


def _validate_inputs(inputs: Mapping[str, Any], ports: Mapping[str, Any]) -> str | None:
    if not all(port in ports for port in ("parameters", *FILE_PORTS)):
        return None  # a parent work chain has excluded a port, and fills it in later
    try:
        check_units(settings := job_settings(inputs))
    except InputError as error:
        return str(error)
    if _shares_excitons(inputs) and not settings.solver.capabilities.exciton_basis:
        return f"{settings.solver.method} has no excitons to share, so it takes no `excitons_folder` or `keep_excitons`"
    if "extend" in inputs and RESULT_FILE not in inputs["extend"].base.repository.list_object_names():
        return f"`extend` holds no {RESULT_FILE}; give it the `retrieved` output of a finished dynamics job"
    computer = "code" in inputs and (inputs["code"].computer or inputs.get("metadata", {}).get("computer"))
    for port in ("parent_folder", "excitons_folder"):
        if computer and port in inputs and computer.uuid != inputs[port].computer.uuid:
            return f"`{port}` is on {inputs[port].computer.label}, but the job on {computer.label}"
    return None


def _shares_excitons(inputs: Mapping[str, Any]) -> bool:
    return "excitons_folder" in inputs or bool(inputs.get("metadata", {}).get("options", {}).get("keep_excitons"))


class ResultCalculation(EngineJob):
    """A job of `tdagwph` that leaves a Result file."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["metadata"]["options"]["parser_name"].default = "tdagwph.dynamics"

        spec.output(
            "summary", valid_type=orm.Dict, help="The result's summary, with `settings`, `origin` and `warnings`."
        )
        spec.output(
            "populations",
            valid_type=orm.ArrayData,
            help="Electrons per cell: `time`, `total`, `K`, `Q`, `electrons_plus_K` and the like, "
            "`valley_polarization_electrons` and `valley_polarization_holes`.",
        )
        optional_outputs(
            spec,
            orm.ArrayData,
            coherence="The coherence factors, if there are valleys: `time`, `KK`, `KK_bright`, `KQ` and their "
            "envelopes.",
        )
        spec.output(
            "polarization",
            valid_type=orm.ArrayData,
            help="The polarisation and the pump's field: `time`, `polarization` and `field`.",
        )
        optional_outputs(
            spec,
            orm.ArrayData,
            arpes="I_k(E, t) at the probe's snapshots: `time`, `kpoints`, `energy`, `conduction_mean`, `valence_mean`, "
            "`clamped_conduction` and `clamped_valence`.",
            valley_spectra="I(E, t) of each valley: `time`, `energy`, `K`, `Q`, `clamped_K` and `clamped_Q`.",
            intensities="I(t) of each valley, and its line: `time`, `K`, `Q`, `sum`, `sum_undamped`, `ratio`, "
            "`K_width`, `K_centre`, `K_height`, `clamped_K` and the like.",
            absorption="The linear absorbance: `energy`, `absorbance` and `bethe_salpeter`.",
            path="Quasiparticle and exciton bands along the path: `distance`, `kpoints`, `corners`, `bands_distance`, "
            "`bands_conduction`, `bands_valence` and `excitons_energies`.",
            exciton_states="The excitons' populations: `time`, `energy`, `band`, `momentum`, `population_mean`, "
            "`exciton_energy` and `exciton_temperature`. The last two are NaN until the pump ends.",
            phonons_made="The phonons that the excitons have emitted: `time`, `qpoints`, `energy`, `made` and "
            "`energy_gained`.",
            luminescence="The luminescence: `time`, `energy`, `total`, `sigma_plus` and `sigma_minus`.",
            numerics="`time_step`, and the solver's other choices and checks.",
        )
        optional_outputs(
            spec,
            orm.XyData,
            population_curves="The `populations` against time.",
            coherence_curves="The `coherence` factors against time.",
            intensity_curves="The valleys' `intensities` against the delay.",
            replica_spectra="The `valley_spectra` at the last delay, which is the attribute `delay_fs`.",
            absorption_spectrum="The `absorption` against the energy.",
            luminescence_spectrum="The `luminescence` at the last delay, which is the attribute `delay_fs`.",
        )
        optional_outputs(
            spec,
            orm.BandsData,
            bands="The run's quasiparticle bands along the path.",
            exciton_bands="The lowest excitons along the path, if the run has `[excitons]`.",
        )
        spec.default_output_node = "summary"

        for status, label, message in (
            (310, "ERROR_INVALID_INPUT", "The engine refused its input: {reason}"),
            (311, "ERROR_TOO_LARGE", "The run does not fit in memory: {reason}"),
            (312, "ERROR_NUMERICAL", "The propagation lost its accuracy: {reason}"),
            (313, "ERROR_NO_GPU", "The job has no GPU that it can use: {reason}"),
            (314, "ERROR_ENGINE_VERSION", "The engine and the plugin are of different versions: {reason}"),
            (315, "ERROR_CHECKPOINT", "The checkpoint cannot be used: {reason}"),
            (316, "ERROR_UNSTABLE_PHONONS", "The crystal is unstable on the run's grid: {reason}"),
            (320, "ERROR_NO_RESULT", "The engine stopped without a result: {reason}"),
            (321, "ERROR_UNREADABLE_RESULT", "The result file cannot be read: {reason}"),
            (330, "ERROR_STOPPED", "The engine stopped early: {reason}"),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    def _job(self, *arguments: str) -> CalcInfo:
        job = self._engine([*arguments, "--output", RESULT_FILE], RESULT_FILE)
        job.prepend_text = _PROLOGUE
        return job


class DynamicsCalculation(ResultCalculation):
    """TD-aGW-ph dynamics of one Material or System under one pump."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        optional_inputs(spec, MaterialData, material="The crystal. Give either this or `system`.")
        optional_inputs(
            spec,
            orm.SinglefileData,
            system="A System file, in place of `material`.",
            amplitudes="An amplitude file with the phonons' a(0).",
            field="A CSV file with the pump's field against time.",
        )
        optional_inputs(
            spec,
            orm.Dict,
            parameters="The tables of a run file, without the four keys that name files. They are checked before "
            "submission.",
        )
        optional_inputs(
            spec,
            orm.FolderData,
            extend="The `retrieved` of an earlier job. Its trajectories are taken over, and only the others run.",
        )
        optional_inputs(
            spec,
            orm.RemoteData,
            parent_folder="The `remote_folder` of a job with the same inputs. This one goes on from its checkpoint.",
            excitons_folder="The `remote_folder` of a job that kept the excitons and couplings of the same crystal. "
            "This one takes them, or finds them anew if they are gone.",
        )
        spec.input(
            "metadata.options.keep_excitons",
            valid_type=bool,
            required=False,
            help="Whether a job of `kadanoff-baym` leaves its excitons and couplings in its folder, for other jobs.",
        )
        spec.input(
            "metadata.options.checkpoint_every_seconds",
            valid_type=(int, float),
            default=600,
            help="The seconds between checkpoints, which is the most that a killed job can lose.",
        )
        spec.input(
            "metadata.options.frugal",
            valid_type=int,
            required=False,
            help="The engine's `--frugal`. The work chain raises it when a job has run out of memory.",
        )
        generic = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: generic(inputs, ports) or _validate_inputs(inputs, ports)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the run file, and copy the input files straight from their nodes."""
        with folder.open(RUN_FILE, "wb", encoding=None) as file:
            tomli_w.dump(job_settings(self.inputs).in_effect(), file)
        job = self._job("run", RUN_FILE, "--checkpoint", CHECKPOINT, *self._limits())
        code: Any = (job.codes_info or [])[0]
        if "withmpi" not in self.options and self.inputs.code.with_mpi is None:
            code.withmpi = rank_counts(self.node)[0] > 1
        files = {port: self.inputs[port] for port in FILE_PORTS if port in self.inputs}
        job.local_copy_list = [(node.uuid, node.filename, FILE_PORTS[port][2]) for port, node in files.items()]
        if "extend" in self.inputs:
            job.local_copy_list.append((self.inputs.extend.uuid, RESULT_FILE, EARLIER_FILE))
            code.cmdline_params += ["--extend", EARLIER_FILE]
        if "parent_folder" in self.inputs:
            parent = self.inputs.parent_folder
            job.remote_copy_list = [(parent.computer.uuid, f"{parent.get_remote_path()}/{CHECKPOINT}", CHECKPOINT)]
        if _shares_excitons(self.inputs):
            code.cmdline_params += ["--excitons", EXCITON_FILE]
        if "excitons_folder" in self.inputs:
            job.remote_symlink_list = links_to(self.inputs.excitons_folder, EXCITON_FILE)
        return job

    def _limits(self) -> list[str]:
        """The flags that tell the engine what the scheduler allows."""
        flags = {"--require-version": __version__, "--checkpoint-every": self.options.checkpoint_every_seconds}
        if seconds := self.options.get("max_wallclock_seconds"):
            flags["--max-seconds"] = seconds - min(0.15 * seconds, 300)  # the job's script needs some too
        if kilobytes := self.options.get("max_memory_kb"):
            serial = False in (self.options.get("withmpi"), self.inputs.code.with_mpi)
            assert self.node.computer is not None
            sharers = 1 if serial else memory_sharers(self.node.computer, self.options.resources)
            flags["--memory-gb"] = kilobytes * 1024 / 1e9 / sharers
        if frugal := self.options.get("frugal"):
            flags["--frugal"] = frugal
        return [str(word) for flag in flags.items() for word in flag]
