"""The campaign file: a run file with lists to sweep over. The manual prints each field's docstring."""

import difflib
import hashlib
import itertools
import json
import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.run_file import lower_keys, parse_settings, read_toml
from aiida_tdagwph.formats.inputs.sweep_table import (
    Axes,
    Point,
    displaced,
    point_text,
    points_of,
    read_axes,
    refuse_idle_axes,
    swept_keys,
    with_point,
)
from aiida_tdagwph.formats.text import is_unicode
from aiida_tdagwph.media import MEDIA
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.pump import on_top
from aiida_tdagwph.settings.sample import Medium
from aiida_tdagwph.settings.schema import Method, Settings, SolverTable, Statistics
from aiida_tdagwph.settings.solver_keys import foreign_keys, without_keys
from aiida_tdagwph.settings.tables import Count, Number, Positive, Table, word

# For each kind of job, the label that its code has by default.
JOB_KINDS = {"pw": "pw", "ph": "ph", "epw": "epw"} | dict.fromkeys(("conversion", "dynamics", "merge"), "tdagwph")
JOB_KINDS |= {name: name for name in ("p2y", "yambo", "pw2bgw", "epsilon", "sigma")}
MOST_JOBS = 20_000
SOURCE_KEYS = "stored", "formula", "file", "group", "node"
# The table needs the valleys' photoemission and error bars, and no more.
RUN_DEFAULTS: dict[str, dict[str, Any]] = {
    "phonons": {"trajectories": 8},
    "valleys": {},
    "probe": {"kpoints": "none", "clamped_reference": False},
}
_RUN_TABLES = Settings.model_fields.keys() - {"version", "material", "system"}
_SWEPT = {
    "temperatures_k": ("phonons", "temperature_k"),
    "substrates": ("kernel", "substrate_dielectric_constant"),
    "methods": ("solver", "method"),
    "statistics": ("phonons", "statistics"),
}
# The axes of a [sweep] that are the campaign's own lists by another name.
_AS_LISTS = {"material": "materials"} | {".".join(_SWEPT[key]): key for key in _SWEPT if key != "substrates"}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _one_line(value: Any) -> Any:
    if isinstance(value, str) and not (value.isprintable() and value.strip()):
        raise ValueError("it must be one line of text")
    return value


def _substrate(value: Any) -> Any:
    """A number is checked with its run."""
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool):
            return float(value)
    try:
        return TypeAdapter(Medium).validate_python(value)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


Substrate = Annotated[str | float, BeforeValidator(_substrate)]
Line = Annotated[str, BeforeValidator(_one_line)]
Name = Annotated[Line, Field(max_length=80)]
Numbers = Annotated[tuple[Number, ...], Field(min_length=1), BeforeValidator(_listed)]


