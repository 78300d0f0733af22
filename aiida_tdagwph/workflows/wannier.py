"""The second stage: bands on the full grid, and Wannier functions that are checked before any phonon is paid for."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, calcfunction
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.crystal.electrons.basis_check import WannierBands, spread_flaws
from aiida_tdagwph.crystal.electrons.projections import choose_windows, gap_problem
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.crystal.lattice.layer import Layer, grid_problem
from aiida_tdagwph.crystal.material import snap_to_atoms
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.projection_table import ProjectionTable, resolve_projections
from aiida_tdagwph.formats.inputs.run_file import lower_keys
from aiida_tdagwph.parsers.arrays import NODE_VERSION
from aiida_tdagwph.workflows.builders.parts import AfterGroundState
from aiida_tdagwph.workflows.outline.stage import Stage, uncached
from aiida_tdagwph.workflows.provenance.folders import grid_of, job_of, layer_of, scf_problem, system_of, validate_mesh
from aiida_tdagwph.workflows.provenance.twins import with_points
from aiida_tdagwph.workflows.restarts import EpwBaseWorkChain

EPW_FILLED_IN = (
    "clean_workdir",
    *(f"epw.{port}" for port in ("kpoints", "qpoints", "parent_folder", "wannier_folder", "dvscf_folder")),
)
_FROM_PROJECTIONS = {"nbndsub", "proj", "bands_skipped", "dis_froz_max", "dis_win_max", "num_iter"}
PW_FILLED_IN = "clean_workdir", "kpoints", "kpoints_distance", "pw.structure", "pw.pseudos", "pw.parent_folder"


def bands_inputs(
    inputs: Any, scf_folder: orm.RemoteData, points: orm.KpointsData, system: dict[str, Any], kind: str = "bands"
) -> dict[str, Any]:
    """Those of a `PwBaseWorkChain`, completed from the scf job. Only the `kind` "nscf" reduces a mesh by symmetry."""
    scf, is_mesh = job_of(scf_folder), validate_mesh(points, None) is None
    fixed = {"CONTROL": {"calculation": kind}, "SYSTEM": system_of(scf) | system}
    settings = inputs.pw.settings.get_dict() if "settings" in inputs.pw else {}
    inputs.pw.update(
        structure=scf.inputs.structure,
        pseudos=dict(scf.inputs.pseudos),
        parent_folder=scf_folder,
        parameters=orm.Dict(recursive_merge(inputs.pw.parameters.get_dict(), fixed)),
        settings=orm.Dict(settings | ({"FORCE_KPOINTS_LIST": True} if is_mesh and kind == "bands" else {})),
    )
    return with_points(inputs, points, reduced=kind == "nscf")


def planned_projections(inputs: Any, layer: Layer, filled: int, spinors: bool) -> ProjectionTable:
    """Those that this stage's inputs ask for."""
    table = resolve_projections(dict(inputs.get("projections", {})), layer, filled, spinors)
    if taken := _FROM_PROJECTIONS & {key.lower() for key in inputs.functions.epw.parameters.get_dict()}:
        raise InputError(f"epw.x's {min(taken)} comes from the input `projections`")
    return table


def _wannier_bands(functions: orm.ArrayData, choice: orm.Dict, structure: orm.StructureData) -> WannierBands:
    lattice, atoms = np.array(structure.cell), np.array([site.position for site in structure.sites])
    return WannierBands(
        lattice,
        Grid(tuple(choice["grid"])),
        snap_to_atoms(functions.get_array("centres"), atoms, lattice),
        functions.get_array("hamiltonian"),
        choice["filled_bands"] - choice["skipped_bands"],
        choice["vacuum_states_per_angstrom"],
    )


@calcfunction
def find_valleys(functions: orm.ArrayData, choice: orm.Dict, structure: orm.StructureData) -> orm.KpointsData:
    """Where the Wannier bands have their valleys, on the coarse grid or off it."""
    points = orm.KpointsData()
    points.set_cell_from_structure(structure)
    points.set_kpoints(_wannier_bands(functions, choice, structure).valley_points())
    return points


