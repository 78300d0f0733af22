"""From a protocol and the user's overrides to a builder."""

import difflib
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from aiida import orm
from aiida.engine import ProcessBuilder
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge as merged

from aiida_tdagwph.calculations.resources import ONE_RANK, fitted_resources, granted_ranks, memory_nodes
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer, coarsest_divisor, grid_by_distance
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import MOST_BYTES, lower_keys
from aiida_tdagwph.formats.nesting import DEEPEST, check_nesting
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.profile.pseudos import dojo_label, find_pseudos
from aiida_tdagwph.workflows.provenance.folders import grid_of, layer_of

FILE = Path(__file__).with_suffix(".yaml")
FIRST_FILE = FILE.with_name("protocols_1.yaml")
WALL_TIME = 43200  # seconds
_NAMELISTS = {"control", "system", "electrons", "ions", "cell", "inputph"}
_SETTINGS = "stress_cutoff_ry", "stress_kpoints_distance", "dielectric_kpoints_distance"
_LATER_SETTINGS = {"stress_check", "stress_empty_bands", "dfpt_kpoints_distance", "vertex_kpoints_distance"}
SCF_SETTINGS_ONLY = dict.fromkeys(_SETTINGS)  # overrides with which all jobs have the cut-off and the k grid of scf
_STRESS = {"pw": {"parameters": {"CONTROL": {"tprnfor": True, "tstress": True}, "ELECTRONS": {"conv_thr": 1e-9}}}}
_CHECK_SPACING = 1.5  # of the k grid that checks a relaxation, over the relaxation's. A stress hardly depends on it
JOBS: dict[Any, str] = {  # where each job's inputs are, and its code
    ("ground_state", "scf", "pw"): "pw",
    ("wannier", "nscf", "pw"): "pw",
    ("wannier", "functions", "epw"): "epw",
    ("phonons", "ph"): "ph",
    ("coupling", "vertex", "epw"): "epw",
    ("coupling", "conversion"): "tdagwph",
}


@dataclass(frozen=True)
class Choices:
    """The keyword arguments of `get_builder_from_protocol`."""

    spin_orbit: bool
    relax: bool
    pseudos: str | Path | None
    options: dict[str, Any]
    pools: int


