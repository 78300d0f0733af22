"""The CalcJob that runs pw2bgw.x."""

from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph.calculations.job import ProgramJob, links_to
from aiida_tdagwph.calculations.ports import optional_inputs, writable_by
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.dvscf import PREFIX
from aiida_tdagwph.formats.espresso.namelist import format_namelist
from aiida_tdagwph.formats.inputs.run_file import lower_keys

INPUT_FILE, OUTPUT_FILE = "pw2bgw.in", "pw2bgw.out"
WAVES, DENSITY, POTENTIAL = "out/WFN", "out/RHO", "out/VXC"
VXC_TABLE = "vxc.dat"
_FIXED = {"prefix": PREFIX, "outdir": "./out/", "real_or_complex": 2}
_FIXED |= {"wfng_file": "WFN", "rhog_file": "RHO", "vxcg_file": "VXC"}


def _input_text(parameters: dict[str, Any]) -> str:
    values = lower_keys(parameters, "parameters")
    if taken := _FIXED.keys() & values.keys():
        raise InputError(f"{min(taken)} is set by the plugin")
    return format_namelist("input_pw2bgw", {"wfng_flag": True} | values | _FIXED)


def vxc_table(folder: orm.RemoteData) -> str | None:
    """Where the job that made this folder wrote the matrix elements of Vxc, if it did."""
    job = folder.creator
    if job is None or "parameters" not in job.inputs:
        return None
    values = lower_keys(job.inputs.parameters.get_dict(), "parameters")
    return f"out/{values.get('vxc_file', VXC_TABLE)}" if values.get("vxc_flag") else None


class Pw2bgwCalculation(ProgramJob):
    """The wavefunctions of pw.x in BerkeleyGW's format, with their phases kept."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("parent_folder", valid_type=orm.RemoteData, help="The folder of the pw.x job.")
        optional_inputs(spec, orm.Dict, validator=writable_by(_input_text), parameters="The keys of &input_pw2bgw.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "tdagwph.pw2bgw"
        for status, label, message in (
            (310, "ERROR_FATAL", "pw2bgw.x stopped with an error: {reason}"),
            (311, "ERROR_SPINORS", "This pw2bgw.x takes no spinors: {reason}"),
            (320, "ERROR_INCOMPLETE", "pw2bgw.x did not get to its end: {reason}"),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        with folder.open(INPUT_FILE, "w") as file:
            file.write(_input_text(self.inputs.parameters.get_dict() if "parameters" in self.inputs else {}))
        folder.get_subfolder("out", create=True)
        job = self._one_command([OUTPUT_FILE], stdout_name=OUTPUT_FILE, cmdline_params=["-in", INPUT_FILE])
        job.remote_symlink_list = links_to(self.inputs.parent_folder, f"out/{PREFIX}.save")
        return job
