"""The campaign file: a run file with lists to sweep over. `docs/campaigns.md` explains its keys."""

import difflib
import hashlib
import itertools
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.run_file import lower_keys, parse_settings, read_toml
from aiida_tdagwph.formats.text import is_unicode
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.pump import on_top
from aiida_tdagwph.settings.schema import Method, Settings, SolverTable, Statistics
from aiida_tdagwph.settings.solver_keys import foreign_keys, without_keys
from aiida_tdagwph.settings.tables import Count, Number, Positive, Table, word

# For each kind of job, the label that its code has by default.
JOB_KINDS = {"pw": "pw", "ph": "ph", "epw": "epw"} | dict.fromkeys(("conversion", "dynamics", "merge"), "tdagwph")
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


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _one_line(value: Any) -> Any:
    if isinstance(value, str) and not (value.isprintable() and value.strip()):
        raise ValueError("it must be one line of text")
    return value


Line = Annotated[str, BeforeValidator(_one_line)]
Name = Annotated[Line, Field(max_length=80)]
Numbers = Annotated[tuple[Number, ...], Field(min_length=1), BeforeValidator(_listed)]


class MaterialEntry(Table):
    """One of `materials`. Bare text is kept as `text`, and its kind is found out later."""

    text: Line | None = None
    stored: Line | None = None
    formula: Line | None = None
    file: Line | None = None
    group: Line | None = None
    node: Line | None = None
    name: Name | None = None
    gap_ev: Annotated[Number, Field(ge=0.01, le=100)] | None = None
    gap_source: Line | None = None
    a_angstrom: Annotated[Number, Field(ge=1, le=10)] | None = None
    thickness_angstrom: Annotated[Number, Field(ge=0, le=10)] | None = None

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
    pseudos: Line | None = None
    cutoff_ry: Positive | None = None
    spin_orbit: bool = True
    relax: bool = False
    overrides: dict[str, Any] = Field(default_factory=dict)


class JobTable(Table):
    """All further keys are AiiDA's options of a job."""

    model_config = ConfigDict(extra="allow")
    code: Line | None = None
    computer: Line | None = None
    pools: Count | None = None
    queue_name: Line | None = None
    account: Line | None = None
    qos: Line | None = None


