"""How far a campaign has got, also as text. The states are read from the campaign's AiiDA group, in one query."""

import textwrap
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from aiida import orm
from tabulate import tabulate

from aiida_tdagwph.campaign.plan import TITLES, Plan, Task
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file

PREFIX = "tdagwph/"  # of the group's label
PLAN = "tdagwph_plan"  # the group's extra
TASK, ATTEMPT, RETRIED = "tdagwph_task", "tdagwph_attempt", "tdagwph_retried"  # those of its processes
State = Literal["waiting", "running", "done", "failed", "blocked"]
STATES: tuple[State, ...] = "waiting", "running", "done", "failed", "blocked"
_ATTRIBUTES = "process_state", "exit_status", "exit_message", "exception", "process_status"


@dataclass(frozen=True)
class Attempt:
    pk: int
    uuid: str
    retried: bool | None
    process_state: str | None
    exit_status: int | None
    exit_message: str | None
    exception: str | None
    process_status: str | None

    @property
    def state(self) -> State:
        if self.process_state not in ("finished", "excepted", "killed"):
            return "running"
        return "done" if self.exit_status == 0 else "waiting" if self.retried else "failed"

    @property
    def cause(self) -> str:
        """Of a failure."""
        if self.process_state == "finished":
            return f"[{self.exit_status}] {self.exit_message}"
        said = self.exception if self.process_state == "excepted" else self.process_status
        return ": ".join([self.process_state or "", *(said or "").strip().splitlines()[-1:]])


class Ledger:
    """The state of every task at one moment. A campaign that was never submitted has no `group`."""

    def __init__(self, group: orm.Group | None, plan: Plan) -> None:
        self.group, self.plan = group, plan
        self.attempts: defaultdict[str, list[Attempt]] = defaultdict(list)  # of tasks that have left the plan too
        if group is not None:
            project = [f"extras.{TASK}", "id", "uuid", f"extras.{RETRIED}", *(f"attributes.{a}" for a in _ATTRIBUTES)]
            for key, *values in self.processes(project=project).order_by({"process": "id"}).all():
                self.attempts[key].append(Attempt(*values))
        self.states: dict[str, State] = {}
        for key, task in plan.tasks.items():
            self.states[key] = self._state(task)

    def processes(self, **selection: Any) -> orm.QueryBuilder:
        """A query for those in the group, with the tag "process"."""
        assert self.group is not None
        query = orm.QueryBuilder().append(orm.Group, filters={"id": self.group.pk}, tag="group")
        return query.append(orm.ProcessNode, with_group="group", tag="process", **selection)

    def _state(self, task: Task) -> State:
        if (attempts := self.attempts.get(task.key)) and attempts[-1].state != "waiting":
            return attempts[-1].state
        if task.refusal is not None:
            return "failed"
        return "blocked" if any(self.states[key] in ("failed", "blocked") for key in task.needs) else "waiting"

    def tasks(self, *states: State) -> list[Task]:
        return [task for key, task in self.plan.tasks.items() if self.states[key] in states]

    def pks(self, state: State | None = None) -> list[int]:
        """Of all attempts, or of those in this state."""
        return [attempt.pk for tried in self.attempts.values() for attempt in tried if state in (None, attempt.state)]

    def ready(self) -> list[Task]:
        """Those that can be submitted. Merges end a row and Materials take longest, so both go first."""
        ready = [task for task in self.tasks("waiting") if all(self.states[key] == "done" for key in task.needs)]
        return sorted(ready, key=lambda task: ("merge", "gw", "material", "dynamics").index(task.kind))

    def node(self, key: str) -> Any:
        """The process of a task's last attempt."""
        return orm.load_node(self.attempts[key][-1].pk)

    def latest(self, start: str) -> Any:
        """The last process that has ended with an exit status, of any task whose key begins so."""
        matching = (attempt for key, tried in self.attempts.items() if str(key).startswith(start) for attempt in tried)
        pk = max((attempt.pk for attempt in matching if attempt.process_state == "finished"), default=None)
        return pk and orm.load_node(pk)

    def culprit(self, key: str) -> Task:
        """The task that has failed, where this one has failed or is blocked."""
        task = self.plan.tasks[key]
        if self.states[key] == "failed":
            return task
        return self.culprit(next(need for need in task.needs if self.states[need] in ("failed", "blocked")))

    def cause(self, task: Task) -> str:
        """Why a task has failed."""
        if (attempts := self.attempts.get(task.key)) and attempts[-1].state == "failed":
            return f"{attempts[-1].cause} (node {attempts[-1].pk})"
        return f"not submitted: {task.refusal}"

    def row_state(self, key: str) -> State:
        """That of a row, which runs as soon as anything for it does."""
        state, needs = self.states[key], self.plan.tasks[key].needs
        if state == "waiting" and any(self.row_state(need) == "running" for need in needs):
            return "running"
        return "failed" if state == "blocked" else state


def find_group(name: str) -> orm.Group | None:
    return orm.QueryBuilder().append(orm.Group, filters={"label": PREFIX + name}, subclassing=False).first(flat=True)


def open_ledger(source: str | Path) -> tuple[Ledger, bool]:
    """That of a campaign file or name, and whether the file has changed since it was last submitted."""
    path = Path(source)
    campaign = read_campaign_file(path) if path.is_file() or path.suffix.lower() == ".toml" else None
    name = campaign.name if campaign else str(source).removeprefix(PREFIX)
    group = find_group(name)
    if group is None or PLAN not in group.base.extras.all:
        raise InputError(f'no campaign "{name}" has been submitted in this profile; see `tdagwph campaign submit`')
    plan = Plan.from_json(group.base.extras.get(PLAN))
    return Ledger(group, plan), campaign is not None and campaign.digest != plan.digest


def progress_line(ledger: Ledger) -> str:
    """For the command that keeps submitting."""
    counts = Counter(ledger.states.values())
    line = "tasks: " + ", ".join(f"{counts[state]} {state}" for state in STATES if counts[state])
    return line + "; some are paused, and `tdagwph campaign status` says why" * bool(_paused(ledger))


def format_status(ledger: Ledger) -> str:
    """The counts, and every task that needs attention, with its cause."""
    counts = {
        title: Counter(ledger.states[key] for key, task in ledger.plan.tasks.items() if task.kind == kind)
        for kind, title in TITLES.items()
    } | {"Rows": Counter(ledger.row_state(row.task) for row in ledger.plan.rows)}
    table = [[title, *(count[state] for state in STATES)] for title, count in counts.items() if count]
    notes = [("Failed", f"{task.title}: {ledger.cause(task)}") for task in ledger.tasks("failed")]
    notes += [
        ("Paused", f"{node.process_status}. `verdi process play {node.pk}` lets it go on") for node in _paused(ledger)
    ]
    lines = [textwrap.fill(text, 110, initial_indent=f"{name:<8}", subsequent_indent=" " * 8) for name, text in notes]
    return "\n".join([tabulate(table, ["", *STATES]), *[""] * bool(lines), *lines])


def _paused(ledger: Ledger) -> list[orm.ProcessNode]:
    """AiiDA pauses a job whose computer has not answered for a while."""
    submitted = set(ledger.pks())
    filters = {"attributes.paused": True, "attributes.process_state": {"in": ["created", "waiting", "running"]}}
    paused = []
    for node in orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True):
        top = node
        while top.caller is not None:
            top = top.caller
        paused += [node] * (top.pk in submitted)
    return paused
