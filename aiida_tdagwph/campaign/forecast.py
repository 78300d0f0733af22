"""What a campaign has left to do, and the disk and memory which that needs."""

import math
import warnings
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from tabulate import tabulate

from aiida_tdagwph.analysis.report import format_duration, format_size
from aiida_tdagwph.calculations.resources import memory_sharers
from aiida_tdagwph.campaign.crystals import material_builder
from aiida_tdagwph.campaign.jobs import Place, gw_kinds
from aiida_tdagwph.campaign.ledger import Ledger, find_group
from aiida_tdagwph.campaign.plan import TITLES, Task
from aiida_tdagwph.campaign.quasiparticles import ground_state, gw_builder
from aiida_tdagwph.campaign.rehearsal import without_places
from aiida_tdagwph.campaign.sources import format_sources
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.engine.cost.counts import peak_bytes
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import fingerprint
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.stored.material_file import locate_material
from aiida_tdagwph.memory import memory_limit
from aiida_tdagwph.preparation.companions import coarser_grid
from aiida_tdagwph.preparation.estimate import foresee
from aiida_tdagwph.preparation.plan import PYTHON, Allocation
from aiida_tdagwph.preparation.problem import result_memory
from aiida_tdagwph.preparation.timing import measure_time
from aiida_tdagwph.profile.computer import COMPUTER
from aiida_tdagwph.settings.solver_keys import without_keys
from aiida_tdagwph.workflows.footprint import material_footprint, material_seconds
from aiida_tdagwph.workflows.g0w0.footprint import gw_footprint
from aiida_tdagwph.workflows.request import STAND_IN

_COSTLESS = "phonons.first_trajectory", "phonons.seed", "kernel.substrate_dielectric_constant"


@dataclass(frozen=True)
class Cost:
    """Of one task. Sizes are in bytes."""

    jobs: int
    memory: float  # of its largest job, on one rank
    scratch: float  # on the computer
    stored: float  # in AiiDA's repository
    seconds: float = math.nan
    excitons: float = 0.0  # on the computer, if the job keeps them


def format_refusals(sweep: Sweep) -> list[str]:
    """A line for each reason why tasks will not be submitted."""
    ledger = Ledger(find_group(sweep.campaign.name), sweep.plan)
    refused = [task for task in ledger.tasks("failed") if task.refusal]
    # A task that is refused for the sake of those that need it speaks for them.
    firsts = [task for task in refused if not any(sweep.plan.tasks[key].refusal == task.refusal for key in task.needs)]
    return _grouped("Will fail", [(task.title, task.refusal or "") for task in firsts])


def _grouped(verdict: str, problems: list[tuple[str, str]]) -> list[str]:
    """Runs of one material that share a reason get one line, with the title of the first."""
    titles: dict[tuple[str, str], list[str]] = {}
    for title, reason in problems:
        titles.setdefault((title.partition(",")[0], reason), []).append(title)
    return [
        f"{verdict}: {found[0]}{f' and {len(found) - 1} more' * (len(found) > 1)}: {reason}"
        for (_, reason), found in titles.items()
    ]


def format_forecast(sweep: Sweep, retry: bool) -> str:
    """The text of a dry run."""
    ledger = Ledger(find_group(sweep.campaign.name), sweep.plan)
    due: list[Task] = []
    hopeless: set[str] = set()  # refused, or in need of a task that is
    for key, task in sweep.plan.tasks.items():
        if ledger.states[key] != "done" and (task.refusal or hopeless.intersection(task.needs)):
            hopeless.add(key)
        elif ledger.states[key] in ("waiting", *("failed", "blocked") * retry):
            due.append(task)
    costs = _Costs(sweep, ledger)
    problems: dict[str, list[tuple[str, str]]] = {"Will fail": [], "May fail": []}
    lines, total = [], 0
    for kind, title in TITLES.items():
        known = []
        for task in (task for task in due if task.kind == kind):
            try:
                known.append(costs.of(task))
            except InputError as error:
                if kind != "merge":  # its parts have said it
                    guessed = kind == "dynamics" and not isinstance(sweep.parts[task.key].source.crystal, MaterialData)
                    problems["May fail" if guessed else "Will fail"].append((task.title, str(error)))
        if count := sum(task.kind == kind for task in sweep.plan.tasks.values()):
            sizes = [
                max((c.memory for c in known), default=0),
                sum(c.scratch for c in known),
                sum(c.stored for c in known),
            ]
            total += (jobs := sum(cost.jobs for cost in known))
            place = sweep.places[gw_kinds(sweep.campaign)[-2] if kind == "gw" else "ph" if kind == "material" else kind]
            lines.append([title, count, len(known), jobs, *map(format_size, sizes), place])
    header = "", "tasks", "to submit", "jobs", "memory of a job", "scratch", "repository", "where"
    states = Counter(state for key, state in ledger.states.items() if ledger.attempts.get(key))
    keys = sweep.campaign.keys
    dft, gw, seconds = (
        sum(cost.seconds for task in due if task.kind == kind and (cost := costs.known.get(task.key)))
        for kind in ("material", "gw", "dynamics")
    )
    text = [
        format_sources(sweep.sources),
        "",
        tabulate(lines, header),
        "",
        f"{len(sweep.plan.rows)} rows; {total} jobs, at most {keys.max_concurrent} at a time. Restarts add jobs.",
        f"Tasks from before: {states['done']} done, {states['running']} running, {states['failed']} failed.",
        *[f"DFT would take roughly {format_duration(dft)} of one core in all."] * bool(dft),
        *[f"GW would take roughly {format_duration(gw)} of one core in all."] * bool(gw),
        *[f"The dynamics would take about {format_duration(seconds)} in all, on this machine."] * bool(seconds),
        *["The bundled WSe2 stands in for each Material that is not yet computed."] * costs.guessed,
        *format_refusals(sweep),
        *(line for verdict, found in problems.items() for line in _grouped(verdict, found)),
        "Nothing was submitted.",
    ]
    return "\n".join(text)


