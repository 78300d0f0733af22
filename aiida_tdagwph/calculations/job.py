"""What all our CalcJobs share: a version for AiiDA's cache, fitting resources, links to files, and a single run."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CalcJobState, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, ProcessState

from aiida_tdagwph.calculations.resources import ONE_RANK, fitted_resources
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.versions import PROGRAM_CACHE_VERSION, engine_cache_version

OUTPUT_FILE, LOG_FILE = "tdagwph.out", "tdagwph.log"


def _fit_resources(inputs: Mapping[str, Any]) -> str | None:
    """In place, as AiiDA's validator completes them. A port's default cannot know the computer."""
    metadata = inputs.get("metadata", {})
    computer = getattr(inputs.get("code"), "computer", None) or metadata.get("computer")
    resources = metadata.get("options", {}).get("resources")
    if computer is not None and resources is not None:
        try:
            fitted = fitted_resources(resources, computer)
        except InputError as error:
            return str(error)
        resources.clear()
        resources.update(fitted)
    return None


def link_to(folder: orm.RemoteData, name: str, inner: str = "") -> tuple[str, str, str]:
    """An entry of `remote_symlink_list`: `name` points to the folder, or to something within it."""
    assert folder.computer is not None
    return folder.computer.uuid, f"{folder.get_remote_path()}/{inner}".rstrip("/"), name


def links_to(folder: orm.RemoteData, *names: str) -> list[tuple[str, str, str]]:
    """Entries for things within the folder, under their own names."""
    return [link_to(folder, name, name) for name in names]


def unless_exists(file: str) -> str:
    """The lines of a script that wait for another copy of it in the same folder, and stop if that has left `file`."""
    return f"exec 9>.lock; flock 9 2>/dev/null || true\nif [ -e {file} ]; then exit 0; fi"


class RunsOnce(CalcJob):
    """A job that is neither lost nor run twice if the daemon is killed between two of its writes."""

    _was_parsing = False

    def presubmit(self, folder: Folder) -> CalcInfo:
        """A daemon that dies before it has noted a job's number submits the job again, in the same folder."""
        self.prepare_for_submission = self._prepare_guarded  # type: ignore[method-assign]  # AiiDA has no hook there
        return super().presubmit(folder)

    def _prepare_guarded(self, folder: Folder) -> CalcInfo:
        job, mark = type(self).prepare_for_submission(self, folder), f".done-{self.uuid}"
        if job.prepend_text is None:  # the engine's jobs go by their result
            job.prepend_text, job.append_text = unless_exists(mark), f"(exit $?) && touch {mark}"
        return job

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """AiiDA notes an upload before it links the folder, and does not come back to that."""
        super().load_instance_state(saved_state, load_context)
        node = self.node
        self._was_parsing = self.state == ProcessState.RUNNING
        if "remote_folder" in node.outputs:
            self.out("remote_folder", node.outputs.remote_folder)
        elif node.get_state() == CalcJobState.UNSTASHING:
            self.out("remote_folder", orm.RemoteData(computer=node.computer, remote_path=node.get_remote_workdir()))

    def parse(self, retrieved_temporary_folder: Any = None, existing_exit_code: Any = None) -> Any:
        """A killed daemon may have removed some of the temporary files. Given no folder, AiiDA fetches them again."""
        folder = None if self._was_parsing else retrieved_temporary_folder
        self._was_parsing = False
        return super().parse(folder, existing_exit_code)


class ProgramJob(RunsOnce):
    """A job of Quantum ESPRESSO or a GW code."""

    CACHE_VERSION = PROGRAM_CACHE_VERSION

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        generic = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: _fit_resources(inputs) or generic(inputs, ports)

    def _one_command(self, retrieved: list[Any], **fields: Any) -> CalcInfo:
        """A job that runs its code once, with these `fields` of a CodeInfo."""
        code = CodeInfo({"code_uuid": self.inputs.code.uuid, **fields})
        return CalcInfo({"codes_info": [code], "retrieve_list": retrieved})


class EngineJob(ProgramJob):
    """A job of `tdagwph`, on one rank by default."""

    CACHE_VERSION = engine_cache_version()

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["metadata"]["options"]["resources"].default = lambda: dict(ONE_RANK)

    def _engine(self, arguments: list[str], *results: str) -> CalcInfo:
        """The `results` come back, with all that it prints."""
        retrieved = [*results, OUTPUT_FILE, LOG_FILE]
        return self._one_command(retrieved, cmdline_params=arguments, stdout_name=OUTPUT_FILE, stderr_name=LOG_FILE)
