"""G0W0 with BerkeleyGW or Yambo: quasiparticle energies and the screened interaction, put into a Material."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.berkeleygw import EpsilonCalculation, SigmaCalculation
from aiida_tdagwph.calculations.conversions import ImportBerkeleyGwCalculation
from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.calculations.pw2bgw import Pw2bgwCalculation, vxc_table
from aiida_tdagwph.calculations.yambo import ImportYamboCalculation
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.berkeleygw.inputs import keywords
from aiida_tdagwph.gw import choices
from aiida_tdagwph.workflows.builders.gw_protocols import PROGRAMS
from aiida_tdagwph.workflows.builders.parts import AfterMaterial
from aiida_tdagwph.workflows.builders.protocols import leaves
from aiida_tdagwph.workflows.g0w0 import settings
from aiida_tdagwph.workflows.g0w0.yambo import (
    EARLIER_PORTS,
    YamboG0w0WorkChain,
    define_earlier_folders,
    define_programs,
    nscf_of,
    yambo_variables,
)
from aiida_tdagwph.workflows.outline.sequence import FOLDER_PORTS, JobSequence, PlannedJob, with_keywords
from aiida_tdagwph.workflows.outline.stage import optional, within
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.lineage import Lineage, lineage_of, load_material
from aiida_tdagwph.workflows.provenance.twins import are_twins
from aiida_tdagwph.workflows.restarts import EpsilonBaseWorkChain, Pw2bgwBaseWorkChain, SigmaBaseWorkChain
from aiida_tdagwph.workflows.wannier import bands_inputs

_SPINLESS = {"noncolin": False, "lspinorb": False}
# With these keywords sigma needs more than the diagonal elements of a range of bands.
_NEED_POTENTIAL = "dont_use_vxcdat", "sigma_matrix", "offdiag", "diag"
_SLAB = {"cell_slab_truncation": True}


def gw_problem(inputs: Any, lattice: Floats, grid: Grid, cutoff: float) -> tuple[str, object] | None:
    """An exit code's label and its reason, if one can be told from the k grid and the cut-off of DFT."""
    try:
        choices.shared_grid(grid, settings.screening_grid(inputs, lattice, grid))
    except InputError as error:
        return "ERROR_GRIDS_DO_NOT_MATCH", error
    try:
        settings.check_cutoffs(inputs, lattice, cutoff)
        if inputs.get("yambo"):
            yambo_variables(inputs, lattice, cutoff, (0, 0), [])
        else:
            with_keywords(inputs["epsilon"], {}, _epsilon_keywords(0, [], 0, subsampled=False))
            with_keywords(inputs["sigma"], {}, _sigma_keywords([], 0))
    except InputError as error:
        return "ERROR_GW_SETTINGS", error
    return None


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    given = {name for names in PROGRAMS.values() for name in names if inputs.get(name)}
    if given not in map(set, PROGRAMS.values()):
        return "give the inputs either under `pw2bgw`, `epsilon` and `sigma`, or under `p2y` and `yambo`"
    ports = "yambo_folder", *EARLIER_PORTS, *settings.YAMBO_PORTS
    needy = [name for name in ports if name in inputs and "yambo" not in given]
    return f"`{needy[0]}` needs the inputs of Yambo" if needy else None


def _epsilon_keywords(cutoff: float, rows: list[list[float]], bands: int, subsampled: bool) -> dict[str, Any]:
    return _SLAB | {"epsilon_cutoff": cutoff, "number_bands": bands, "subsample": subsampled, "qpoints": rows}


def _sigma_keywords(points: list[list[float]], bands: int) -> dict[str, Any]:
    rows = [[*k, 1] for k in points]
    return _SLAB | {"number_bands": bands, "screening_semiconductor": True, "subsample": True, "kpoints": rows}