def read_overrides(overrides: Mapping[str, Any] | Path | None) -> dict[str, Any]:
    """From a mapping or a YAML file. Namelists and their keys may be in any letter case."""
    if isinstance(overrides, Path):
        try:
            tables = yaml.load(read_text(overrides, MOST_BYTES), _Loader) or {}
        except RecursionError:
            raise InputError(f"{overrides}: is nested more than {DEEPEST} deep; check its brackets") from None
        except yaml.YAMLError as error:
            raise InputError(f"{overrides}: is not valid YAML: {error}") from error
        if not isinstance(tables, Mapping):
            raise InputError(f"{overrides}: must hold keys with their values")
        overrides = tables
    check_nesting(overrides, "overrides")
    return _usual_case(overrides or {})


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """YAML 1.1 takes 1e-12 for text."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d.]+[eE][-+]?\d+$"), list("-+.0123456789"))


def _usual_case(tables: Mapping[str, Any]) -> dict[str, Any]:
    def entry(key: str, value: Any) -> tuple[str, Any]:
        if not isinstance(value, Mapping) or isinstance(value, orm.Node):
            return key, value
        if str(key).lower() in _NAMELISTS:
            return key.upper(), {name.lower(): setting for name, setting in value.items()}
        return key, _usual_case(value)

    return dict(entry(key, value) for key, value in tables.items())


def protocol_inputs(name: str | None, file: Path = FILE) -> dict[str, Any]:
    """Those of a file of protocols, for this protocol or the default one."""
    tables = yaml.safe_load(file.read_text(encoding="utf-8"))
    protocol = tables["protocols"].get(name or tables["default_protocol"])
    if protocol is None:
        raise InputError(f'there is no protocol "{name}"; the choices are {", ".join(tables["protocols"])}')
    return merged(tables["default_inputs"], {key: value for key, value in protocol.items() if key != "description"})


def material_inputs(
    protocol: dict[str, Any],
    codes: Mapping[str, orm.AbstractCode | str],
    structure: orm.StructureData,
    overrides: Mapping[str, Any] | Path | None,
    choices: Choices,
    only: str | None = None,
) -> dict[str, Any]:
    """The inputs of a `MaterialWorkChain`, as plain values where those will do. `only` one stage may get its codes."""
    jobs = {path: name for path, name in JOBS.items() if only in (None, path[0])}
    protocol = with_jobs(protocol, jobs, codes, choices.options, choices.pools)
    overrides = read_overrides(overrides)
    if unknown := overrides.keys() & _LATER_SETTINGS - protocol.keys():
        raise InputError(f"overrides: this protocol has no `{min(unknown)}`")
    inputs, layer = merged(protocol, overrides), layer_of(structure)
    q_grid = grid_by_distance(layer, inputs.pop("qpoints_distance"))
    q_grid = grid_of(_mesh(inputs.setdefault("qpoints", q_grid.size), "qpoints"))
    inputs.setdefault("kpoints", grid_by_distance(layer, inputs.pop("kpoints_distance"), q_grid).size)

    stage, dojo = inputs["ground_state"], dojo_label(inputs.pop("pseudo_table"), choices.spin_orbit)
    family, stringency, cutoff = (inputs.pop(k) for k in ("pseudo_family", "cutoff_stringency", "fallback_cutoff_ry"))
    stress_cutoff, stress_distance, dielectric_distance = (_positive(inputs, key) for key in _SETTINGS)
    if "pseudos" not in stage:
        source = choices.pseudos or family or dojo
        stage["pseudos"], recommended = find_pseudos(source, layer.symbols, stringency)
        cutoff = recommended or cutoff
        if recommended and stress_cutoff:
            stress_cutoff = max(stress_cutoff, find_pseudos(source, layer.symbols, "high")[1] or 0)
    if dielectric_distance and "dielectric_kpoints" not in inputs["phonons"]:
        inputs["phonons"]["dielectric_kpoints"] = grid_by_distance(layer, dielectric_distance).size
    _add_coarser_grids(inputs, layer)
    # No starting magnetisation goes with the spinors, since any would turn time reversal off.
    system = {"ecutwfc": cutoff} | ({"noncolin": True, "lspinorb": True} if choices.spin_orbit else {})
    grid = {} if "kpoints_distance" in stage["scf"] else {"kpoints": inputs["kpoints"]}
    stage["scf"] = merged(grid | {"pw": {"parameters": {"SYSTEM": system}}}, stage["scf"])
    relax, precise = stage.pop("relax"), stage["scf"]
    check, empty = (_positive(inputs, key) for key in ("stress_check", "stress_empty_bands"))
    if stress_cutoff:
        precise = _for_stress(precise, layer, stress_cutoff, stress_distance)
        if empty and set(layer.symbols) <= set(stage["pseudos"]):
            precise = _with_empty_bands(precise, sum(stage["pseudos"][name].z_valence for name in layer.symbols), empty)
    if relaxing := choices.relax or "relax" in overrides.get("ground_state", {}):
        stage["relax"] = relax | {"base_relax": _overridden(precise, relax["base_relax"])}
        if stress_cutoff and check:
            relaxed_at = stage["relax"]["base_relax"]["pw"]["parameters"]["SYSTEM"]["ecutwfc"]
            precise = _for_stress(
                precise, layer, check * relaxed_at, stress_distance and _CHECK_SPACING * stress_distance
            )
    if "stress" in stage or (stress_cutoff and (check or not relaxing)):
        stage["stress"] = _overridden(merged(precise, _STRESS), stage.get("stress", {}))
    return inputs | {"structure": structure}


def _add_coarser_grids(inputs: dict[str, Any], layer: Layer) -> None:
    """Those of DFPT and of the vertex, unless they are given. Localised Wannier functions allow the vertex none."""
    k, q = (grid_of(_mesh(inputs[name], name)) for name in ("kpoints", "qpoints"))
    localised = lower_keys(dict(inputs["wannier"].get("projections", {})), "projections").get("iterations")
    for stage, port, allowed in ("phonons", "dfpt_kpoints", True), ("coupling", "vertex_kpoints", not localised):
        distance = _positive(inputs, f"{port}_distance")
        if distance and allowed and (grid := coarsest_divisor(layer.lattice, k, distance, q)) != k:
            inputs[stage].setdefault(port, grid.size)


def _positive(inputs: dict[str, Any], key: str) -> float | None:
    """Take out a setting that is no port."""
    value = inputs.pop(key, None)
    if value is not None and (type(value) not in (int, float) or not 0 < value < math.inf):
        raise InputError(f"overrides: `{key}` must be a positive number or null, and not {value!r}")
    return None if value is None else float(value)


def _with_empty_bands(scf: dict[str, Any], electrons: float, count: float) -> dict[str, Any]:
    spins = 2 if scf["pw"]["parameters"]["SYSTEM"].get("noncolin") else 1
    return merged({"pw": {"parameters": {"SYSTEM": {"nbnd": spins * round(electrons / 2 + count)}}}}, scf)


def _for_stress(scf: dict[str, Any], layer: Layer, cutoff: float, distance: float | None) -> dict[str, Any]:
    """The inputs of the scf job, with at least this cut-off."""
    inputs = _overridden(scf, {"kpoints": grid_by_distance(layer, distance).size}) if distance else scf
    namelists = dict(inputs["pw"]["parameters"])
    if namelists["SYSTEM"].get("ecutwfc", 0) < cutoff:
        kept = {key: value for key, value in namelists["SYSTEM"].items() if not re.fullmatch(r"ecutrho|nr\ds?", key)}
        namelists["SYSTEM"] = kept | {"ecutwfc": cutoff}
    return inputs | {"pw": inputs["pw"] | {"parameters": namelists}}


def _overridden(inputs: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Those of a `PwBaseWorkChain`, which takes only one of the two ways to give k points."""
    ways = {"kpoints", "kpoints_distance"}
    return merged({key: value for key, value in inputs.items() if key not in ways or not ways & set(changes)}, changes)


