"""The CalcJobs that run `tdagwph` beside the large files of Quantum ESPRESSO."""

from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from aiida_tdagwph import __version__
from aiida_tdagwph.calculations.dynamics import LOG_FILE, OUTPUT_FILE
from aiida_tdagwph.calculations.epw import DVSCF_FOLDER
from aiida_tdagwph.calculations.remote import link_to
from aiida_tdagwph.data.material import MaterialData

MATERIAL_FILE = "material.h5"
# The keys of an import's `parameters` are the options of the command.
IMPORT_KEYS = {
    "name": str,
    "note": str,
    "gap_ev": float,
    "gap_source": str,
    "substrate": float,
    "vertex_step": float,
    "gwpt": bool,
    "no_long_range": bool,
}


def validate_import_parameters(node: orm.Dict | None, _: Any) -> str | None:
    """All that can be told before hours of DFT."""
    values = {} if node is None else node.get_dict()
    for key, value in values.items():
        if key not in IMPORT_KEYS:
            return f'there is no key "{key}"; the choices are {", ".join(IMPORT_KEYS)}'
        if type(value) not in ((int, float) if IMPORT_KEYS[key] is float else (IMPORT_KEYS[key],)):
            return f"{key} = {value!r} must be of type {IMPORT_KEYS[key].__name__}"
    for key, lowest, highest in ("gap_ev", 0.01, 100), ("substrate", 1, 1000), ("vertex_step", 1e-12, 1e-2):
        if not lowest <= values.get(key, lowest) <= highest:
            return f"{key} = {values[key]} must be between {lowest:g} and {highest:g}"
    return (
        "gap_source describes gap_ev, which is missing" if "gap_source" in values and "gap_ev" not in values else None
    )


class _Conversion(CalcJob):
    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = "tdagwph.conversion"
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}
        for status, label, message in (
            (310, "ERROR_INVALID_INPUT", "{reason}"),
            (311, "ERROR_UNSTABLE_PHONONS", "{reason}"),
            (312, "ERROR_SUM_RULE", "{reason}"),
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


class DvscfCalculation(_Conversion):
    """Copies the potentials of all q into one folder, and adds the 2D cut-off's ionic term if epw.x lacks it."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace("phonon_folders", valid_type=orm.RemoteData, help="Of ph.x, as q_1, q_2 and so on.")
        spec.input("add_cutoff_term", valid_type=orm.Bool, help="For an epw.x before Quantum ESPRESSO 7.1.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        names = sorted(self.inputs.phonon_folders, key=lambda name: (len(name), name))
        job = self._job("dvscf", *names, "-o", DVSCF_FOLDER, *["--add-cutoff-term"] * self.inputs.add_cutoff_term.value)
        job.remote_symlink_list = [link_to(self.inputs.phonon_folders[name], name) for name in names]
        return job


class ImportEpwCalculation(_Conversion):
    """`tdagwph import epw` on a remote folder. Only the Material comes back."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("parent_folder", valid_type=orm.RemoteData, help="Of epw.x, with its input as epw.in.")
        spec.input(
            "parameters",
            valid_type=orm.Dict,
            required=False,
            validator=validate_import_parameters,
            help="The command's options.",
        )
        spec.output("material", valid_type=MaterialData)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        values = self.inputs.parameters.get_dict() if "parameters" in self.inputs else {}
        options = [
            f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
            for key, value in values.items()
            if value is not False
        ]
        job = self._job("import", "epw", "epw", "-o", MATERIAL_FILE, *options)
        job.remote_symlink_list = [link_to(self.inputs.parent_folder, "epw")]
        job.retrieve_temporary_list = [MATERIAL_FILE]
        return job
