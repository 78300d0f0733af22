"""The CalcJobs that run Yambo's p2y and yambo, and import their result. Large files are linked, and stay."""

from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder

from aiida_tdagwph.calculations.conversions import MATERIAL_FILE, ConversionJob
from aiida_tdagwph.calculations.job import ProgramJob, link_to
from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs, writable_by
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.espresso.dvscf import PREFIX
from aiida_tdagwph.formats.yambo import logs
from aiida_tdagwph.formats.yambo.inputs import format_input

SETUP, JOB = "setup", "gw"  # the two runs of yambo, each with its input, its folder and its report
SAVE_FILE, QUASIPARTICLE_FILE = "SAVE/ns.db1", f"{JOB}/ndb.QP"
_ESPRESSO_SAVE = f"out/{PREFIX}.save"
# With Yambo's own threshold, rounding can end its list of plane waves at a fraction of the density's cut-off.
_SETUP_INPUT = {"setup": True, "Gthresh": 1e-4}
_LOGS = ["l[-_]*", "LOG/*_CPU_*"]  # of one rank, and of each among several, since an error may be in any one


def retrieved_texts(retrieved: orm.FolderData, *beginnings: str) -> list[str]:
    """The files whose names begin so, since Yambo lists in a name all that the run did."""
    repository = retrieved.base.repository
    names = [name for start in beginnings for name in sorted(repository.list_object_names()) if name.startswith(start)]
    return [repository.get_object_content(name, "rb").decode(errors="replace") for name in names]


def _logs_of(job: Any) -> list[str]:
    return retrieved_texts(job.outputs.retrieved, f"l-{JOB}") if "retrieved" in job.outputs else []


def computed_fragments(job: Any) -> set[int]:
    """The q, from 1, whose screening this yambo job has itself computed and written whole."""
    return logs.finished_fragments(_logs_of(job))


def _whole_fragments(folder: orm.RemoteData, inputs: Any) -> set[int] | None:
    """Those in the folder of a job that failed, if a job with these `inputs` can go on from them. None for all."""
    job: Any = folder.creator
    if job is None or job.is_finished_ok:
        return None
    resized = _variable(job.inputs, "NGsBlkXp") != _variable(inputs, "NGsBlkXp")  # but the header would stay
    if resized or _variable(job.inputs, "DBsFRAGpm"):  # which may put every q into one file
        return set()
    whole = computed_fragments(job)
    if "screening_folder" in job.inputs and any(map(logs.accepted_screening, _logs_of(job))):
        given = _whole_fragments(job.inputs.screening_folder, inputs)
        return None if given is None else whole | given
    return whole


def _variable(inputs: Any, name: str) -> Any:
    values = inputs.parameters.get_dict() if "parameters" in inputs else {}
    return next((value for given, value in values.items() if given.lower() == name.lower()), None)


class YamboProgramJob(ProgramJob):
    """What p2y and yambo have in common."""

    @classmethod
    def define_results(cls, spec: Any, program: str) -> None:
        """The exit status of the program is ignored, since it fails with 0."""
        spec.inputs["metadata"]["options"]["parser_name"].default = f"tdagwph.{program}"
        for status, label, message in (
            (310, "ERROR_FATAL", "stopped with an error"),
            (320, "ERROR_INCOMPLETE", "did not get to its end"),
        ):
            spec.exit_code(status, label, message=f"{program} {message}: {{reason}}", invalidates_cache=True)

    def _run(self, name: str, *arguments: str) -> CodeInfo:
        code = CodeInfo()
        code.code_uuid, code.cmdline_params = self.inputs.code.uuid, list(arguments)
        code.stdout_name, code.join_files = f"{name}.out", True
        return code


