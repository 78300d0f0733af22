"""The CalcJob that runs `tdagwph merge`."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph import __version__
from aiida_tdagwph.calculations.dynamics import ResultCalculation
from aiida_tdagwph.nodes import RESULT_FILE


def _validate_parts(parts: Mapping[str, orm.FolderData], _: Any) -> str | None:
    for name, folder in parts.items():
        if RESULT_FILE not in folder.base.repository.list_object_names():
            return f"`parts.{name}` holds no {RESULT_FILE}; give it the `retrieved` output of a finished dynamics job"
    return None if len(parts) > 1 else "there must be two or more"


class MergeCalculation(ResultCalculation):
    """Joins jobs that each ran some trajectories of an ensemble. It has the outputs of one job that ran them all."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace(
            "parts",
            valid_type=orm.FolderData,
            validator=_validate_parts,
            help="The `retrieved` of two or more dynamics jobs, from any computers.",
        )

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        copies = [(part.uuid, RESULT_FILE, f"part_{n}.h5") for n, part in enumerate(self.inputs.parts.values())]
        job = self._job("merge", *(name for *_, name in copies), "--require-version", __version__)
        job.local_copy_list = copies
        return job
