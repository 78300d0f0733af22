"""The CalcJob that runs epw.x: for the Wannier functions alone, or for the vertex in their basis."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph.calculations.job import ProgramJob, links_to
from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs, writable_by
from aiida_tdagwph.calculations.resources import rank_counts
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.epw.input_file import format_epw_input
from aiida_tdagwph.formats.espresso.dvscf import PREFIX
from aiida_tdagwph.formats.inputs.run_file import lower_keys

INPUT_FILE, OUTPUT_FILE, DVSCF_FOLDER = "epw.in", "epw.out", "save"
WANNIER_LOG, HAMILTONIAN_FILE = f"{PREFIX}.wout", f"{PREFIX}_hr.dat"
# epw.x always goes on to interpolate, so it gets one point, and a Fermi energy that it need not look for.
_DEFAULTS = {f"n{grid}f{axis}": 1 for grid in "kq" for axis in "123"} | {"efermi_read": True, "fermi_energy": 0.0}


def _fixed(coupling: bool, wannierize: bool) -> dict[str, Any]:
    names = {"prefix": PREFIX, "outdir": "./out/", "dvscf_dir": f"./{DVSCF_FOLDER}/"}
    return names | {"elph": coupling, "wannierize": wannierize, "epwwrite": True, "epwread": False}


def _check_parameters(parameters: dict[str, Any]) -> None:
    values = lower_keys(parameters, "parameters")
    format_epw_input(values)
    if taken := [key for key in _fixed(True, True) if key in values]:
        raise InputError(f"{taken[0]} is set by the plugin")


class EpwCalculation(ProgramJob):
    """Runs epw.x. Without `dvscf_folder` it only makes the Wannier functions."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """The ports and exit codes.

        ERROR_UNREADABLE_WANNIER_FUNCTIONS: The files of the Wannier functions cannot be read.
        """
        super().define(spec)
        validator = writable_by(_check_parameters)
        spec.input("parameters", valid_type=orm.Dict, validator=validator, help="The keys of &inputepw.")
        spec.input("kpoints", valid_type=orm.KpointsData, help="The mesh of `parent_folder`.")
        optional_inputs(spec, orm.KpointsData, qpoints="The mesh of `dvscf_folder`.")
        spec.input("parent_folder", valid_type=orm.RemoteData, help="The folder of a pw.x job on the full k grid.")
        optional_inputs(
            spec,
            orm.RemoteData,
            wannier_folder="The folder of an earlier job, whose Wannier functions are reused.",
            dvscf_folder="The folder of a `tdagwph.dvscf` job.",
        )
        spec.inputs["metadata"]["options"]["parser_name"].default = "tdagwph.epw"
        spec.output("output_parameters", valid_type=orm.Dict, help="EPW's version.")
        optional_outputs(spec, orm.ArrayData, wannier_functions="The Wannier functions, if this job made them.")
        for status, label, message in (
            (310, "ERROR_FATAL", "epw.x stopped with an error: {reason}"),
            (320, "ERROR_INCOMPLETE", "epw.x did not get to its end: {reason}"),
            (321, "ERROR_UNREADABLE_WANNIER_FUNCTIONS", "{reason}"),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """The large files are linked, not copied."""
        with folder.open(INPUT_FILE, "w") as file:
            file.write(format_epw_input(_values(self.inputs)))
        folder.get_subfolder("out", create=True)
        ranks = rank_counts(self.node)[0]
        mpi = self.options.get("withmpi", self.inputs.code.with_mpi is not False)
        words = ["-npool", str(ranks if mpi else 1), "-in", INPUT_FILE]  # a pool for each rank
        job = self._one_command([OUTPUT_FILE, WANNIER_LOG], stdout_name=OUTPUT_FILE, withmpi=mpi, cmdline_params=words)
        job.retrieve_temporary_list = [HAMILTONIAN_FILE]
        job.remote_symlink_list = links_to(self.inputs.parent_folder, f"out/{PREFIX}.save")
        if "wannier_folder" in self.inputs:
            names = (f"{PREFIX}.{ending}" for ending in ("ukk", "mmn", "bvec"))
            job.remote_symlink_list += links_to(self.inputs.wannier_folder, *names)
        if "dvscf_folder" in self.inputs:
            job.remote_symlink_list += links_to(self.inputs.dvscf_folder, DVSCF_FOLDER)
        return job


def _values(inputs: Mapping[str, Any]) -> dict[str, Any]:
    values = _DEFAULTS | lower_keys(inputs["parameters"].get_dict(), "parameters")
    for stem, port in ("nk", "kpoints"), ("nq", "qpoints"):
        mesh = inputs[port].get_kpoints_mesh()[0] if port in inputs else [1, 1, 1]
        values |= {f"{stem}{axis}": int(count) for axis, count in enumerate(mesh, start=1)}
    return values | _fixed("dvscf_folder" in inputs, "wannier_folder" not in inputs)
