"""From a user's choices to a builder. The script and the app both go through this, so they cannot differ."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from aiida import orm

from aiida_tdagwph.calculations.resources import Hardware
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.methods.envelopes import LENGTH_PER_FWHM
from aiida_tdagwph.methods.solvers import DEFAULT, SOLVERS
from aiida_tdagwph.profile.computer import (
    COMPUTER,
    codes_for_folders,
    gw_codes,
    has_berkeleygw,
    has_yambo,
    local_code,
    local_codes,
    local_options,
)
from aiida_tdagwph.profile.pseudos import dojo_label, install_dojo
from aiida_tdagwph.settings.pump import NAMED_POLARIZATIONS
from aiida_tdagwph.settings.tables import word
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.footprint import material_rows
from aiida_tdagwph.workflows.foresight import later_problem, planned_gw_problem
from aiida_tdagwph.workflows.g0w0.footprint import GroundState, gw_footprint
from aiida_tdagwph.workflows.main import TdagwphWorkChain, dynamics_settings, gw_parts
from aiida_tdagwph.workflows.material import crystal_problem
from aiida_tdagwph.workflows.provenance.folders import formula_of
from aiida_tdagwph.workflows.provenance.lineage import lineage_of

Source = orm.StructureData | MaterialData
MATERIAL = "wse2-ab-initio"  # the default of the script and the app
STAND_IN = "wse2"  # in forecasts, for a Material that is not yet computed
GW_PROGRAMS = {name.lower(): name for name in gw_protocols.PROGRAMS}
MOVIE_FRAMES = 24
_TABLES = "phonons", "damping", "valleys", "probe"  # on, where a run file has them off


@dataclass(frozen=True)
class Option:
    """One key of a run file."""

    flag: str
    key: str
    kind: type
    title: str
    unset: str = ""  # what happens without it, where the key has no value by default
    choices: tuple[str, ...] = ()

    @property
    def default(self) -> str:
        """In words."""
        if self.unset:
            return self.unset
        table, name = self.key.split(".")
        value = getattr(
            getattr(parse_settings({"material": MATERIAL} | {section: {} for section in _TABLES}), table), name
        )
        value = value[0] if isinstance(value, tuple) else value
        return value if isinstance(value, str) else f"{value:g}"


OPTIONS = (
    Option("--grid", "grid.size", int, "k points along each axis", "24, or converged"),
    Option("--temperature", "phonons.temperature_k", float, "Temperature (K)"),
    Option("--trajectories", "phonons.trajectories", int, "Trajectories"),
    Option("--seed", "phonons.seed", int, "Seed of the phonons"),
    Option("--photon-energy", "pump.photon_energy_ev", float, "Photon energy (eV)", "the bright exciton"),
    Option("--wavelength", "pump.wavelength_nm", float, "Wavelength (nm)", "from the photon energy"),
    Option("--detuning", "pump.detuning_ev", float, "Detuning from the line (eV)", "from the photon energy"),
    Option("--duration", "pump.duration_fs", float, "Full pump length (fs)"),
    Option("--fwhm", "pump.fwhm_fs", float, "Pump FWHM (fs)", "from the full length"),
    Option("--field", "pump.field_v_per_angstrom", float, "Peak field (V/Å)"),
    Option("--fluence", "pump.fluence_uj_per_cm2", float, "Incident fluence (µJ/cm²)", "from the peak field"),
    Option("--density", "pump.density_per_cm2", float, "Peak density (1/cm²)", "from the peak field"),
    Option("--envelope", "pump.envelope", str, "Envelope", "cos2", tuple(LENGTH_PER_FWHM)),
    Option("--polarization", "pump.polarization", str, "Polarisation", choices=tuple(NAMED_POLARIZATIONS)),
    Option("--probe", "probe.fwhm_fs", float, "Probe FWHM (fs)"),
    Option("--stop", "time.stop_fs", float, "Last delay (fs)"),
    Option("--frames", "probe.frames", int, "Frames of the movie", "the paper's delays"),
    Option("--lifetime", "damping.lifetime_fs", float, "Lifetime (fs), or inf"),
    Option("--below", "sample.below", str, "Medium below, or its ε", "the Material's"),
    Option("--above", "sample.above", str, "Medium above, or its ε", "vacuum"),
    Option("--exciton", "sample.exciton_ev", float, "Bright line (eV)", "as computed"),
    Option("--dark-below", "sample.dark_below_ev", float, "Dark exciton below it (eV)", "as computed"),
    Option("--k-to-q-below", "sample.k_to_q_below_ev", float, "K to Q exciton below it (eV)", "as computed"),
    Option("--disorder", "sample.disorder_fwhm_ev", float, "Disorder's FWHM (eV)", "none"),
    Option("--gap", "bands.gap_ev", float, "Direct gap (eV)", "the Material's"),
    Option("--q-minus-k", "bands.q_minus_k_correction_ev", float, "Added to E(Q) − E(K) (eV)"),
    Option("--substrate", "kernel.substrate_dielectric_constant", float, "Substrate's ε", "the Material's"),
    Option("--conduction", "bands.conduction", int, "Conduction bands"),
    Option("--valence", "bands.valence", int, "Valence bands"),
    Option("--method", "solver.method", str, "Solver", choices=tuple(SOLVERS)),
    Option("--statistics", "phonons.statistics", str, "Phonon statistics", "the solver's", ("quantum", "classical")),
    Option("--time-step", "solver.time_step_fs", float, "Time step (fs)", "automatic"),
    Option("--window", "solver.window_ev", float, "Window of states (eV)", "automatic"),
    Option("--exciton-cutoff", "solver.cutoff_ev", float, "Exciton cut-off (eV)", "automatic"),
    Option("--memory-time", "solver.memory_fs", float, "Memory time (fs)", "automatic"),
    Option("--accuracy", "solver.accuracy", str, "Accuracy", choices=("default", "tight")),
    Option("--device", "solver.device", str, "Device", choices=("auto", "cpu", "cuda")),
)


@dataclass(frozen=True)
class Experiment:
    """The paper's, but for the `values`. These are by an option's key, and None keeps the default."""

    values: Mapping[str, Any] = field(default_factory=dict)
    phonons: bool = True
    probe: bool = True
    absorption: bool = False
    luminescence: bool = False

    def tables(self, explicit: bool = False) -> dict[str, Any]:
        """Those of a run file. An `explicit` kernel brings its grid along, and a basis of excitons chooses one."""
        tables: dict[str, Any] = {name: {} for name in _TABLES} | {"phonons": {"enabled": self.phonons}}
        solver = SOLVERS.get(word(self.values.get("solver.method") or DEFAULT))
        if not (explicit or (solver and solver.exciton_basis)):
            tables["grid"] = {"size": list(parse_settings({"material": MATERIAL}).grid.size)}
        for key, value in self.values.items():
            if value is not None:
                table, name = key.split(".")
                tables.setdefault(table, {})[name] = _as_in_a_file(key, value)
        if tables["damping"].get("lifetime_fs") == math.inf:
            del tables["damping"]
        if not self.probe:
            del tables["probe"]
        tables |= {"luminescence": {}} if self.luminescence else {}
        return tables | ({"absorption": {}, "excitons": {}} if self.absorption else {})


def _as_in_a_file(key: str, value: Any) -> Any:
    if key in ("sample.below", "sample.above") and isinstance(value, str):
        with suppress(ValueError):  # then it is the name of a medium
            return float(value)
    return [value, value, 1] if key == "grid.size" else value


@dataclass(frozen=True)
class Theory:
    """Those from `relax` to `gap_source` concern a structure, and the rest GW that has yet to run."""

    kernel: str | None = None
    protocol: str = "fast"
    relax: bool = False
    spin_orbit: bool = True
    pseudos: str | None = None
    cutoff_ry: float | None = None
    gap_ev: float | None = None
    gap_source: str | None = None
    gw_program: str | None = None  # one of GW_PROGRAMS
    gw_grid: int | None = None
    gw_cutoff_ry: float | None = None

    @property
    def gw_overrides(self) -> dict[str, Any]:
        chosen = {"kpoints": self.gw_grid and [self.gw_grid] * 2, "screening_cutoff_ry": self.gw_cutoff_ry}
        return {port: value for port, value in chosen.items() if value is not None}


def usual_kernel(source: Source) -> str | None:
    """A structure goes through GW once Yambo is on this machine. None is the best that the Material has."""
    return "projected" if isinstance(source, orm.StructureData) and has_yambo() else None


def usual_gw_program(kernel: str | None) -> str:
    """Whoever has built BerkeleyGW is taken to prefer it. The explicit kernel has no other."""
    return "berkeleygw" if kernel == "explicit" or has_berkeleygw() else "yambo"


def needs_espresso(source: Source, theory: Theory) -> bool:
    """Whether DFT or GW comes before the dynamics."""
    return isinstance(source, orm.StructureData) or bool(gw_parts(source, theory.kernel))


def material_part(
    source: Source, theory: Theory, codes: Mapping[str, Any] | None = None, options: Mapping[str, Any] | None = None
) -> Any:
    """A builder that lacks the inputs of the dynamics. Without `codes`, DFT and GW run on this machine."""
    parts = gw_parts(source, theory.kernel)
    if theory.gw_overrides and "gw" not in parts:
        raise InputError("no GW runs for this Material and kernel, so a grid or a cut-off for it would do nothing")
    if not needs_espresso(source, theory):
        builder: Any = TdagwphWorkChain.get_builder()
        builder.update({"material": source} | ({"kernel": orm.Str(theory.kernel)} if theory.kernel else {}))
        return builder
    codes = codes or (gw_codes(theory.gw_program or usual_gw_program(theory.kernel)) if parts else local_codes())
    if isinstance(source, MaterialData):
        codes = codes_for_folders(codes, lineage_of(source).scf.inputs.code)
    here = codes["pw"].computer.label == COMPUTER
    options = dict(options or {})
    options = (local_options(options.get("resources", {}).get("num_mpiprocs_per_machine")) if here else {}) | options
    one_by_one = {"max_concurrent": 1} if here else {}  # each job takes every core
    overrides: dict[str, Any] = dict.fromkeys(parts, one_by_one)
    overrides |= {"gw": one_by_one | theory.gw_overrides} if "gw" in parts else {}
    ranks = options.get("resources", {}).get("num_mpiprocs_per_machine", 1)
    choices: dict[str, Any] = {"options": options, "pools": math.gcd(ranks, 4), "kernel": theory.kernel}
    if isinstance(source, orm.StructureData):
        if theory.pseudos is None:
            install_dojo(dojo_label(protocols.protocol_inputs(theory.protocol)["pseudo_table"], theory.spin_orbit))
        system = {} if theory.cutoff_ry is None else {"ecutwfc": theory.cutoff_ry}
        gap = {name: value for name in ("gap_ev", "gap_source") if (value := getattr(theory, name)) is not None}
        overrides["crystal"] = {
            "ground_state": {"scf": {"pw": {"parameters": {"SYSTEM": system}}}},
            "phonons": one_by_one,
            "coupling": {"properties": gap},
        }
        choices |= {"relax": theory.relax, "spin_orbit": theory.spin_orbit, "pseudos": theory.pseudos}
    return TdagwphWorkChain.get_builder_from_protocol(codes, source, theory.protocol, overrides, **choices)


def add_dynamics(
    builder: Any,
    experiment: Experiment,
    code: orm.AbstractCode | None = None,
    options: Mapping[str, Any] | None = None,
    hardware: Hardware | None = None,
) -> None:
    """Complete the builder, and label it. Without a `code` the engine runs on this machine."""
    builder.dynamics.code = code = code or local_code()
    assert code.computer is not None
    if hardware is not None:
        options = hardware.options(options or {}, code.computer, threaded=True)
        device = hardware.device(experiment.values.get("solver.device"))
        experiment = replace(experiment, values={**experiment.values, "solver.device": device})
    if options or code.computer.label != COMPUTER:
        limit = {} if code.computer.label == COMPUTER else {"max_wallclock_seconds": protocols.WALL_TIME}
        builder.dynamics.metadata.options = protocols.with_one_process(limit | dict(options or {}), code.computer)
    tables = experiment.tables(explicit=builder.get("kernel") == "explicit")
    builder.dynamics.parameters = orm.Dict(tables)
    if "material" in builder:
        name = builder.material.label or builder.material.base.attributes.get("name")
    else:
        structure = builder.crystal.get("structure")
        name = "Resumed" if structure is None else formula_of(structure)
    builder.metadata.label = f"{name} {Grid(tuple(tables['grid']['size']))}" if "grid" in tables else name


def cost_rows(builder: Any) -> list[tuple[str, str]]:
    """What DFT and GW will compute and cost, as titles and texts. What a later stage would refuse is an error."""
    inputs = builder_inputs(builder)
    fresh = "structure" in inputs.get("crystal", {})
    problem = crystal_problem(inputs.crystal) if fresh else None
    if not problem and "parameters" in inputs.get("dynamics", {}):
        problem = later_problem(inputs, dynamics_settings(inputs))
    if problem:
        raise InputError(str(problem[1]))
    rows = material_rows(builder.crystal) if fresh else []
    if "gw" in inputs and (fresh or "material" in inputs):
        ground = GroundState.planned(builder.crystal) if fresh else GroundState.behind(builder.material)
        if problem := planned_gw_problem(inputs["gw"], ground):
            raise InputError(str(problem[1]))
        rows += gw_footprint(inputs["gw"], ground).rows
    return rows + [("Kernel", "BerkeleyGW's, for each Q. It is not estimated; expect an hour or more")] * (
        "bse" in inputs
    )


def builder_inputs(builder: Any) -> Any:
    """As its process will see them, with the defaults."""
    return builder.process_class.spec().inputs.pre_process(builder._inputs(prune=True))


def check_builder(builder: Any) -> None:
    """Refuse what AiiDA would refuse at the launch, with the reason alone."""
    if error := builder.process_class.spec().inputs.validate(builder_inputs(builder)):
        raise InputError(error.message.removeprefix("parameters: "))
