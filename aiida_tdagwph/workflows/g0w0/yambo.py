"""G0W0 with Yambo. It needs only a ground state, so it can run while the Material is still being made."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge as merged
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.calculations.yambo import P2yCalculation, YamboCalculation
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import coarsest_divisor
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.gw import choices
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.builders.parts import Codes, Overrides, scf_job
from aiida_tdagwph.workflows.g0w0 import settings
from aiida_tdagwph.workflows.outline.sequence import JobSequence, PlannedJob
from aiida_tdagwph.workflows.outline.stage import optional
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.provenance.lineage import load_material
from aiida_tdagwph.workflows.restarts import P2yBaseWorkChain, YamboBaseWorkChain
from aiida_tdagwph.workflows.wannier import bands_inputs

EARLIER_PORTS = "p2y_folder", "screening_folder"
_PLASMON_POLE_G0W0 = dict.fromkeys(("HF_and_locXC", "gw0", "ppa", "dyson", "em1d"), True) | {"Chimod": "HARTREE"}
# v and W are averaged over each cell of the q grid, which is what makes a layer's gap converge on a coarse one.
_SLAB = {"rim_cut": True, "RIM_W": True, "CUTGeo": "slab z"}
_DEFAULTS = {"RandQpts": 1_000_000, "RandGvec": [100, "RL"], "LongDrXp": [1.0, 0.0, 0.0]}
_DEFAULTS |= {"GTermKind": "BG", "DysSolver": "n"}


def define_programs(spec: Any, required: bool) -> None:
    """The namespaces `p2y` and `yambo`."""
    for name, job in ("p2y", P2yCalculation), ("yambo", YamboCalculation):
        options = {} if required else optional()
        spec.expose_inputs(
            job, namespace=name, exclude=("parent_folder", "screening_folder"), namespace_options=options
        )
    spec.inputs["p2y"].help = "The code and metadata of Yambo's p2y."
    spec.inputs["yambo"].help = "The code, metadata and variables of yambo."


def define_earlier_folders(spec: Any) -> None:
    """The `EARLIER_PORTS`."""
    optional_inputs(
        spec,
        orm.RemoteData,
        p2y_folder="The folder of an earlier p2y job on this ground state and grid, with enough bands.",
        screening_folder="The folder of an earlier yambo job on that `p2y_folder`, whose screening then serves again.",
    )


def yambo_variables(
    inputs: Mapping[str, Any], lattice: Floats, cutoff: float, bands: tuple[int, int], states: list[list[int]]
) -> dict[str, Any]:
    """The user's over the defaults. `cutoff` is that of DFT.

    The `bands` are those of the screening and of the self-energy, and each of the `states` is two k and two bands.
    """
    screening = inputs["screening_cutoff_ry"].value
    averaged = choices.plane_waves_along_z(lattice, screening)
    defaults = _DEFAULTS | {"RandGvecW": [averaged, "RL"], "EXXRLvcs": [float(cutoff), "Ry"]}
    defaults |= {"BndsRnXp": [1, bands[0]], "GbndRnge": [1, bands[1]], "QPkrange": states}
    fixed = _PLASMON_POLE_G0W0 | _SLAB | {"NGsBlkXp": [screening, "Ry"]}
    spelled = {name.lower(): name for name in defaults | fixed}
    given = inputs["yambo"]["parameters"].get_dict() if "parameters" in inputs["yambo"] else {}
    asked = {spelled.get(name.lower(), name): value for name, value in given.items()}
    if taken := asked.keys() & fixed.keys():
        raise InputError(f"the variable {min(taken)} is set by the work chain, from its other inputs")
    return defaults | asked | fixed


class YamboG0w0WorkChain(ProtocolMixin, JobSequence):
    """Runs pw.x for the empty bands, p2y and yambo, on a ground state with or without spinors."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("scf_folder", valid_type=orm.RemoteData, help="The folder of the ground state.")
        spec.input("kpoints", valid_type=orm.KpointsData, validator=folders.validate_mesh, help="The k and q grid.")
        optional_inputs(
            spec,
            MaterialData,
            material="The Material whose states are to be corrected. Without it, `corrected_bands` or "
            "`corrected_window_ev` must be given.",
        )
        optional_inputs(
            spec,
            orm.KpointsData,
            corrected_kpoints="A list of the points to correct, as for a convergence study; by default all that a "
            "Material needs.",
        )
        define_earlier_folders(spec)
        settings.define_settings(spec)
        define_programs(spec, required=True)
        spec.expose_outputs(YamboCalculation, include=("quasiparticles", "output_parameters"))
        spec.output("yambo_folder", valid_type=orm.RemoteData, help="The folder that `tdagwph.gw` takes.")
        spec.output("p2y_folder", valid_type=orm.RemoteData, help="The folder of the wavefunctions.")

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return gw_protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Codes,
        scf_folder: orm.RemoteData,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """A builder with a protocol's inputs, for the codes `pw`, `p2y` and `yambo`. Its grid divides that of scf."""
        scf, chosen = scf_job(scf_folder), dict(options or {})
        tables = protocols.protocol_inputs(protocol, gw_protocols.FILE)
        inputs = merged(tables["gw"], tables["gw_by_yambo"])
        lattice, grid = np.array(scf.inputs.structure.cell), folders.grid_of(scf.inputs.kpoints)
        inputs["kpoints"] = coarsest_divisor(lattice, grid, inputs["kpoints_distance"]).size
        inputs = {name: value for name, value in inputs.items() if name in cls.spec().inputs}
        jobs = {("nscf", "pw"): "pw", ("p2y",): "p2y", ("yambo",): "yambo"}
        inputs = {"gw": protocols.with_jobs(inputs, jobs, codes, chosen, pools)}
        inputs = gw_protocols.with_overrides(inputs, {"gw": protocols.read_overrides(overrides)})
        return protocols.filled_builder(cls, inputs["gw"] | {"scf_folder": scf_folder})

    @property
    def _scf(self) -> Any:
        return folders.job_of(self.inputs.scf_folder)

    @property
    def _lattice(self) -> Floats:
        return np.array(self._scf.inputs.structure.cell)

    @property
    def _grid(self) -> Grid:
        return folders.grid_of(self.inputs.kpoints)

    @property
    def _spinors(self) -> bool:
        return bool(folders.system_of(self._scf).get("noncolin"))

    @property
    def _filled(self) -> int:
        return round(self._scf.outputs.output_parameters["number_of_electrons"]) // (2 - self._spinors)

    @property
    def _wanted(self) -> int:
        return settings.wanted_bands(self.inputs, self._lattice, self._spinors)

    @property
    def _converted(self) -> orm.RemoteData:
        return self.inputs.p2y_folder if "p2y_folder" in self.inputs else self.folder("p2y")

    def plan(self) -> ExitCode | None:
        inputs = self.inputs
        codes = inputs.nscf.pw.code, inputs.p2y.code, inputs.yambo.code
        reason = folders.scf_problem(inputs.scf_folder) or folders.computer_problem(codes, [inputs.scf_folder])
        if reason := reason or self._earlier_problem():
            return self.fail("ERROR_UNSUITABLE_FOLDER", reason)
        try:
            if not {"material", "corrected_bands", "corrected_window_ev"} & set(inputs):
                raise InputError("give `corrected_bands`, `corrected_window_ev`, or the `material` to be corrected")
            cutoff = folders.system_of(self._scf)["ecutwfc"]
            settings.check_cutoffs(inputs, self._lattice, cutoff)
            settings.check_bands(inputs, self._lattice, self._filled, self._spinors)
            yambo_variables(inputs, self._lattice, cutoff, (0, 0), [])
            self._corrected_points()
        except InputError as error:
            return self.fail("ERROR_GW_SETTINGS", error)
        self.ctx.groups = [["bands"], ["p2y"]] * ("p2y_folder" not in inputs) + [["yambo"]]
        return None

    def _earlier_problem(self) -> str | None:
        folder, screening = self.inputs.get("p2y_folder"), self.inputs.get("screening_folder")
        if screening is not None and (screening.is_cleaned or folder is None or _parent_of(screening) != folder.uuid):
            return "`screening_folder` must be that of a yambo job on `p2y_folder`, and not cleaned"
        if folder is None:
            return None
        if problem := folders.folder_problem("p2y_folder", folder, "p2y", self.inputs.scf_folder):
            return problem
        nscf = nscf_of(folder)
        if folders.validate_mesh(nscf.inputs.kpoints, None) or folders.grid_of(nscf.inputs.kpoints) != self._grid:
            return f"`p2y_folder` is not on the {self._grid} grid"
        count = nscf.outputs.output_band.get_bands().shape[1]
        return None if count > self._wanted else f"`p2y_folder` has {count} bands, and needs more than {self._wanted}"

    def _corrected_points(self) -> Floats:
        if "corrected_kpoints" not in self.inputs:
            if "material" not in self.inputs:
                return self._grid.points
            return choices.shared_grid(load_material(self.inputs.material).electron_grid, self._grid).points
        given = self.inputs.corrected_kpoints
        if "mesh" in given.base.attributes.all or (found := self._grid.find(given.get_kpoints(), 1e-3)) is None:
            raise InputError(f"`corrected_kpoints` must be a list of points of the {self._grid} grid")
        return self._grid.points[found]

    def job(self, label: str) -> PlannedJob:
        if label == "bands":
            inputs = self.exposed_inputs(PwBaseWorkChain, "nscf", agglomerate=False)
            system = {"nbnd": settings.computed_bands(self._wanted), "force_symmorphic": True}
            completed = bands_inputs(inputs, self.inputs.scf_folder, self.inputs.kpoints, system, "nscf")
            return PlannedJob(PwBaseWorkChain, completed, "ERROR_PW_FAILED")
        if label == "p2y":
            inputs = self.exposed_inputs(P2yCalculation, "p2y", agglomerate=False)
            inputs["parent_folder"] = self.folder("bands")
            return PlannedJob(P2yBaseWorkChain, {"job": inputs}, "ERROR_P2Y_FAILED")
        inputs = self.exposed_inputs(YamboCalculation, "yambo", agglomerate=False)
        inputs.update(parent_folder=self._converted, parameters=orm.Dict(self._variables()))
        if "screening_folder" in self.inputs:
            inputs["screening_folder"] = self.inputs.screening_folder
        return PlannedJob(YamboBaseWorkChain, {"job": inputs}, "ERROR_YAMBO_FAILED")

    def _variables(self) -> dict[str, Any]:
        """Yambo numbers the k as pw.x lists them."""
        points, energies = settings.levels_of(nscf_of(self._converted), self._grid)
        summed = choices.summed_bands(energies, self._wanted, self._filled)
        spans = self._corrected_bands(points, energies[:, :summed])
        atoms = self._scf.inputs.structure.get_ase()
        group = SpaceGroup.of(self._lattice, atoms.positions, atoms.numbers)
        numbers = np.unique(group.sources(points, self._corrected_points(), "the run of pw.x")[0]).tolist()
        states = []
        for (_, span), members in itertools.groupby(numbers, lambda k: (k - numbers.index(k), spans[k])):
            run = list(members)  # of neighbours in the list that have the same bands
            states.append([run[0] + 1, run[-1] + 1, span.start + 1, min(span.stop, summed)])
        fewer = choices.summed_bands(
            energies, settings.self_energy_bands(self.inputs, summed, self._filled), self._filled
        )
        cutoff = folders.system_of(self._scf)["ecutwfc"]
        return yambo_variables(self.inputs, self._lattice, cutoff, (summed, fewer), states)

    def _corrected_bands(self, points: Floats, energies: Floats) -> list[range]:
        """For each k of pw.x."""
        widest = settings.given_band_range(self.inputs, self._spinors)
        if widest is None and "material" in self.inputs:
            material = load_material(self.inputs.material)
            widest = choices.spanning_bands(material, slice(None), points, energies, self._filled)
        widest = widest or range(energies.shape[1])
        if (window := settings.corrected_window(self.inputs)) is None:
            return [widest] * len(points)
        spans = choices.bands_near_gap(energies, self._filled, window)
        return [range(max(span.start, widest.start), min(span.stop, widest.stop)) for span in spans]

    def gather(self) -> None:
        self.out_many({name: self.ctx.yambo.outputs[name] for name in ("quasiparticles", "output_parameters")})
        self.out_many({"yambo_folder": self.folder("yambo"), "p2y_folder": self._converted})


def _parent_of(folder: orm.RemoteData) -> str | None:
    job = folder.creator
    return job.inputs.parent_folder.uuid if job is not None and "parent_folder" in job.inputs else None


def nscf_of(p2y_folder: orm.RemoteData) -> Any:
    """The pw.x job that p2y converted."""
    return folders.job_of(folders.job_of(p2y_folder).inputs.parent_folder)