class MaterialEntry(Table):
    """One of `materials`. Bare text is kept as `text`, and its kind is found out later."""

    text: Line | None = None
    stored: Line | None = None
    """A bundled name or a Material file."""
    formula: Line | None = None
    """hBN, or a 2H dichalcogenide of Mo or W, which may be a Janus layer such as MoSSe. It is relaxed first, unless you
    give `a_angstrom` and `thickness_angstrom`."""
    file: Line | None = None
    """A structure file. If it holds several structures, the last is used."""
    group: Line | None = None
    """An AiiDA group, which stands for all the structures and Materials in it."""
    node: Line | None = None
    """The PK or UUID of a `StructureData`, a `CifData`, a Material, or a run that made a Material."""
    name: Name | None = None
    """The material's name in the table."""
    gap_ev: Annotated[Number, Field(ge=0.01, le=100)] | None = None
    """The direct quasiparticle gap. Without it, a computed Material has the gap of DFT, or that of GW."""
    gap_source: Line | None = None
    """Where `gap_ev` comes from."""
    gw: bool = True
    """With false, this material gets no GW from the table `[gw]`."""
    a_angstrom: Annotated[Number, Field(ge=1, le=10)] | None = None
    """The lattice constant of a `formula`."""
    thickness_angstrom: Annotated[Number, Field(ge=0, le=10)] | None = None
    """The height between the outermost nuclei of a `formula`."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        value = {"text": value} if isinstance(value, str) else {"node": value} if type(value) is int else value
        return value | {"node": str(value["node"])} if isinstance(value, dict) and "node" in value else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.model_fields_set & {"text", *SOURCE_KEYS}) != 1:
            raise ValueError(f"give exactly one of the keys {', '.join(SOURCE_KEYS)}")
        sizes = self.model_fields_set & {"a_angstrom", "thickness_angstrom"}
        if sizes and (len(sizes) == 1 or self.formula is None):
            raise ValueError("a_angstrom and thickness_angstrom go together, beside a formula")
        if self.group is not None and (self.name or self.gap_ev):
            raise ValueError("the members of a group cannot share a name or a gap; list each by its node")
        if self.gap_source is not None and self.gap_ev is None:
            raise ValueError("gap_source describes gap_ev, which is missing")
        return self


class DftTable(Table):
    protocol: Annotated[Literal["fast", "balanced", "stringent"], BeforeValidator(word)] = "balanced"
    """The protocol that sets the grids, cut-offs and thresholds."""
    pseudos: Line | None = None
    """A family of aiida-pseudo, or a folder of UPF files, in which those of other elements are ignored. The default is
    PseudoDojo, which `tdagwph setup --pseudo-dojo` installs. `--light-pseudos` installs `ONCVPSP/PBE/FR/light`."""
    cutoff_ry: Positive | None = None
    """The cut-off of the wavefunctions, by default that of the family or else of the protocol."""
    spin_orbit: bool = True
    """Whether to include spin-orbit coupling."""
    relax: bool = False
    """Whether to relax every structure first."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """Inputs of `tdagwph.material`, such as `overrides.kpoints = [12, 12]`."""


class GwTable(Table):
    program: Annotated[Literal["yambo", "berkeleygw"], BeforeValidator(word)] = "yambo"
    """The GW code."""
    protocol: Annotated[Literal["fast", "balanced", "stringent"], BeforeValidator(word)] | None = None
    """The protocol that sets the cut-off and the bands, by default that of `[dft]`."""
    grid: Annotated[tuple[Count, ...], Field(min_length=2, max_length=3)] | None = None
    """The k and q grid, such as `[6, 6]`, by default the protocol's. It divides the Material's, or is a multiple."""
    screening_cutoff_ry: Annotated[Number, Field(ge=1, le=200)] | None = None
    """The cut-off of the dielectric matrix, by default the protocol's."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """Inputs of `tdagwph.gw`, such as `overrides.spinors = false`."""


class JobTable(Table):
    """All further keys are AiiDA's options of a job."""

    model_config = ConfigDict(extra="allow")
    code: Line | None = None
    """An AiiDA code, such as `tdagwph@cluster`."""
    computer: Line | None = None
    """In place of `code`, a computer that has a code with the program's label, such as `pw`, `yambo` or `tdagwph`."""
    gpus: Count | None = None
    """The GPUs on each node, for `dynamics` alone. Each gets an MPI process, and the run fails if it finds none."""
    cores: Count | None = None
    """The cores on each node. They are threads for `tdagwph`, and MPI processes for the other programs."""
    memory_gb: Positive | None = None
    """The memory on each node."""
    pools: Count | None = None
    """The number of pools of pw.x or ph.x."""
    queue_name: Line | None = None
    """The scheduler's queue or partition."""
    account: Line | None = None
    """The account that the scheduler charges."""
    qos: Line | None = None
    """The scheduler's quality of service."""