class P2yCalculation(YamboProgramJob):
    """Runs p2y, which turns the wavefunctions of pw.x into Yambo's SAVE folder."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("parent_folder", valid_type=orm.RemoteData, help="The folder of a pw.x job with `force_symmorphic`.")
        cls.define_results(spec, "p2y")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = CalcInfo()
        job.codes_info = [self._run("p2y", "-I", f"{PREFIX}.save")]
        job.remote_symlink_list = [link_to(self.inputs.parent_folder, f"{PREFIX}.save", _ESPRESSO_SAVE)]
        job.retrieve_list = ["p2y.out", *_LOGS]
        return job


class YamboCalculation(YamboProgramJob):
    """Runs yambo's set-up, and then yambo on the `parameters`."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """The notes for the manual.

        ERROR_INVALID_RESULT: The energies are missing or hold NaN, or the set-up dropped many of the plane waves.
        """
        super().define(spec)
        spec.input("parent_folder", valid_type=orm.RemoteData, help="The folder of the p2y job.")
        optional_inputs(
            spec,
            orm.RemoteData,
            screening_folder="The folder of an earlier yambo job on the same wavefunctions. Its screening is copied, "
            "and yambo uses it if it has the same bands and enough plane waves. Of a job that failed, only the q that "
            "it finished are copied.",
        )
        optional_inputs(
            spec,
            orm.Dict,
            validator=writable_by(format_input),
            parameters='Yambo\'s variables. Give true for a flag, `[6, "Ry"]` for a number with a '
            "unit, and a list or a list of lists for a block.",
        )
        spec.output(
            "output_parameters",
            valid_type=orm.Dict,
            help="The program's version and warnings, and the variables that it ignored.",
        )
        optional_outputs(
            spec,
            orm.ArrayData,
            quasiparticles="The arrays `kpoints`, `bands`, `mean_field` and `energies`, if the run solves Dyson's "
            "equation. If some k lack a band, `computed` marks the states that do not just have their neighbour's "
            "correction.",
        )
        cls.define_results(spec, "yambo")
        message = "yambo ended without an error, but its result cannot be right: {reason}"
        spec.exit_code(321, "ERROR_INVALID_RESULT", message=message, invalidates_cache=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        runs = {SETUP: _SETUP_INPUT, JOB: self.inputs.parameters.get_dict() if "parameters" in self.inputs else {}}
        for name, values in runs.items():
            with folder.open(f"{name}.in", "w") as file:
                file.write(format_input(values))
        folder.get_subfolder("SAVE", create=True)  # the set-up writes here, and must leave p2y's folder alone
        job = CalcInfo()
        job.codes_info = [self._run(SETUP, "-F", f"{SETUP}.in"), self._run(JOB, "-F", f"{JOB}.in", "-J", JOB)]
        job.remote_symlink_list = [link_to(self.inputs.parent_folder, "SAVE", "SAVE/ns.*")]
        if "screening_folder" in self.inputs:
            folder.get_subfolder(JOB, create=True)
            earlier = self.inputs.screening_folder  # copied, since yambo would write through a link
            job.remote_copy_list = [link_to(earlier, JOB, f"{JOB}/{name}") for name in self._screening_files()]
        job.retrieve_list = [*(f"{name}.out" for name in runs), "r[-_]*", "o-*", *_LOGS]
        job.retrieve_temporary_list = [SAVE_FILE, QUASIPARTICLE_FILE]
        return job

    def _screening_files(self) -> list[str]:
        """Patterns. The dipoles and the header are written before any fragment."""
        whole = _whole_fragments(self.inputs.screening_folder, self.inputs)
        if whole is None:
            return ["ndb.dipoles*", "ndb.pp*"]
        return ["ndb.dipoles*", "ndb.pp", *(f"ndb.pp_fragment_{q}" for q in sorted(whole))] if whole else []


class ImportYamboCalculation(ConversionJob):
    """`tdagwph import yambo` on remote folders."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, help="The Material that was imported from `epw_folder`.")
        spec.input("epw_folder", valid_type=orm.RemoteData, help="The folder of the epw.x job, with its wavefunctions.")
        spec.input("yambo_folder", valid_type=orm.RemoteData, help="The folder of the yambo job.")
        optional_inputs(
            spec, orm.RemoteData, spinless_folder="The folder of a spinless pw.x job, if only the Material has spinors."
        )
        spec.output("material", valid_type=MaterialData, help="The Material with GW.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs, options = self.inputs, ["--material=given.h5", "--epw=epw"]
        links = [link_to(inputs.epw_folder, "epw"), link_to(inputs.yambo_folder, "yambo")]
        if "spinless_folder" in inputs:
            links.append(link_to(inputs.spinless_folder, "spinless.save", _ESPRESSO_SAVE))
            options.append("--wavefunctions=spinless.save")
        job = self._job("import", "yambo", f"yambo/{JOB}", "-o", MATERIAL_FILE, *options)
        job.local_copy_list = [(inputs.material.uuid, inputs.material.filename, "given.h5")]
        job.remote_symlink_list, job.retrieve_temporary_list = links, [MATERIAL_FILE]
        return job
