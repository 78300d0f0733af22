"""The CalcJob that runs `tdagwph run`."""

from collections.abc import Mapping
from typing import Any

import tomli_w
from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.run_file import lower_keys, parse_settings
from aiida_tdagwph.formats.settings import Settings
from aiida_tdagwph.nodes import RESULT_FILE

RUN_FILE, EARLIER_FILE, OUTPUT_FILE, LOG_FILE = "run.toml", "earlier.h5", "tdagwph.out", "tdagwph.log"
FILE_PORTS = ("material", "system", "amplitudes")


def job_settings(inputs: Mapping[str, Any]) -> Settings:
    """The job's run file: its `parameters`, and the names under which its file inputs are copied."""
    tables = lower_keys(inputs["parameters"].get_dict() if "parameters" in inputs else {}, "parameters")
    phonons = tables.setdefault("phonons", {})
    if not isinstance(phonons, dict):
        raise InputError("parameters: [phonons] must be a table of keys")
    for port, table in zip(FILE_PORTS, (tables, tables, phonons), strict=True):
        if port in table:
            raise InputError(f'parameters: "{port}" is a file; give it as the `{port}` input, which keeps provenance')
        if port in inputs:
            table[port] = f"{port}.h5"
    if ("material" in inputs) == ("system" in inputs):
        raise InputError("give exactly one of the inputs `material` and `system`")
    return parse_settings(tables, "parameters")


def _validate_inputs(inputs: Mapping[str, Any], ports: Mapping[str, Any]) -> str | None:
    if not all(port in ports for port in ("parameters", *FILE_PORTS)):
        return None  # a parent work chain has excluded a port, and fills it in later
    try:
        job_settings(inputs)
    except InputError as error:
        return str(error)
    if "extend" in inputs and RESULT_FILE not in inputs["extend"].base.repository.list_object_names():
        return f"`extend` holds no {RESULT_FILE}; give it the `retrieved` output of a finished dynamics job"
    return None


class DynamicsCalculation(CalcJob):
    """TD-aGW-ph dynamics of one Material or System under one pump."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, required=False, help="The crystal.")
        spec.input("system", valid_type=orm.SinglefileData, required=False, help="A System file, in its place.")
        spec.input("amplitudes", valid_type=orm.SinglefileData, required=False, help="Phonon amplitudes a(0).")
        spec.input("parameters", valid_type=orm.Dict, required=False, help="The tables of a run file.")
        spec.input(
            "extend",
            valid_type=orm.FolderData,
            required=False,
            help="The `retrieved` of an earlier job. Its trajectories are taken over, and only the others run.",
        )
        generic = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: generic(inputs, ports) or _validate_inputs(inputs, ports)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = "tdagwph.dynamics"
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}

        spec.output("summary", valid_type=orm.Dict, help="Headline numbers, settings, origin and warnings.")
        spec.output("populations", valid_type=orm.ArrayData, help="Electrons per cell, in all and in each valley.")
        spec.output("coherence", valid_type=orm.ArrayData, required=False, help="Coherence factors, with valleys.")
        spec.output("polarization", valid_type=orm.ArrayData, help="The polarisation and the pump's field.")
        for name, text in (
            ("arpes", "I_k(E, t) at the probe's snapshots: mean and standard error."),
            ("valley_spectra", "I(E, t) of each valley."),
            ("intensities", "I(t) of each valley, their sum and ratio, and the lines' widths."),
            ("absorption", "The linear absorbance."),
            ("path", "Quasiparticle and exciton bands along the path."),
        ):
            spec.output(name, valid_type=orm.ArrayData, required=False, help=text)
        spec.default_output_node = "summary"

        for status, label, message in (
            (310, "ERROR_INVALID_INPUT", "The engine refused its input: {reason}"),
            (311, "ERROR_TOO_LARGE", "The run does not fit in memory: {reason}"),
            (312, "ERROR_NUMERICAL", "The propagation lost its accuracy: {reason}"),
            (320, "ERROR_NO_RESULT", "The engine stopped without a result: {reason}"),
            (321, "ERROR_UNREADABLE_RESULT", "The result file cannot be read: {reason}"),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the run file, and copy the input files straight from their nodes."""
        with folder.open(RUN_FILE, "wb", encoding=None) as file:
            tomli_w.dump(job_settings(self.inputs).in_effect(), file)
        code = CodeInfo()
        code.code_uuid = self.inputs.code.uuid
        code.cmdline_params = ["run", RUN_FILE, "--output", RESULT_FILE]
        code.stdout_name, code.stderr_name = OUTPUT_FILE, LOG_FILE
        code.withmpi = False
        job = CalcInfo()
        job.codes_info = [code]
        files = {port: self.inputs[port] for port in FILE_PORTS if port in self.inputs}
        job.local_copy_list = [(node.uuid, node.filename, f"{port}.h5") for port, node in files.items()]
        if "extend" in self.inputs:
            job.local_copy_list.append((self.inputs.extend.uuid, RESULT_FILE, EARLIER_FILE))
            code.cmdline_params += ["--extend", EARLIER_FILE]
        job.retrieve_list = [RESULT_FILE, OUTPUT_FILE, LOG_FILE]
        return job
