"""What the CalcJobs share that run `tdagwph` beside another program's large files."""

from typing import Any

from aiida.common import CalcInfo, CodeInfo

from aiida_tdagwph import __version__
from aiida_tdagwph.calculations.dynamics import LOG_FILE, OUTPUT_FILE
from aiida_tdagwph.calculations.job import EngineJob

MATERIAL_FILE, SYSTEM_FILE = "material.h5", "system.h5"


class ConversionJob(EngineJob):
    """Only the file that it writes comes back."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """The exit codes repeat the command's message.

        ERROR_INVALID_INPUT: The command refused its input.
        ERROR_UNSTABLE_PHONONS: A phonon has an imaginary frequency.
        ERROR_SUM_RULE: The vertex fails the translational sum rule.
        ERROR_MISMATCH: The files do not belong together.
        """
        super().define(spec)
        spec.inputs["metadata"]["options"]["parser_name"].default = "tdagwph.conversion"
        for status, label, message in (
            (310, "ERROR_INVALID_INPUT", "{reason}"),
            (311, "ERROR_UNSTABLE_PHONONS", "{reason}"),
            (312, "ERROR_SUM_RULE", "{reason}"),
            (313, "ERROR_MISMATCH", "{reason}"),
            (320, "ERROR_NO_RESULT", "tdagwph stopped without a result: {reason}"),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    def _job(self, *arguments: str) -> CalcInfo:
        code = CodeInfo()
        code.code_uuid, code.cmdline_params = self.inputs.code.uuid, [*arguments, "--require-version", __version__]
        code.stdout_name, code.stderr_name = OUTPUT_FILE, LOG_FILE
        job = CalcInfo()
        job.codes_info, job.retrieve_list = [code], [OUTPUT_FILE, LOG_FILE]
        return job
