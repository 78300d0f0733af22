"""The CalcJobs that run BerkeleyGW's epsilon, sigma, kernel and absorption. Large files are linked, and stay."""

from typing import Any, ClassVar

import numpy as np
from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_tdagwph.calculations.job import ProgramJob, link_to
from aiida_tdagwph.calculations.ports import optional_inputs, writable_by
from aiida_tdagwph.calculations.pw2bgw import DENSITY, POTENTIAL, VXC_TABLE, WAVES, vxc_table
from aiida_tdagwph.formats.berkeleygw.energies import format_quasiparticles, format_weights
from aiida_tdagwph.formats.berkeleygw.inputs import format_input, keywords
from aiida_tdagwph.formats.gw_results import Quasiparticles

QUASIPARTICLE_FILE, EXCITON_FILE = "eqp1.dat", "eigenvalues.dat"
_SCREENING = {"epsmat.h5": "epsmat.h5", "eps0mat.h5": "eps0mat.h5"}


def quasiparticles_of(node: orm.ArrayData) -> Quasiparticles:
    """The table that a `quasiparticles` node holds."""
    first, last = node.get_array("bands")[[0, -1]]
    arrays = (node.get_array(name) for name in ("mean_field", "energies"))
    return Quasiparticles(node.get_array("kpoints"), range(first - 1, last), *arrays)


class BerkeleyGwCalculation(ProgramJob):
    """What the four have in common."""

    PROGRAM: ClassVar[str]
    LINKS: ClassVar[dict[str, dict[str, str]]]  # for each port: a file's name here, and in that folder
    RETRIEVED: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def define(cls, spec: Any) -> None:
        """The exit status of the program is ignored, since it can fail with 0.

        ERROR_INVALID_RESULT: A table is truncated, or the dielectric matrix does not screen.
        """
        super().define(spec)
        optional_inputs(
            spec,
            orm.Dict,
            validator=writable_by(format_input),
            parameters="The program's keywords. Give true for a bare keyword, a list for a line of numbers, and a "
            "list of lists for a block.",
        )
        spec.input("wavefunction_folder", valid_type=orm.RemoteData, help="The folder of the pw2bgw.x job.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "tdagwph.berkeleygw"
        spec.output("output_parameters", valid_type=orm.Dict, help="The program's version and warnings.")
        for status, label, message in (
            (310, "ERROR_FATAL", "stopped with an error"),
            (311, "ERROR_DEGENERATE_BANDS", "was given a number of bands that splits a degeneracy"),
            (320, "ERROR_INCOMPLETE", "did not get to its end"),
            (321, "ERROR_INVALID_RESULT", "ended without an error, but its result cannot be right"),
        ):
            spec.exit_code(status, label, message=f"{cls.PROGRAM} {message}: {{reason}}", invalidates_cache=True)

    def linked_files(self) -> dict[str, dict[str, str]]:
        """Those of `LINKS` that this job needs."""
        return self.LINKS

    def further_files(self) -> dict[str, str]:
        """Small input files by name."""
        return {}

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        text = format_input(self.inputs.parameters.get_dict() if "parameters" in self.inputs else {})
        for name, content in ({f"{self.PROGRAM}.inp": text} | self.further_files()).items():
            with folder.open(name, "w") as file:
                file.write(content)
        links = {
            name: link_to(self.inputs[port], name, inner)
            for port, files in self.linked_files().items()
            if port in self.inputs
            for name, inner in files.items()
        }
        output, errors = f"{self.PROGRAM}.out", f"{self.PROGRAM}.err"
        job = self._one_command([output, errors, *self.RETRIEVED], stdout_name=output, stderr_name=errors)
        job.remote_symlink_list = list(links.values())
        return job


class EpsilonCalculation(BerkeleyGwCalculation):
    """Runs BerkeleyGW's epsilon, for the inverse dielectric matrices."""

    PROGRAM = "epsilon"
    LINKS: ClassVar = {"wavefunction_folder": {"WFN": WAVES}, "shifted_folder": {"WFNq": WAVES}}

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "shifted_folder",
            valid_type=orm.RemoteData,
            help="The folder of a pw2bgw.x job on grids shifted by the small q.",
        )


