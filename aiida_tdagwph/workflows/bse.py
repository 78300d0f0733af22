"""The paper's route to the kernel: one run of BerkeleyGW for each exciton momentum, assembled into a System."""

import warnings
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction

from aiida_tdagwph.calculations.berkeleygw import AbsorptionCalculation, KernelCalculation, quasiparticles_of
from aiida_tdagwph.calculations.conversions import ImportBerkeleyGwCalculation
from aiida_tdagwph.calculations.pw2bgw import Pw2bgwCalculation
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import edge_states
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.berkeleygw.inputs import keywords
from aiida_tdagwph.gw import choices
from aiida_tdagwph.gw.corrections import unfolded
from aiida_tdagwph.parsers.berkeleygw import quasiparticle_node
from aiida_tdagwph.workflows.builders.gw_protocols import NO_EXPLICIT_KERNEL
from aiida_tdagwph.workflows.builders.parts import AfterMaterial
from aiida_tdagwph.workflows.builders.protocols import leaves
from aiida_tdagwph.workflows.gw import grid_keys
from aiida_tdagwph.workflows.outline.sequence import FOLDER_PORTS, JobSequence, PlannedJob, with_keywords
from aiida_tdagwph.workflows.outline.stage import optional, uncached, within
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.lineage import Lineage, lineage_of, load_material
from aiida_tdagwph.workflows.restarts import AbsorptionBaseWorkChain, KernelBaseWorkChain, Pw2bgwBaseWorkChain

_COMMON = dict.fromkeys(("screening_semiconductor", "cell_slab_truncation", "no_symmetries_coarse_grid"), True)
_SOLVING = dict.fromkeys(("no_symmetries_fine_grid", "no_symmetries_shifted_grid", "diagonalization"), True)
_VERTICAL = dict.fromkeys(("skip_interpolation", "eqp_corrections", "use_momentum"), True)
_SHIFTED = dict.fromkeys(("eqp_co_corrections", "eqp_co_q_corrections", "use_velocity"), True)


@calcfunction
def unfold_quasiparticles(table: orm.ArrayData, bands: orm.BandsData, material: MaterialData) -> orm.ArrayData:
    """At every k and for every band of a pw.x run, as absorption needs them."""
    crystal = load_material(material)
    points = crystal.electron_grid.points[crystal.electron_grid.nearest(bands.get_kpoints())]
    return quasiparticle_node(unfolded(quasiparticles_of(table), crystal.space_group, points, bands.get_bands()))