class GwWorkChain(AfterMaterial, JobSequence):
    """Adds G0W0 and the projected kernel to a Material, whose DFT folders it finds by provenance."""

    part = "gw"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "material", valid_type=MaterialData, help="A Material from `tdagwph.material`, whose folders were kept."
        )
        optional_inputs(
            spec,
            orm.KpointsData,
            validator=folders.validate_mesh,
            kpoints="The k and q grid. On a divisor of the Material's GW is far cheaper, and the "
            "corrections are interpolated. A multiple improves the screening and the sums.",
        )
        optional_inputs(
            spec,
            orm.Float,
            validator=within(0.01, 10),
            kpoints_distance="Without `kpoints`, the grid is the coarsest divisor of the Material's whose points are "
            "at most this far apart, in 1/Å. It keeps K and Q. Without either it is the Material's.",
        )
        settings.define_settings(spec)
        spec.input(
            "small_q_points",
            valid_type=orm.Int,
            default=lambda: orm.Int(4),
            validator=within(2, 20),
            help="The number of points with which BerkeleyGW samples the grid's cell around q = 0.",
        )
        spec.input(
            "spinors",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(True),
            help="Whether GW uses spinors. If not, or if pw2bgw.x refuses them, GW runs without spin-orbit coupling "
            "and is applied to the spinor Material through the wavefunctions' overlaps. The Material's `origin` "
            "records that.",
        )
        for name, job, filled_in in (
            ("pw2bgw", Pw2bgwCalculation, ["parameters"]),
            ("epsilon", EpsilonCalculation, []),
            ("sigma", SigmaCalculation, ["subweights"]),
        ):
            spec.expose_inputs(job, namespace=name, exclude=(*FOLDER_PORTS, *filled_in), namespace_options=optional())
        spec.inputs["pw2bgw"].help = "The code and metadata of pw2bgw.x."
        spec.inputs["epsilon"].help = "The code, metadata and keywords of BerkeleyGW's epsilon."
        spec.inputs["sigma"].help = "The code, metadata and keywords of BerkeleyGW's sigma."
        define_programs(spec, required=False)
        optional_inputs(
            spec,
            orm.RemoteData,
            yambo_folder="The output of a finished `tdagwph.yambo.g0w0` on the Material's structure. It is then only "
            "imported, with the settings that it had.",
        )
        define_earlier_folders(spec)
        spec.inputs.validator = _validate_inputs
        spec.expose_inputs(ImportBerkeleyGwCalculation, namespace="conversion", include=("code", "metadata"))
        spec.inputs["conversion"].help = "The code and metadata of the import."
        spec.output("material", valid_type=MaterialData, help="The Material with GW.")
        spec.output(
            "quasiparticles", valid_type=orm.ArrayData, help="The quasiparticle energies, as they were computed."
        )

    @cached_property
    def _lineage(self) -> Lineage:
        return lineage_of(self.inputs.material)

    @cached_property
    def _material(self) -> Material:
        return load_material(self._lineage.material)

    @property
    def _grid(self) -> Grid:
        if "yambo_folder" in self.inputs:
            return folders.grid_of(self._yambo_nscf.inputs.kpoints)
        return settings.screening_grid(self.inputs, self._material.lattice, self._material.electron_grid)

    @property
    def _filled(self) -> int:
        return round(self._lineage.scf.outputs.output_parameters["number_of_electrons"]) // (2 - self.ctx.spinors)

    @property
    def _wanted(self) -> int:
        return settings.wanted_bands(self.inputs, self._material.lattice, self.ctx.spinors)

    @property
    def _scf_folder(self) -> orm.RemoteData:
        """That of the ground state which GW builds on."""
        if "yambo_folder" in self.inputs:
            return self._yambo_nscf.inputs.parent_folder
        if "p2y_folder" in self.inputs:
            return nscf_of(self.inputs.p2y_folder).inputs.parent_folder
        return self.folder("scf") if "scf" in self.ctx else self._lineage.scf.outputs.remote_folder

    @property
    def _yambo(self) -> Any:
        """The job."""
        return folders.job_of(self.inputs.get("yambo_folder") or self.ctx.g0w0.outputs.yambo_folder)

    @property
    def _yambo_nscf(self) -> Any:
        return nscf_of(self._yambo.inputs.parent_folder)

    def plan(self) -> ExitCode | None:
        try:
            material, cutoff = self._material, folders.system_of(self._lineage.scf)["ecutwfc"]
        except InputError as error:
            return self.fail("ERROR_UNSUITABLE_FOLDER", error)
        codes = [node for node in leaves(self.inputs) if isinstance(node, orm.AbstractCode)]
        if reason := folders.computer_problem(codes, [self._lineage.epw.outputs.remote_folder]):
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        if "yambo_folder" in self.inputs:
            return self._plan_import()
        if problem := gw_problem(self.inputs, material.lattice, material.electron_grid, cutoff):
            return self.fail(*problem)
        self.ctx.spinors = material.spinors and self.inputs.spinors.value
        try:
            choices.check_isotropic(material)
            settings.check_bands(self.inputs, material.lattice, self._filled, self.ctx.spinors)
        except InputError as error:
            return self.fail("ERROR_GW_SETTINGS", error)
        if "yambo" in self.inputs:
            self.ctx.groups = [["scf"]] * ("p2y_folder" not in self.inputs) + [["g0w0"], ["spinless"], ["material"]]
            reason = self._p2y_problem() if "p2y_folder" in self.inputs else None
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason) if reason else None
        runs = ["bands", "shifted", "subsampled"]
        self.ctx.groups = [["trial"], ["scf"], runs, ["spinless", *(f"pw2bgw_{run}" for run in runs)]]
        self.ctx.groups += [["epsilon", "epsilon_subsampled"], ["sigma"], ["material"]]
        return None

    def _p2y_problem(self) -> str | None:
        if problem := folders.folder_problem("p2y_folder", self.inputs.p2y_folder, "p2y"):
            return problem
        scf = folders.job_of(self._scf_folder)
        if not are_twins(scf, self._lineage.scf) or bool(folders.system_of(scf).get("noncolin")) != self.ctx.spinors:
            return "`p2y_folder` is of another ground state than the Material's, or differs in `spinors`"
        return None

    def _plan_import(self) -> ExitCode | None:
        folder = self.inputs.yambo_folder
        reason = folders.folder_problem("yambo_folder", folder, "yambo") or folders.computer_problem(
            [self.inputs.conversion.code], [folder]
        )
        if reason or "quasiparticles" not in self._yambo.outputs:
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason or "`yambo_folder` holds no quasiparticle energies")
        try:
            choices.shared_grid(self._material.electron_grid, self._grid)
        except InputError as error:
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", error)
        self.ctx.spinors = self._material.spinors and bool(folders.system_of(self._yambo_nscf).get("noncolin"))
        self.ctx.groups = [["spinless"], ["material"]]
        return None

    def job(self, label: str) -> PlannedJob | None:
        if label in ("scf", "spinless") and self.ctx.spinors == self._material.spinors:
            return None
        if label == "trial":
            values = grid_keys(self._grid) | self._mean_field_keys(self._filled)
            return self._pw2bgw(self._lineage.scf.outputs.remote_folder, values) if self.ctx.spinors else None
        if label.startswith("pw2bgw_"):
            return self._converted(label.removeprefix("pw2bgw_"))
        if label.startswith("epsilon"):
            return self._epsilon(subsampled=label != "epsilon")
        if label == "g0w0":
            return self._g0w0()
        if label in ("sigma", "material"):
            return self._sigma() if label == "sigma" else self._import()
        return PlannedJob(
            PwBaseWorkChain, self._spinless_scf() if label == "scf" else self._bands(label), "ERROR_PW_FAILED"
        )

    def verdict(self, label: str, failure: str) -> ExitCode | None:
        child, refusal = self.ctx[label], Pw2bgwCalculation.exit_codes.ERROR_SPINORS.status
        if label == "trial" and (refused := [job for job in child.called if job.exit_status == refusal]):
            self.logger.warning(f"GW runs without spin-orbit coupling. {refused[0].exit_message}")
            self.ctx.spinors = False
            return None
        return self.passed_on(child) if label == "g0w0" else super().verdict(label, failure)

    def gather(self) -> None:
        self.out("quasiparticles", (self._yambo if "yambo" in self.inputs else self.ctx.sigma).outputs.quasiparticles)
        self.out("material", self.ctx.material.outputs.material)
        if warning := self.ctx.material.outputs.material.base.attributes.get("origin").get("gw_warning"):
            self.logger.warning(warning)

    def _spinless_scf(self) -> dict[str, Any]:
        scf, inputs = self._lineage.scf.inputs, self.exposed_inputs(PwBaseWorkChain, "nscf", agglomerate=False)
        parameters = recursive_merge(scf.parameters.get_dict(), {"SYSTEM": _SPINLESS})
        parameters["SYSTEM"].pop("nbnd", None)
        parameters["CONTROL"].pop("max_seconds", None)
        inputs.pw.update(structure=scf.structure, pseudos=dict(scf.pseudos), parameters=orm.Dict(parameters))
        return {**inputs, "kpoints": scf.kpoints}

    def _small_q(self, run: str) -> Floats:
        if run == "shifted":
            return choices.SMALL_Q[None]
        return choices.subsampling(self._material, self._grid, self.inputs.small_q_points.value)[0]

    def _bands(self, run: str) -> dict[str, Any]:
        points, inputs = orm.KpointsData(), self.exposed_inputs(PwBaseWorkChain, "nscf", agglomerate=False)
        scf = self._scf_folder
        if run == "bands":
            # BerkeleyGW unfolds the grid without time reversal.
            points.set_kpoints_mesh(self._grid.size)
            system = {"nbnd": settings.computed_bands(self._wanted), "noinv": True}
            return bands_inputs(inputs, scf, points, system, "nscf")
        if run == "spinless":
            points.set_kpoints(choices.shared_grid(self._material.electron_grid, self._grid).points)
            return bands_inputs(inputs, scf, points, {"nbnd": self._last_corrected_band() + 2})
        points.set_kpoints((self._small_q(run)[:, None] + self._grid.points).reshape(-1, 3))
        return bands_inputs(inputs, scf, points, {"nbnd": self._filled})

    def _last_corrected_band(self) -> int:
        if "yambo" in self.inputs:
            return int(self._yambo.outputs.quasiparticles.get_array("bands")[-1])
        return self._sigma_bands().stop

    def _g0w0(self) -> PlannedJob:
        ports = *settings.SHARED_PORTS, *settings.YAMBO_PORTS, *EARLIER_PORTS, "nscf", "p2y", "yambo"
        inputs = {name: self.inputs[name] for name in ports if name in self.inputs}
        points = orm.KpointsData()
        points.set_kpoints_mesh(self._grid.size)
        inputs.update(scf_folder=self._scf_folder, kpoints=points, material=self._lineage.material)
        return PlannedJob(YamboG0w0WorkChain, inputs, "ERROR_YAMBO_FAILED")

    def _converted(self, run: str) -> PlannedJob:
        values: dict[str, Any] = grid_keys(self._grid)
        if run == "bands":
            values |= self._mean_field_keys(self._sigma_bands().stop)
        else:
            values["wfng_dk1"] = float(self._small_q(run)[0, 0] * self._grid.size[0])
        return self._pw2bgw(self.folder(run), values)

    def _mean_field_keys(self, bands: int) -> dict[str, Any]:
        """The density, and Vxc in the lowest `bands`. With spinors, pw2bgw.x 7.3.1 and later refuse to write VXC."""
        asked = keywords(dict(self.inputs.sigma.get("parameters", {})))
        if any(asked.get(keyword) for keyword in _NEED_POTENTIAL):
            return {"rhog_flag": True, "vxcg_flag": True}
        last = max(bands, asked.get("band_index_max", 0))
        return {"rhog_flag": True, "vxc_flag": True, "vxc_diag_nmin": 1, "vxc_diag_nmax": last}

    def _pw2bgw(self, folder: orm.RemoteData, values: dict[str, Any]) -> PlannedJob:
        inputs = self.exposed_inputs(Pw2bgwCalculation, "pw2bgw", agglomerate=False)
        inputs.update(parent_folder=folder, parameters=orm.Dict(values))
        return PlannedJob(Pw2bgwBaseWorkChain, {"job": inputs}, "ERROR_PW2BGW_FAILED")

    def _levels(self) -> tuple[Floats, Floats]:
        return settings.levels_of(self.ctx.bands, self._grid)

    def _summed(self) -> int:
        return choices.summed_bands(self._levels()[1], self._wanted, self._filled)

    def _sigma_bands(self) -> range:
        if given := settings.given_band_range(self.inputs, self.ctx.spinors):
            return given
        points, energies = self._levels()
        return choices.spanning_bands(self._material, slice(None), points, energies[:, : self._summed()], self._filled)

    def _epsilon(self, subsampled: bool) -> PlannedJob:
        run = "subsampled" if subsampled else "shifted"
        rows = [[*q, 1, 1] for q in self._small_q(run).tolist()]
        rows += [[*q, 1, 0] for q in self._levels()[0].tolist() if any(q) and not subsampled]
        inputs = self.exposed_inputs(EpsilonCalculation, "epsilon", agglomerate=False)
        inputs.update(wavefunction_folder=self.folder("pw2bgw_bands"), shifted_folder=self.folder(f"pw2bgw_{run}"))
        fixed = _epsilon_keywords(self.inputs.screening_cutoff_ry.value, rows, self._summed(), subsampled)
        return PlannedJob(EpsilonBaseWorkChain, {"job": with_keywords(inputs, {}, fixed)}, "ERROR_EPSILON_FAILED")

    def _sigma(self) -> PlannedJob:
        weights = choices.subsampling(self._material, self._grid, self.inputs.small_q_points.value)[1]
        inputs = self.exposed_inputs(SigmaCalculation, "sigma", agglomerate=False)
        inputs.update(
            wavefunction_folder=self.folder("pw2bgw_bands"),
            epsilon_folder=self.folder("epsilon"),
            subsampled_folder=self.folder("epsilon_subsampled"),
            subweights=orm.List(weights.tolist()),
        )
        points = self._material.space_group.representatives(self._levels()[0], self._material.electron_grid)
        bands = self._sigma_bands()
        defaults: dict[str, Any] = {"frequency_dependence": 1, "exact_static_ch": 1}
        defaults["dont_use_vxcdat"] = vxc_table(inputs.wavefunction_folder) is None
        defaults |= {"band_index_min": bands.start + 1, "band_index_max": bands.stop}
        job = with_keywords(inputs, defaults, _sigma_keywords(points.tolist(), self._summed()))
        return PlannedJob(SigmaBaseWorkChain, {"job": job}, "ERROR_SIGMA_FAILED")

    def _import(self) -> PlannedJob:
        inputs = self.exposed_inputs(ImportBerkeleyGwCalculation, "conversion", agglomerate=False)
        inputs.update(material=self._lineage.material, epw_folder=self._lineage.epw.outputs.remote_folder)
        if "spinless" in self.ctx:
            inputs["spinless_folder"] = self.folder("spinless")
        if "yambo" in self.inputs:
            inputs["yambo_folder"] = self._yambo.outputs.remote_folder
            return PlannedJob(ImportYamboCalculation, inputs, "ERROR_CONVERSION_FAILED")
        inputs.update(epsilon_folder=self.folder("epsilon"), sigma_folder=self.folder("sigma"))
        return PlannedJob(ImportBerkeleyGwCalculation, inputs, "ERROR_CONVERSION_FAILED")


def grid_keys(grid: Grid) -> dict[str, Any]:
    """pw2bgw.x cannot tell the grid from a list of points."""
    return {"wfng_kgrid": True} | {f"wfng_nk{axis}": count for axis, count in enumerate(grid.size, start=1)}