class SigmaCalculation(BerkeleyGwCalculation):
    """Runs BerkeleyGW's sigma, for the quasiparticle energies."""

    PROGRAM = "sigma"
    LINKS: ClassVar = {
        "wavefunction_folder": {"WFN_inner": WAVES, "RHO": DENSITY},
        "epsilon_folder": _SCREENING,
        "subsampled_folder": {"eps0mat.h5": "eps0mat.h5"},
    }
    RETRIEVED = QUASIPARTICLE_FILE, "sigma_hp.log", "ch_converge.dat"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("epsilon_folder", valid_type=orm.RemoteData, help="The folder of the epsilon job.")
        optional_inputs(spec, orm.RemoteData, subsampled_folder="The folder of an epsilon job at several q → 0.")
        optional_inputs(spec, orm.List, subweights="The weights of the q in `subsampled_folder`.")
        spec.output(
            "quasiparticles",
            valid_type=orm.ArrayData,
            help="The arrays `kpoints`, `bands`, `mean_field` and `energies`, from eqp1.dat.",
        )

    def linked_files(self) -> dict[str, dict[str, str]]:
        """One source of Vxc only. With the potential, sigma writes a table, and would do so through the link."""
        asked = keywords(self.inputs.parameters.get_dict()) if "parameters" in self.inputs else {}
        table = None if asked.get("dont_use_vxcdat") else vxc_table(self.inputs.wavefunction_folder)
        vxc = {"VXC": POTENTIAL} if table is None else {VXC_TABLE: table}
        return self.LINKS | {"wavefunction_folder": self.LINKS["wavefunction_folder"] | vxc}

    def further_files(self) -> dict[str, str]:
        if "subweights" not in self.inputs:
            return {}
        return {"subweights.dat": format_weights(np.array(self.inputs.subweights.get_list(), dtype=float))}


class KernelCalculation(BerkeleyGwCalculation):
    """Runs BerkeleyGW's kernel, for the electron-hole interaction at one momentum."""

    PROGRAM = "kernel"
    LINKS: ClassVar = {
        "wavefunction_folder": {"WFN_co": WAVES},
        "shifted_folder": {"WFNq_co": WAVES},
        "epsilon_folder": _SCREENING,
    }

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("epsilon_folder", valid_type=orm.RemoteData, help="The folder of the epsilon job.")
        optional_inputs(
            spec,
            orm.RemoteData,
            shifted_folder="At finite Q, the folder of a second pw2bgw.x job, since the program cannot open one file "
            "twice.",
        )


class AbsorptionCalculation(KernelCalculation):
    """Runs BerkeleyGW's absorption, for the excitons on the kernel's own grid."""

    PROGRAM = "absorption"
    LINKS: ClassVar = {
        "wavefunction_folder": {"WFN_co": WAVES, "WFN_fi": WAVES},
        "shifted_folder": {"WFNq_co": WAVES, "WFNq_fi": WAVES},
        "epsilon_folder": _SCREENING,
        "kernel_folder": {"bsemat.h5": "bsemat.h5"},
    }
    RETRIEVED = EXCITON_FILE, "absorption_eh.dat"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("kernel_folder", valid_type=orm.RemoteData, help="The folder of the kernel job.")
        optional_inputs(spec, orm.ArrayData, quasiparticles="The quasiparticle energies at every k of the grid.")
        spec.output(
            "excitons", valid_type=orm.ArrayData, help="The arrays `energies` and `strengths`, from eigenvalues.dat."
        )

    def further_files(self) -> dict[str, str]:
        if "quasiparticles" not in self.inputs:
            return {}
        text = format_quasiparticles(quasiparticles_of(self.inputs.quasiparticles))
        return dict.fromkeys(("eqp.dat", "eqp_co.dat", "eqp_co_q.dat"), text)