def _allocation(place: Place) -> Allocation:
    """Of a job of dynamics. The memory of a GPU, or of another machine that is not asked for any, is not known here."""
    (ranks, on_each), kilobytes = place.ranks, place.options.get("max_memory_kb")
    here = place.code.computer is not None and place.code.computer.label == COMPUTER
    memory = memory_limit() / on_each if here else math.inf
    if kilobytes and place.code.computer is not None:
        memory = 1024 * kilobytes / memory_sharers(place.code.computer, place.options["resources"])
    return Allocation(ranks, math.inf if place.hardware.gpus else memory)


class _Costs:
    def __init__(self, sweep: Sweep, ledger: Ledger) -> None:
        self.sweep, self.guessed, self._sharing = sweep, False, sweep.sharing(ledger)
        self.known: dict[str, Cost] = {}
        self._runs: dict[Any, Cost | InputError] = {}

    def of(self, task: Task) -> Cost:
        if task.key not in self.known:
            self.known[task.key] = getattr(self, f"_{task.kind}")(task)
        return self.known[task.key]

    def _material(self, task: Task) -> Cost:
        builder = material_builder(self.sweep.campaign, self.sweep.structures[task.key], self.sweep.places)
        return Cost(*material_footprint(builder), material_seconds(builder))

    def _gw(self, task: Task) -> Cost:
        campaign, places = self.sweep.campaign, self.sweep.places
        inputs = gw_builder(campaign, places)._inputs(prune=True)["gw"]
        gw = gw_footprint(inputs, ground_state(campaign, self.sweep.corrected[task.key], places))
        return Cost(gw.jobs, gw.memory, gw.scratch, locate_material(STAND_IN).stat().st_size, gw.seconds)

    def _dynamics(self, task: Task) -> Cost:
        """One rehearsal, at the highest temperature, serves all temperatures and substrates."""
        part = self.sweep.parts[task.key]
        crystal = part.source.crystal if isinstance(part.source.crystal, MaterialData) else None
        self.guessed |= crystal is None
        hottest = max(self.sweep.campaign.keys.temperatures_k or [0])
        tables = part.tables | {"phonons": part.tables["phonons"] | ({"temperature_k": hottest} if hottest else {})}
        key = fingerprint([crystal and crystal.uuid, without_keys(tables, _COSTLESS)])
        if key not in self._runs:
            try:
                self._runs[key] = self._survey(tables, crystal)
            except InputError as error:
                self._runs[key] = error
        if isinstance(cost := self._runs[key], InputError):
            raise cost
        return replace(cost, scratch=cost.scratch + cost.excitons * self._sharing.keeps(task))

    def _survey(self, tables: dict[str, Any], crystal: MaterialData | None) -> Cost:
        folder, tables = self.sweep.campaign.path.parent, tables if crystal else without_places(tables)
        source = crystal.as_path() if crystal else nullcontext(locate_material(STAND_IN))
        with source as path, warnings.catch_warnings(action="ignore"):
            settings, size = parse_settings(tables | {"material": str(path)}), path.stat().st_size
            forecast, posing = foresee(settings, folder, Backend())
        forecast.teams(_allocation(self.sweep.places["dynamics"]))
        needs, result = forecast.needs(1), result_memory(forecast.problem, forecast.trajectories, len(forecast.grid))
        result /= 2  # as stored
        time = measure_time(forecast, Allocation(forecast.run.team or 1, math.inf), Backend(), posing)
        seconds = 0.0 if isinstance(time, str) else (time.setup + time.rest) * (forecast.run.team or 1)
        excitons = peak_bytes(buffer for buffer in forecast.run.workload().buffers if buffer.name == "couplings")
        if forecast.run.numerics.shells:
            excitons *= 1 + (len(coarser_grid(forecast.run)) / len(forecast.grid)) ** 2
        return Cost(1, needs.host + needs.device, size + result, 1.5 * result, seconds, excitons)

    def _merge(self, task: Task) -> Cost:
        result = sum(self.of(self.sweep.plan.tasks[key]).stored for key in task.needs) / 1.5
        return Cost(1, PYTHON + 3 * result, 2 * result, 1.5 * result)