class BseWorkChain(AfterMaterial, JobSequence):
    """Builds the explicit kernel on the Material's k grid, from the wavefunctions that its vertex came from."""

    part = "bse"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, help="A Material from `tdagwph.gw`, whose folders were kept.")
        for name in "conduction", "valence":
            text = f"The System's {name} bands: 2 by default, or all if fewer. The kernel gets enough to hold them."
            spec.input(name, valid_type=orm.Int, required=False, validator=within(1, 100), help=text)
        spec.expose_inputs(Pw2bgwCalculation, namespace="pw2bgw", exclude=(*FOLDER_PORTS, "parameters"))
        spec.inputs["pw2bgw"].help = "The code and metadata of pw2bgw.x."
        spec.expose_inputs(KernelCalculation, namespace="kernel", exclude=FOLDER_PORTS)
        spec.inputs["kernel"].help = "The code, metadata and keywords of kernel."
        exclude = *FOLDER_PORTS, "kernel_folder", "quasiparticles"
        spec.expose_inputs(AbsorptionCalculation, namespace="absorption", exclude=exclude, namespace_options=optional())
        spec.inputs["absorption"].help = "If given, absorption checks the assembled kernel at Q = 0 and at one other Q."
        spec.expose_inputs(ImportBerkeleyGwCalculation, namespace="conversion", include=("code", "metadata"))
        spec.inputs["conversion"].help = "The code and metadata of the import."
        spec.output("system", valid_type=orm.SinglefileData, help="The System file, with the explicit kernel.")

    @cached_property
    def _lineage(self) -> Lineage:
        return lineage_of(self.inputs.material)

    @cached_property
    def _material(self) -> Material:
        return load_material(self.inputs.material)

    @property
    def _waves(self) -> Any:
        """The pw.x job on the full grid."""
        given = self._lineage.gw.inputs
        return folders.job_of(given.spinless_folder) if "spinless_folder" in given else self._lineage.nscf

    def plan(self) -> ExitCode | None:
        try:
            if self._lineage.gw is None:
                raise InputError("the Material has no GW, which the kernel needs")
            if "yambo_folder" in self._lineage.gw.inputs:
                raise InputError(NO_EXPLICIT_KERNEL)
        except InputError as error:
            return self.fail("ERROR_UNSUITABLE_FOLDER", error)
        used = [self._lineage.gw.inputs[name] for name in self._lineage.gw.inputs if name.endswith("_folder")]
        if any(folder.is_cleaned for folder in used):
            return self.fail("ERROR_UNSUITABLE_FOLDER", "the folders of the Material's GW run have been cleaned")
        codes = [node for node in leaves(self.inputs) if isinstance(node, orm.AbstractCode)]
        if reason := folders.computer_problem(codes, used):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        try:
            self.ctx.counts = self._kernel_bands()
        except InputError as error:
            return self.fail("ERROR_GW_SETTINGS", error)
        kernels = [f"kernel_{q}" for q in range(len(self._material.electron_grid))]
        self.ctx.checked = [0, 1] if "absorption" in self.inputs else []
        self.ctx.groups = [
            ["pw2bgw", "pw2bgw_copy"],
            kernels,
            [f"absorption_{q}" for q in self.ctx.checked],
            ["system"],
        ]
        return None

    def _kernel_bands(self) -> tuple[int, int]:
        """Conduction and valence: enough to hold the System's states."""
        material, bands = self._material, self._waves.outputs.output_band
        given = (self.inputs[name].value if name in self.inputs else None for name in ("conduction", "valence"))
        sampling = choices.system_sampling(material, *given)
        with warnings.catch_warnings(action="ignore"):  # the import records these in the System
            edge_states(material, sampling)
        assert material.interaction is not None
        choices.check_kernel_grid(sampling.grid, material.interaction.grid)
        choices.check_system_size(sampling.grid, sampling.conduction, sampling.valence)
        if material.substrate != 1:
            raise InputError(choices.IN_VACUUM)
        spins = 1 if folders.system_of(self._waves).get("noncolin") else 2
        filled = round(self._waves.outputs.output_parameters["number_of_electrons"]) // spins
        wannier = slice(material.filled_bands - sampling.valence, material.filled_bands + sampling.conduction)
        span = choices.spanning_bands(material, wannier, bands.get_kpoints(), bands.get_bands(), filled)
        asked = keywords(dict(self.inputs.kernel.get("parameters", {})))
        return asked.get("number_cond_bands", span.stop - filled), asked.get("number_val_bands", filled - span.start)

    def job(self, label: str) -> PlannedJob:
        kind, _, number = label.partition("_")
        if kind == "pw2bgw":
            inputs = self.exposed_inputs(Pw2bgwCalculation, "pw2bgw", agglomerate=False)
            # A key at its default keeps the copy from being taken from the cache, and so from being the same file.
            values = grid_keys(self._material.electron_grid) | ({"wfng_dk1": 0.0} if number else {})
            inputs.update(parent_folder=self._waves.outputs.remote_folder, parameters=orm.Dict(values))
            return PlannedJob(Pw2bgwBaseWorkChain, {"job": inputs}, "ERROR_PW2BGW_FAILED")
        if kind == "system":
            return self._import()
        return self._kernel(int(number)) if kind == "kernel" else self._absorption(int(number))

    def _at(self, q: int, process: Any, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inputs and the keywords that kernel and absorption share."""
        inputs = self.exposed_inputs(process, name, agglomerate=False)
        inputs.update(wavefunction_folder=self.folder("pw2bgw"), epsilon_folder=self._lineage.gw.inputs.epsilon_folder)
        if q == 0:
            return inputs, dict(_COMMON)
        inputs["shifted_folder"] = self.folder("pw2bgw_copy")
        # The exchange term's plane waves are centred on G = 0, so only opposite shifts keep time reversal exactly.
        shift = self._material.electron_grid.points[q]
        return inputs, _COMMON | {"exciton_Q_shift": [0, *(shift - shift.round()).tolist()]}

    def _kernel(self, q: int) -> PlannedJob:
        inputs, fixed = self._at(q, KernelCalculation, "kernel")
        counts = dict(zip(("number_cond_bands", "number_val_bands"), self.ctx.counts, strict=True))
        return PlannedJob(KernelBaseWorkChain, {"job": with_keywords(inputs, counts, fixed)}, "ERROR_KERNEL_FAILED")

    def _absorption(self, q: int) -> PlannedJob:
        inputs, fixed = self._at(q, AbsorptionCalculation, "absorption")
        table = folders.job_of(self._lineage.gw.inputs.sigma_folder).outputs.quasiparticles
        bands = self._waves.outputs.output_band
        unfolded_table = uncached(unfold_quasiparticles, table, bands, self.inputs.material)
        inputs.update(kernel_folder=self.folder(f"kernel_{q}"), quasiparticles=unfolded_table)
        for grid in "coarse", "fine":
            fixed |= zip((f"number_cond_bands_{grid}", f"number_val_bands_{grid}"), self.ctx.counts, strict=True)
        defaults = {"gaussian_broadening": True, "energy_resolution": 0.05} | ({} if q else {"polarization": [1, 0, 0]})
        job = with_keywords(inputs, defaults, fixed | _SOLVING | (_SHIFTED if q else _VERTICAL))
        return PlannedJob(AbsorptionBaseWorkChain, {"job": job}, "ERROR_ABSORPTION_FAILED")

    def _import(self) -> PlannedJob:
        earlier = self._lineage.gw.inputs
        inputs = self.exposed_inputs(ImportBerkeleyGwCalculation, "conversion", agglomerate=False)
        inputs.update({name: earlier[name] for name in earlier if name.endswith("_folder") or name == "material"})
        inputs.update({name: self.inputs[name] for name in ("conduction", "valence") if name in self.inputs})
        inputs["kernel_folders"] = {
            f"q_{q}": self.folder(f"kernel_{q}") for q in range(len(self._material.electron_grid))
        }
        inputs["absorption_folders"] = {f"q_{q}": self.folder(f"absorption_{q}") for q in self.ctx.checked}
        return PlannedJob(ImportBerkeleyGwCalculation, inputs, "ERROR_CONVERSION_FAILED")

    def gather(self) -> None:
        self.out("system", self.ctx.system.outputs.system)