def with_jobs(
    inputs: dict[str, Any], jobs: Mapping[Any, str], codes: Mapping[str, Any], options: dict[str, Any], pools: int
) -> dict[str, Any]:
    for path, name in jobs.items():
        inputs = merged(inputs, nested(path, job_inputs(codes, name, options, pools)))
    return inputs


def nested(path: tuple[str, ...], inputs: dict[str, Any]) -> dict[str, Any]:
    """The inputs within these namespaces, the outermost first."""
    return {path[0]: nested(path[1:], inputs)} if path else inputs


def job_inputs(codes: Mapping[str, Any], name: str, options: dict[str, Any], pools: int = 1) -> dict[str, Any]:
    """The code and the options of one program's jobs."""
    if name not in codes:
        raise InputError(f'`codes` has no "{name}"')
    code: Any = codes[name] if isinstance(codes[name], orm.AbstractCode) else orm.load_code(codes[name])
    chosen = merged({"max_wallclock_seconds": WALL_TIME, "withmpi": code.with_mpi is not False}, options)
    resources = chosen.get("resources", {})
    if serial := name == "tdagwph" or code.with_mpi is False:
        if chosen.get("max_memory_kb"):  # one node's
            chosen["max_memory_kb"] = math.ceil(chosen["max_memory_kb"] / memory_nodes(code.computer, resources))
        resources = ONE_RANK | {key: value for key, value in resources.items() if key == "parallel_env"}
        chosen.pop("withmpi")
    if code.with_mpi is False:
        chosen["withmpi"] = False
    chosen["resources"] = fitted_resources(resources, code.computer)
    inputs: dict[str, Any] = {"code": code, "metadata": {"options": chosen}}
    if pools > 1 and name == "pw" and not serial:
        inputs["parallelization"] = {"npool": pools}
    if pools > 1 and name == "ph" and not serial:
        inputs["settings"] = {"CMDLINE": ["-npool", str(pools)]}
    return inputs


def pool_problem(job: Mapping[str, Any]) -> str | None:
    """Why pw.x or ph.x would stop at once with these inputs."""
    flags = [*dict(job.get("settings", {})).get("CMDLINE", ())]
    given = dict(job.get("parallelization", {})).get("npool") or dict(itertools.pairwise(flags)).get("-npool")
    if not str(given).isdecimal() or not (pools := int(str(given))) or job["code"].computer is None:
        return None
    options = job["metadata"]["options"]
    try:
        ranks = 1 if options.get("withmpi") is False else granted_ranks(job["code"].computer, options["resources"])[0]
    except InputError as error:
        return str(error)
    if ranks % pools:
        return f"the {pools} pools of {job['code'].full_label} must divide the number of its MPI processes, {ranks}"
    return None


def with_one_process(options: dict[str, Any], computer: orm.Computer) -> dict[str, Any]:
    """Unless the options ask for more. A computer's default is often a whole node."""
    return options | {"resources": fitted_resources(options.get("resources", {}), computer, per_node=1)}


def filled_builder(process: Any, inputs: Mapping[str, Any]) -> ProcessBuilder:
    """A key that is no port is an error, since an override that does nothing would go unnoticed."""
    builder: ProcessBuilder = process.get_builder()
    _fill(builder, process.spec().inputs, inputs, "")
    return builder


def leaves(inputs: Mapping[str, Any]) -> Iterator[Any]:
    """The values in all the nested namespaces."""
    for value in inputs.values():
        yield from leaves(value) if isinstance(value, Mapping) and not isinstance(value, orm.Node) else [value]


def _fill(builder: Any, ports: Any, inputs: Mapping[str, Any], prefix: str) -> None:
    for key, value in inputs.items():
        if key not in ports:
            close = "".join(f'; did you mean "{name}"?' for name in difflib.get_close_matches(str(key), list(ports), 1))
            raise InputError(f"overrides: there is no input `{prefix}{key}`{close}")
        port = ports[key]
        if isinstance(port, Mapping) and len(port) and isinstance(value, Mapping):
            _fill(builder[key], port, value, f"{prefix}{key}.")
            continue
        if not (isinstance(port, Mapping) or isinstance(value, orm.Node) or port.is_metadata or port.non_db):
            kinds = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
            if orm.KpointsData in kinds:
                value = _mesh(value, prefix + key)
            elif orm.AbstractCode in kinds:
                value = orm.load_code(value)
            else:
                value = orm.to_aiida_type(float(value) if orm.Float in kinds and type(value) is int else value)
        try:
            builder[key] = value
        except ValueError as error:
            raise InputError(f"`{prefix}{key}`: {error}") from error


def _mesh(size: Any, name: str) -> orm.KpointsData:
    if isinstance(size, orm.KpointsData):
        return size
    if not isinstance(size, list | tuple) or len(size) not in (2, 3) or any(type(n) is not int for n in size):
        raise InputError(f"`{name}` must be the points along each axis, such as [6, 6, 1], and not {size!r}")
    points = orm.KpointsData()
    points.set_kpoints_mesh(list(Grid((*size, 1)[:3]).size))
    return points