@calcfunction
def compare_bands(
    functions: orm.ArrayData,
    choice: orm.Dict,
    structure: orm.StructureData,
    grid_bands: orm.BandsData,
    valley_bands: orm.BandsData,
) -> orm.Dict:
    """The largest difference between Wannier and DFT bands near the band edges, and where it is."""
    points = np.concatenate([grid_bands.get_kpoints(), valley_bands.get_kpoints()])
    exact = np.concatenate([grid_bands.get_bands(), valley_bands.get_bands()])[:, choice["skipped_bands"] :]
    errors = _wannier_bands(functions, choice, structure).errors(points, exact)
    k, band = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    worst = {"error_ev": float(errors[k, band]), "band": int(band) + choice["skipped_bands"] + 1}
    spread = float(functions.get_array("spreads").max())
    return orm.Dict(
        worst | {"kpoint": points[k].tolist(), "largest_spread_angstrom2": spread, "format_version": NODE_VERSION}
    )


class WannierWorkChain(AfterGroundState, Stage):
    """Makes the Wannier functions, with the structure, pseudopotentials and &SYSTEM of the job in `scf_folder`."""

    stage = "wannier"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("scf_folder", valid_type=orm.RemoteData, help="The folder of the scf job.")
        spec.input("kpoints", valid_type=orm.KpointsData, validator=validate_mesh, help="The coarse k grid.")
        optional_inputs(
            spec,
            orm.Dict,
            projections="The keys that define the Wannier functions. They are automatic for MX2 and hBN.",
        )
        spec.input(
            "tolerance_ev",
            valid_type=orm.Float,
            default=lambda: orm.Float(0.03),
            help="The largest difference between the Wannier and DFT bands that is allowed. They are compared within "
            "0.3 eV of the band edges: on the k grid, at each valley, and 0.08 /Å beside it.",
        )
        spec.expose_inputs(PwBaseWorkChain, namespace="nscf", exclude=PW_FILLED_IN)
        spec.inputs["nscf"].help = "The inputs of aiida-quantumespresso's `PwBaseWorkChain`, for the bands."
        spec.expose_inputs(EpwBaseWorkChain, namespace="functions", exclude=EPW_FILLED_IN)
        spec.inputs["functions"].help = "The inputs of `tdagwph.epw.base`, for the job that runs Wannier90."
        spec.output(
            "wannier_folder",
            valid_type=orm.RemoteData,
            help="The folder of the Wannier functions, if they pass the check.",
        )
        spec.output(
            "band_check",
            valid_type=orm.Dict,
            help="The largest `error_ev` of the Wannier bands, with its `band` and `kpoint`, and "
            "`largest_spread_angstrom2`.",
        )
        spec.outline(cls.run_nscf, cls.run_wannier90, cls.run_valleys, cls.inspect_valleys)

    def run_nscf(self) -> ExitCode | None:
        if problem := scf_problem(self.inputs.scf_folder):
            return self.fail("ERROR_UNSUITABLE_FOLDER", problem)
        scf, grid = job_of(self.inputs.scf_folder), grid_of(self.inputs.kpoints)
        layer, spinors = layer_of(scf.inputs.structure), bool(system_of(scf).get("noncolin"))
        if problem := grid_problem(layer, grid, grid):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", problem)
        filled = round(scf.outputs.output_parameters["number_of_electrons"] / (1 if spinors else 2))
        try:
            table = planned_projections(self.inputs, layer, filled, spinors)
        except InputError as error:
            return self.fail("ERROR_PROJECTIONS", error)
        self.ctx.table, self.ctx.filled = table.model_dump(mode="json"), filled
        self._run_bands("nscf", self.inputs.kpoints, table.bands.stop + table.extra_bands)
        return None

    def _run_bands(self, label: str, points: orm.KpointsData, bands: int) -> None:
        inputs = self.exposed_inputs(PwBaseWorkChain, "nscf", agglomerate=False)
        self.launch(PwBaseWorkChain, label, bands_inputs(inputs, self.inputs.scf_folder, points, {"nbnd": bands}))

    def run_wannier90(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.nscf, "ERROR_PW_FAILED"):
            return failure
        energies = self.ctx.nscf.outputs.output_band.get_bands()
        if problem := gap_problem(energies, self.ctx.filled):
            return self.fail("ERROR_METAL", problem)
        inputs = self.exposed_inputs(EpwBaseWorkChain, "functions", agglomerate=False)
        try:
            values = _epw_parameters(ProjectionTable(**self.ctx.table), energies, self.ctx.filled)
        except InputError as error:
            return self.fail("ERROR_PROJECTIONS", error)
        given = lower_keys(inputs.epw.parameters.get_dict(), "parameters")
        values = given | values | {"wdata": values["wdata"] + list(np.atleast_1d(given.get("wdata", [])).tolist())}
        folder = self.ctx.nscf.outputs.remote_folder
        inputs.epw.update(parameters=orm.Dict(values), kpoints=self.inputs.kpoints, parent_folder=folder)
        self.launch(EpwBaseWorkChain, "wannier90", inputs)
        return None

    def run_valleys(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.wannier90, "ERROR_EPW_FAILED"):
            return failure
        facts = {"grid": grid_of(self.inputs.kpoints).size, "filled_bands": self.ctx.filled}
        self.ctx.choice = orm.Dict(self.ctx.table | facts).store()
        points = uncached(find_valleys, *self._functions())
        self._run_bands("valleys", points, self.ctx.nscf.outputs.output_band.get_bands().shape[1])
        return None

    def _functions(self) -> tuple[orm.ArrayData, orm.Dict, orm.StructureData]:
        structure = job_of(self.inputs.scf_folder).inputs.structure
        return self.ctx.wannier90.outputs.wannier_functions, self.ctx.choice, structure

    def inspect_valleys(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.valleys, "ERROR_PW_FAILED"):
            return failure
        bands = [self.ctx[label].outputs.output_band for label in ("nscf", "valleys")]
        if problem := gap_problem(np.concatenate([run.get_bands() for run in bands]), self.ctx.filled):
            return self.fail("ERROR_METAL", problem)
        self.out("band_check", check := uncached(compare_bands, *self._functions(), *bands))
        if abs(check["error_ev"]) > self.inputs.tolerance_ev.value:
            return self.fail(
                "ERROR_WANNIER_BANDS",
                f"band {check['band']} is off by {1e3 * check['error_ev']:.0f} meV at k = "
                f"{format_point(check['kpoint'])}, and {1e3 * self.inputs.tolerance_ev.value:g} meV are allowed. "
                "Use a finer k grid, or other projections and windows",
            )
        functions, _, structure = self._functions()
        atoms, grid = np.array([site.position for site in structure.sites]), grid_of(self.inputs.kpoints)
        for flaw in spread_flaws(functions.get_array("spreads"), np.array(structure.cell), atoms, grid):
            if flaw.fatal:
                advice = "Use a finer k grid, or other projections and windows"
                return self.fail("ERROR_WANNIER_BANDS", f"{flaw.description}. {advice}")
        self.out("wannier_folder", self.ctx.wannier90.outputs.remote_folder)
        return None


def _epw_parameters(table: ProjectionTable, energies: Any, filled: int) -> dict[str, Any]:
    windows = choose_windows(energies, filled, table.bands, table.frozen_window_ev, table.outer_window_ev)
    left_out = range(windows.bands.start), range(windows.bands.stop, energies.shape[1])
    excluded = ", ".join(f"{span.start + 1}" + f":{span.stop}" * (len(span) > 1) for span in left_out if span)
    values = {
        "nbndsub": table.functions,
        "proj": list(table.orbitals),
        "bands_skipped": f"exclude_bands = {excluded}" if excluded else None,
        "dis_froz_max": windows.frozen,
        "dis_win_max": windows.outer,
        "num_iter": table.iterations,
        "wdata": [f"dis_num_iter = {table.iterations}"],
    }
    return {key: value for key, value in values.items() if value is not None}
