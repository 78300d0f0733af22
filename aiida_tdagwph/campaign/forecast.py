"""What a campaign has left to do, and the disk and memory which that needs."""

import math
import warnings
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from tabulate import tabulate

from aiida_tdagwph.analysis.report import format_duration, format_size
from aiida_tdagwph.campaign.crystals import material_builder
from aiida_tdagwph.campaign.jobs import gw_kinds
from aiida_tdagwph.campaign.ledger import Ledger, find_group
from aiida_tdagwph.campaign.plan import TITLES, Task
from aiida_tdagwph.campaign.quasiparticles import ground_state, gw_builder
from aiida_tdagwph.campaign.sources import format_sources
from aiida_tdagwph.campaign.sweep import Part, Sweep
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.stored.material_file import locate_material
from aiida_tdagwph.preparation.estimate import timed_forecast
from aiida_tdagwph.preparation.plan import PROGRAM
from aiida_tdagwph.preparation.problem import result_memory
from aiida_tdagwph.workflows.builders.footprint import material_footprint, material_seconds
from aiida_tdagwph.workflows.g0w0.footprint import gw_footprint
from aiida_tdagwph.workflows.request import STAND_IN


@dataclass(frozen=True)
class Cost:
    """Of one task. Sizes are in bytes."""

    jobs: int
    memory: float  # of its largest job, on one rank
    scratch: float  # on the computer
    stored: float  # in AiiDA's repository
    seconds: float = math.nan


def format_forecast(sweep: Sweep, retry: bool) -> str:
    """The text of a dry run."""
    ledger = Ledger(find_group(sweep.campaign.name), sweep.plan)
    due = ledger.tasks("waiting", *(("failed", "blocked") if retry else ()))
    costs, problems = _Costs(sweep), {task.title: task.refusal for task in sweep.plan.tasks.values() if task.refusal}
    lines, total = [], 0
    for kind, title in TITLES.items():
        known = []
        for task in (task for task in due if task.kind == kind and task.refusal is None):
            try:
                known.append(costs.of(task))
            except InputError as error:
                problems[task.title.partition(",")[0]] = str(error)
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
    states, keys = Counter(ledger.states.values()), sweep.campaign.keys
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
        *(f"Will fail: {title}: {problem}" for title, problem in problems.items()),
        "Nothing was submitted.",
    ]
    return "\n".join(text)


class _Costs:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.guessed = sweep, False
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
        """One survey of a few seconds, at the highest temperature, serves all temperatures and substrates."""
        part = self.sweep.parts[task.key]
        crystal = part.source.crystal if isinstance(part.source.crystal, MaterialData) else None
        self.guessed |= crystal is None
        phonons, method = part.tables["phonons"], part.tables.get("solver", {}).get("method")
        key = crystal and crystal.uuid, part.pump, phonons["trajectories"], method, phonons.get("statistics")
        if key not in self._runs:
            try:
                self._runs[key] = self._survey(part, crystal)
            except InputError as error:
                self._runs[key] = error
        if isinstance(cost := self._runs[key], InputError):
            raise cost
        return cost

    def _survey(self, part: Part, crystal: MaterialData | None) -> Cost:
        folder, hottest = self.sweep.campaign.path.parent, max(self.sweep.campaign.keys.temperatures_k or [0])
        tables = part.tables | {"phonons": part.tables["phonons"] | ({"temperature_k": hottest} if hottest else {})}
        source = crystal.as_path() if crystal else nullcontext(locate_material(STAND_IN))
        with source as path, warnings.catch_warnings(action="ignore"):
            settings, size = parse_settings(tables | {"material": str(path)}), path.stat().st_size
            forecast = timed_forecast(settings, folder)
        needs, result = forecast.needs(1), result_memory(forecast.problem, forecast.trajectories, len(forecast.grid))
        result /= 2  # as stored
        return Cost(1, needs.host + needs.device, size + result, 1.5 * result, sum(forecast.seconds([1], Backend())))

    def _merge(self, task: Task) -> Cost:
        result = sum(self.of(self.sweep.plan.tasks[key]).stored for key in task.needs) / 1.5
        return Cost(1, PROGRAM + 3 * result, 2 * result, 1.5 * result)
