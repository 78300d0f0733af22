"""The CalcJobs that run `tdagwph` beside the large files of Quantum ESPRESSO and BerkeleyGW."""

from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph import __version__
from aiida_tdagwph.calculations.epw import DVSCF_FOLDER
from aiida_tdagwph.calculations.job import EngineJob, link_to
from aiida_tdagwph.calculations.ports import optional_inputs, optional_outputs
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.espresso.dvscf import PREFIX

MATERIAL_FILE, SYSTEM_FILE = "material.h5", "system.h5"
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


class ConversionJob(EngineJob):
    """A job of `tdagwph` beside another program's large files. Only the file that it writes comes back."""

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
        return self._engine([*arguments, "--require-version", __version__])


class DvscfCalculation(ConversionJob):
    """Copies the potentials of all q into one folder, and adds the 2D cut-off's ionic term if epw.x lacks it."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace(
            "phonon_folders", valid_type=orm.RemoteData, help="The folders of the ph.x jobs, as q_1, q_2 and so on."
        )
        spec.input(
            "add_cutoff_term",
            valid_type=orm.Bool,
            help="Whether to add the ionic term, as epw.x needs before Quantum ESPRESSO 7.1.",
        )

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        names = sorted(self.inputs.phonon_folders, key=lambda name: (len(name), name))
        job = self._job("dvscf", *names, "-o", DVSCF_FOLDER, *["--add-cutoff-term"] * self.inputs.add_cutoff_term.value)
        job.remote_symlink_list = [link_to(self.inputs.phonon_folders[name], name) for name in names]
        return job


class ImportEpwCalculation(ConversionJob):
    """`tdagwph import epw` on a remote folder. Only the Material comes back."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "parent_folder",
            valid_type=orm.RemoteData,
            help="The folder of an epw.x run, which may be your own. Its input must be named epw.in.",
        )
        optional_inputs(
            spec,
            orm.Dict,
            validator=validate_import_parameters,
            parameters="The command's options, as `name`, `note`, `gap_ev`, `gap_source`, `substrate`, `vertex_step`, "
            "`gwpt` and `no_long_range`.",
        )
        optional_inputs(
            spec,
            orm.RemoteData,
            vertex_folder="The folder of an epw.x run on a coarser k grid, which gives the phonons and the vertex.",
        )
        for name, program in (
            ("dielectric", "ph.x job with the dielectric tensor"),
            ("stress", "pw.x job with the stress"),
        ):
            spec.input(
                f"{name}_log", valid_type=orm.FolderData, required=False, help=f"The retrieved files of a {program}."
            )
        spec.output("material", valid_type=MaterialData, help="The imported Material.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        values = self.inputs.parameters.get_dict() if "parameters" in self.inputs else {}
        options = [
            f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
            for key, value in values.items()
            if value is not False
        ]
        links, logs = [link_to(self.inputs.parent_folder, "epw")], []
        if "vertex_folder" in self.inputs:
            links.append(link_to(self.inputs.vertex_folder, "phonons"))
            options.append("--phonons=phonons")
        for name in "dielectric", "stress":
            if (files := self.inputs.get(f"{name}_log")) is not None:
                written = files.creator and files.creator.get_option("output_filename")
                logs.append((files.uuid, written or f"{PREFIX}.out", f"{name}.out"))
                options.append(f"--{name}={name}.out")
        job = self._job("import", "epw", "epw", "-o", MATERIAL_FILE, *options)
        job.remote_symlink_list, job.local_copy_list = links, logs
        job.retrieve_temporary_list = [MATERIAL_FILE]
        return job


class ImportBerkeleyGwCalculation(ConversionJob):
    """`tdagwph import berkeleygw` on remote folders. It makes a Material, or with `kernel_folders` a System."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, help="The Material that was imported from `epw_folder`.")
        spec.input("epw_folder", valid_type=orm.RemoteData, help="The folder of the epw.x job, with its wavefunctions.")
        optional_inputs(
            spec, orm.RemoteData, spinless_folder="The folder of a spinless pw.x job, if only the Material has spinors."
        )
        spec.input("epsilon_folder", valid_type=orm.RemoteData, help="The folder of the epsilon job.")
        spec.input("sigma_folder", valid_type=orm.RemoteData, help="The folder of the sigma job.")
        spec.input_namespace(
            "kernel_folders", valid_type=orm.RemoteData, required=False, help="The folder of a kernel job for each Q."
        )
        spec.input_namespace(
            "absorption_folders",
            valid_type=orm.RemoteData,
            required=False,
            help="The folders of absorption jobs to check the kernel against.",
        )
        for name in "conduction", "valence":
            spec.input(name, valid_type=orm.Int, required=False, help=f"The System's {name} bands.")
        optional_outputs(spec, MaterialData, material="The Material with GW, if there are no `kernel_folders`.")
        optional_outputs(spec, orm.SinglefileData, system="The System file, if there are `kernel_folders`.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs = self.inputs
        kernels, checks = (
            {f"{kind}_{name}": remote for name, remote in sorted(inputs.get(f"{kind}_folders", {}).items())}
            for kind in ("kernel", "absorption")
        )
        named = {name: inputs[f"{name}_folder"] for name in ("epw", "epsilon", "sigma")}
        links = [link_to(remote, name) for name, remote in (named | kernels | checks).items()]
        options = [f"--{name}={name}" for name in named] + [f"--absorption={name}" for name in checks]
        options += [f"--{name}={inputs[name].value}" for name in ("conduction", "valence") if name in inputs]
        if "spinless_folder" in inputs:
            links.append(link_to(inputs.spinless_folder, "spinless.save", f"out/{PREFIX}.save"))
            options.append("--wavefunctions=spinless.save")
        output = SYSTEM_FILE if kernels else MATERIAL_FILE
        job = self._job("import", "berkeleygw", *kernels, "--material=given.h5", "-o", output, *options)
        job.local_copy_list = [(inputs.material.uuid, inputs.material.filename, "given.h5")]
        job.remote_symlink_list, job.retrieve_temporary_list = links, [output]
        return job