class CampaignTable(Table):
    version: Literal[1] = 1
    """The version of the campaign-file format."""
    name: Name | None = None
    """The campaign is the AiiDA group `tdagwph/NAME`. The default is the file's name, and files with the same name
    share their runs."""
    materials: Annotated[tuple[MaterialEntry, ...], Field(min_length=1), BeforeValidator(_listed)]
    """The list of materials, which is required. Each entry is bare text, or a table with exactly one of `stored`,
    `formula`, `file`, `group` and `node`."""
    temperatures_k: Numbers | None = None
    """A list of temperatures. The default is the one in `[phonons]`."""
    substrates: Annotated[tuple[Substrate, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    """A list of what the layer lies on, by default the Material's: `vacuum`, `silica`, `hBN`, `sapphire` or dielectric
    constants. They screen the exciton, and lower the gap unless the run is given a `gap_ev`."""
    methods: Annotated[tuple[Method, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    """A list of solvers, by default the one in `[solver]`. Each gets only the keys that it takes, so `kadanoff-baym`
    runs as one job whatever `trajectories` says."""
    statistics: Annotated[tuple[Statistics, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    """A list of `quantum` and `classical`, by default as in `[phonons]`. A solver gets rows only for the statistics
    that it has."""
    pumps: Annotated[tuple[dict[str, Any], ...], Field(min_length=1), BeforeValidator(_listed)] = ({},)
    """A list of pumps. Each may have a `name`, and keys that replace the same keys or their alternatives in `[pump]`,
    as in `[{ fluence_uj_per_cm2 = 0.1 }, { name = "short", fwhm_fs = 10 }]`."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """The table [`[sweep]`](../sweeps.md), with a list of values for any key of a run file. Each is a further axis."""
    max_concurrent: Count = 2
    """The number of tasks that run at a time. A Material runs its jobs one after another, unless `overrides` raise its
    `phonons.max_concurrent`."""
    trajectories_per_job: Count = 8
    """A larger ensemble is split into several jobs, which `tdagwph.merge` then joins. One with a
    `density_per_cm2` is not, since all its trajectories together set the field."""
    clean_workdir: bool = False
    """Whether to empty the folders of the dynamics jobs, and without `[gw]` those of a Material once it is made."""
    dft: DftTable | None = None
    """The settings for the Materials that have to be computed."""
    gw: GwTable | None = None
    """With this table, even an empty one, each Material that lacks GW gets G0W0 and the projected kernel."""
    jobs: dict[str, JobTable] = Field(default_factory=dict)
    """`[jobs.KIND]` says where one kind of job runs, and overrides `[jobs.all]`. The kinds are `pw`, `ph`, `epw`,
    `conversion` (the jobs around epw.x and after GW), `dynamics` and `merge`, and for GW `p2y` and `yambo`, or
    `pw2bgw`, `epsilon` and `sigma`. Besides the keys below, each table takes any of AiiDA's options of a job, such as
    `resources`."""

    @field_validator("jobs", mode="before")
    @classmethod
    def _kinds(cls, jobs: Any) -> Any:
        if isinstance(jobs, dict) and (unknown := jobs.keys() - {"all", *JOB_KINDS}):
            raise ValueError(f'"{min(unknown)}" is none of its tables, which are all, {", ".join(JOB_KINDS)}')
        return jobs

    @field_validator("jobs")
    @classmethod
    def _gpus(cls, jobs: dict[str, JobTable]) -> dict[str, JobTable]:
        if any(table.gpus for kind, table in jobs.items() if kind != "dynamics"):
            raise ValueError("gpus belongs in [jobs.dynamics], since no other kind of job uses one")
        return jobs


@dataclass(frozen=True)
class CampaignFile:
    path: Path
    name: str
    keys: CampaignTable
    run: dict[str, dict[str, Any]]  # the tables that all runs share
    pumps: dict[str, dict[str, Any]]  # by name, each on top of [pump]

    @property
    def digest(self) -> str:
        """Of all that decides which rows there are."""
        chosen = self.keys.model_dump(exclude_defaults=True, exclude={"max_concurrent", "clean_workdir", "jobs"})
        return fingerprint([chosen, self.run])

    @property
    def solvers(self) -> list[dict[str, Any]]:
        """Each pair from `methods` and `statistics` that exists, as arguments of `tables`."""
        methods, statistics = (dict.fromkeys(swept or [None]) for swept in (self.keys.methods, self.keys.statistics))
        return [
            {"methods": method, "statistics": kind}
            for method, kind in itertools.product(methods, statistics)
            if kind != "quantum" or _solver(self.run, method).capabilities.quantum_phonons
        ]

    @property
    def points(self) -> list[Point]:
        """Those of its [sweep]. Without one there is one point, which is empty."""
        return points_of(self.keys.sweep)

    def tables(self, pump: str, point: Point | None = None, **swept: float | str | None) -> dict[str, Any]:
        """Those of one run, with a value from each list that is named. Its solver gets only the keys that it takes."""
        tables = _with_values(with_point(self.run | {"pump": self.pumps[pump]}, point or {}), swept)
        return without_keys(tables, foreign_keys(_solver(tables).method))


def _with_values(tables: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    for key, value in swept.items():
        table, name = _SWEPT[key]
        if value is not None and isinstance(given := tables.get(table, {}), dict):
            tables = tables | {table: given | {name: MEDIA.get(value, value)}}
    return tables


def _solver(tables: dict[str, Any], method: str | None = None) -> SolverTable:
    return SolverTable(method=method or tables.get("solver", {}).get("method", SolverTable().method))


def fingerprint(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:20]


def read_campaign_file(path: Path) -> CampaignFile:
    """Read and check it, as far as that needs no profile."""
    given = read_toml(path)
    if not is_unicode(path) and not json.dumps(given, ensure_ascii=False, default=str).isascii():
        raise InputError(f"{path}: has letters that its code page leaves in doubt; save it as UTF-8")
    tables = lower_keys(given, str(path), keep=("environment_variables",))
    run = {name: tables.pop(name) for name in list(tables) if name in _RUN_TABLES}
    if "sweep" in tables:
        tables, run = _with_axes(tables, run, read_axes(tables["sweep"], str(path), MOST_JOBS), path)
    swept = [*(tables.get(key) for key in ("materials", "pumps", *_SWEPT)), *tables.get("sweep", {}).values()]
    if (rows := math.prod(len(values) for values in swept if isinstance(values, list))) > MOST_JOBS:
        raise TooLargeError(f"{path}: it has {rows:,} rows, and a campaign takes {MOST_JOBS:,} jobs; split it")
    try:
        keys = CampaignTable.model_validate(tables)
    except ValidationError as error:
        problems = [problem for problem in error.errors() if problem["type"] != "too_short"] or error.errors()
        raise InputError(f"{path}: " + "; ".join(dict.fromkeys(map(_explain, problems)))) from None
    if keys.gw is None and any(entry.gw and "gw" in entry.model_fields_set for entry in keys.materials):
        raise InputError(f"{path}: materials: gw = true needs a table [gw], which may be empty")
    name = keys.name or path.stem
    if not re.fullmatch(r"\w[\w .+-]*", unicodedata.normalize("NFC", name)):  # macOS writes an accent apart
        raise InputError(f'{path}: a campaign cannot be called "{name}"; give it a `name` of letters and digits')
    run = _with_defaults(run, keys, path)
    campaign = CampaignFile(path, name, keys, run, _named_pumps(keys, run.get("pump", {}), path))
    _check_runs(campaign)
    return campaign


def _with_axes(
    tables: dict[str, Any], run: dict[str, Any], axes: Axes, path: Path
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The campaign's keys and the run's tables. An axis for which a campaign has a list becomes that list."""
    swept = swept_keys(axes)
    if fixed := sorted(swept & {"system", "phonons.amplitudes"}):
        raise InputError(f"{path}: [sweep] {fixed[0]} belongs to one crystal, so only `tdagwph sweep` takes it")
    taken = {"materials": {"material"}} | {key: {".".join(place)} for key, place in _SWEPT.items()}
    pumps = [pump for pump in _listed(tables.get("pumps", [])) if isinstance(pump, dict)]
    for key, names in (taken | {"pumps": {f"pump.{name}" for pump in pumps for name in pump}}).items():
        if key in tables and (both := sorted(swept & displaced(names))):
            raise InputError(f"{path}: [sweep] {both[0]} and {key} set the same thing; remove one")
    moved = axes.keys() & _AS_LISTS
    tables = without_keys(tables, moved) | {_AS_LISTS[axis]: axes[axis] for axis in moved}
    return tables | {"sweep": {axis: axes[axis] for axis in axes if axis not in moved}}, without_keys(run, moved)


def _check_runs(campaign: CampaignFile) -> None:
    """Each value of each list makes a run that is valid, and not absurd in its units."""
    keys, path, solvers = campaign.keys, campaign.path, campaign.solvers
    for key in ("statistics", "methods"):
        if set(getattr(keys, key) or ()) - {solver[key] for solver in solvers}:
            raise InputError(
                f'{path}: statistics = "quantum" needs a solver that has quantum phonons, and the other solvers need '
                '"classical"; change methods or statistics'
            )
    first, points, runs = next(iter(campaign.pumps)), campaign.points, []
    for point, solver in itertools.product(points, solvers):
        runs.append(campaign.tables(first, point, **solver))
        _check_run(runs[-1], _place(path, point) + f', pump "{first}"' * bool(keys.pumps[0]))
    for pump in campaign.pumps:
        runs.append(campaign.tables(pump, points[0], **solvers[0]))
        _check_run(runs[-1], f'{path}, pump "{pump}"')
    refuse_idle_axes(keys.sweep, runs, str(path))
    for key in ("temperatures_k", "substrates"):
        for value in getattr(keys, key) or ():
            _check_run(campaign.tables(first, points[0], **solvers[0], **{key: value}), f"{path}, {key}")
    for gap in {entry.gap_ev for entry in keys.materials} - {None}:
        _check_run({"bands": {"gap_ev": gap}}, f"{path}, materials")


def _place(path: Path, point: Point) -> str:
    return f"{path}, with {point_text(point)}" if point else str(path)


def _check_run(tables: dict[str, Any], source: str) -> None:
    settings = parse_settings(tables | {"material": "any"}, source)
    try:
        check_units(settings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _with_defaults(run: dict[str, Any], keys: CampaignTable, path: Path) -> dict[str, Any]:
    shared = run.get("pump", {})  # which may be whole only with the keys of one of the pumps
    trial = run | ({"pump": next(iter(_named_pumps(keys, shared, path).values()))} if isinstance(shared, dict) else {})
    trial = with_point(trial, point := {axis: values[0] for axis, values in keys.sweep.items()})
    foreign = {method: foreign_keys(method) if method else set() for method in keys.methods or [None]}
    taken_by_none = set.intersection(*foreign.values())  # such a key is left in, and so refused
    for method, dropped in foreign.items():
        tables = without_keys(_with_values(trial, {"methods": method}), dropped - taken_by_none)
        settings = parse_settings(tables | {"material": "any"}, _place(path, point))
    swept, phonons = swept_keys(keys.sweep), settings.phonons
    if phonons.amplitudes is not None:
        raise InputError(f"{path}: [phonons] amplitudes belong to one crystal and temperature, and cannot be swept")
    for key in ("temperatures_k", "statistics"):
        if getattr(keys, key) and not phonons.enabled and "phonons.enabled" not in swept:
            raise InputError(f"{path}: without phonons, {key} would do nothing; remove it")
    for key, (table, name) in _SWEPT.items():
        if getattr(keys, key) and name in run.get(table, {}):
            raise InputError(f"{path}: {key} takes the place of [{table}] {name}; remove one")
    if keys.substrates and settings.sample is not None and settings.sample.below is not None:
        raise InputError(f"{path}: substrates takes the place of [sample] below; remove one")
    filled = run | {name: defaults | run.get(name, {}) for name, defaults in RUN_DEFAULTS.items()}
    if settings.valleys is not None and not settings.valleys.enabled and settings.probe is None:
        del filled["probe"]  # it would have nothing to compute
    return filled


def _named_pumps(keys: CampaignTable, shared: dict[str, Any], path: Path) -> dict[str, dict[str, Any]]:
    pumps: dict[str, dict[str, Any]] = {}
    for given in keys.pumps:
        pump = {key: value for key, value in given.items() if key != "name"}
        spelled = (
            f"{key}={word(value) if key in ('polarization', 'envelope') else value}" for key, value in pump.items()
        )
        name = str(given.get("name") or ", ".join(spelled) or "default")
        if name in pumps or not name.isprintable():
            raise InputError(f"{path}: each of the pumps needs a name of its own, on one line, and {name!r} is none")
        pumps[name] = on_top(pump, shared)
    return pumps


def _explain(problem: ErrorDetails) -> str:
    place = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
    numbers = [part + 1 for part in problem["loc"] if isinstance(part, int)]
    where = f" (entry {numbers[0]})" if numbers else ""
    if problem["type"] == "missing":
        return f'the key "{place}" is missing'
    if problem["type"] == "extra_forbidden":
        table, _, key = place.rpartition(".")
        known = {"materials": MaterialEntry.model_fields.keys() - {"text"}, "dft": DftTable.model_fields.keys()}
        known["gw"] = GwTable.model_fields.keys()
        choices = sorted(known.get(table, CampaignTable.model_fields.keys() | _RUN_TABLES))
        close = [name for name in choices if name.startswith(key)] or difflib.get_close_matches(key, choices, 1)
        advice = f'did you mean "{close[0]}"?' if close else f"the choices are {', '.join(choices)}"
        if table and key in CampaignTable.model_fields:
            advice = "it belongs above the first table"
        return f'there is no key "{place}"{where}; {advice}'
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{place}{where}: " + ("it must not be empty" if problem["type"] == "too_short" else message)