class CampaignTable(Table):
    version: Literal[1] = 1
    name: Name | None = None
    materials: Annotated[tuple[MaterialEntry, ...], Field(min_length=1), BeforeValidator(_listed)]
    temperatures_k: Numbers | None = None
    substrates: Numbers | None = None
    methods: Annotated[tuple[Method, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    statistics: Annotated[tuple[Statistics, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    pumps: Annotated[tuple[dict[str, Any], ...], Field(min_length=1), BeforeValidator(_listed)] = ({},)
    max_concurrent: Count = 2
    trajectories_per_job: Count = 8
    clean_workdir: bool = False
    dft: DftTable | None = None
    jobs: dict[str, JobTable] = Field(default_factory=dict)

    @field_validator("jobs", mode="before")
    @classmethod
    def _kinds(cls, jobs: Any) -> Any:
        if isinstance(jobs, dict) and (unknown := jobs.keys() - {"all", *JOB_KINDS}):
            raise ValueError(f'"{min(unknown)}" is none of its tables, which are all, {", ".join(JOB_KINDS)}')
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

    def tables(self, pump: str, **swept: float | str | None) -> dict[str, Any]:
        """Those of one run, with a value from each list that is named. Its solver gets only the keys that it takes."""
        tables = _with_values(self.run | {"pump": self.pumps[pump]}, swept)
        return without_keys(tables, foreign_keys(_solver(tables).method))


def _with_values(tables: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    for key, value in swept.items():
        table, name = _SWEPT[key]
        if value is not None and isinstance(given := tables.get(table, {}), dict):
            tables = tables | {table: given | {name: value}}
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
    swept = [tables.get(key) for key in ("materials", "pumps", *_SWEPT)]
    if (rows := math.prod(len(values) for values in swept if isinstance(values, list))) > MOST_JOBS:
        raise TooLargeError(f"{path}: it has {rows:,} rows, and a campaign takes {MOST_JOBS:,} jobs; split it")
    try:
        keys = CampaignTable.model_validate(tables)
    except ValidationError as error:
        problems = [problem for problem in error.errors() if problem["type"] != "too_short"] or error.errors()
        raise InputError(f"{path}: " + "; ".join(dict.fromkeys(map(_explain, problems)))) from None
    name = keys.name or path.stem
    if not re.fullmatch(r"\w[\w .+-]*", name):
        raise InputError(f'{path}: a campaign cannot be called "{name}"; give it a `name` of letters and digits')
    run = _with_defaults(run, keys, path)
    campaign = CampaignFile(path, name, keys, run, _named_pumps(keys, run.get("pump", {}), path))
    _check_runs(campaign)
    return campaign


def _check_runs(campaign: CampaignFile) -> None:
    """Each value of each list makes a run that is valid, and not absurd in its units."""
    keys, path, solvers = campaign.keys, campaign.path, campaign.solvers
    for key in ("statistics", "methods"):
        if set(getattr(keys, key) or ()) - {solver[key] for solver in solvers}:
            raise InputError(
                f'{path}: statistics = "quantum" needs a solver that has quantum phonons, and the other solvers need '
                '"classical"; change methods or statistics'
            )
    first = next(iter(campaign.pumps))
    for solver in solvers:
        _check_run(campaign.tables(first, **solver), f'{path}, pump "{first}"' if keys.pumps[0] else str(path))
    for pump in campaign.pumps:
        _check_run(campaign.tables(pump, **solvers[0]), f'{path}, pump "{pump}"')
    for key in ("temperatures_k", "substrates"):
        for value in getattr(keys, key) or ():
            _check_run(campaign.tables(first, **solvers[0], **{key: value}), f"{path}, {key}")
    for gap in {entry.gap_ev for entry in keys.materials} - {None}:
        _check_run({"bands": {"gap_ev": gap}}, f"{path}, materials")


def _check_run(tables: dict[str, Any], source: str) -> None:
    settings = parse_settings(tables | {"material": "any"}, source)
    try:
        check_units(settings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _with_defaults(run: dict[str, Any], keys: CampaignTable, path: Path) -> dict[str, Any]:
    shared = run.get("pump", {})  # which may be whole only with the keys of one of the pumps
    trial = run | ({"pump": next(iter(_named_pumps(keys, shared, path).values()))} if isinstance(shared, dict) else {})
    foreign = {method: foreign_keys(method) if method else set() for method in keys.methods or [None]}
    for method, dropped in foreign.items():  # a key that none of the solvers takes is left in, and so refused
        tables = without_keys(
            _with_values(trial, {"methods": method}), dropped - dropped.intersection(*foreign.values())
        )
        phonons = parse_settings(tables | {"material": "any"}, str(path)).phonons
    if phonons.amplitudes is not None:
        raise InputError(f"{path}: [phonons] amplitudes belong to one crystal and temperature, and cannot be swept")
    for key in ("temperatures_k", "statistics"):
        if getattr(keys, key) and not phonons.enabled:
            raise InputError(f"{path}: without phonons, {key} would do nothing; remove it")
    for key, (table, name) in _SWEPT.items():
        if getattr(keys, key) and name in run.get(table, {}):
            raise InputError(f"{path}: {key} takes the place of [{table}] {name}; remove one")
    return run | {name: defaults | run.get(name, {}) for name, defaults in RUN_DEFAULTS.items()}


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
        choices = sorted(known.get(table, CampaignTable.model_fields.keys() | _RUN_TABLES))
        close = [name for name in choices if name.startswith(key)] or difflib.get_close_matches(key, choices, 1)
        advice = f'did you mean "{close[0]}"?' if close else f"the choices are {', '.join(choices)}"
        if table and key in CampaignTable.model_fields:
            advice = "it belongs above the first table"
        return f'there is no key "{place}"{where}; {advice}'
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{place}{where}: " + ("it must not be empty" if problem["type"] == "too_short" else message)
