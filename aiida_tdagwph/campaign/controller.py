"""Submitting what is missing of a campaign, and nothing twice."""

import fcntl
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessState
from aiida.manage import get_config, get_manager
from aiida_submission_controller import BaseSubmissionController

from aiida_tdagwph.campaign.ledger import ATTEMPT, PLAN, PREFIX, RETRIED, TASK, Ledger, find_group, progress_line
from aiida_tdagwph.campaign.plan import Task
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.profile import daemon
from aiida_tdagwph.workflows.outline.cleaning import clean_descendants
from aiida_tdagwph.workflows.outline.once import abandon
from aiida_tdagwph.workflows.request import check_builder

LOST_AFTER = 60.0  # seconds that a daemon with free slots may leave a process untouched
TRIES = 3  # submissions of one task that may fail in one command
_MARK = "Task {key} of the campaign {group}"  # as a node's description, which is stored with the node itself


class _Batch(BaseSubmissionController):
    """The tasks that are due, by their key and the number of their attempt."""

    builders: dict[tuple[str, int], Any]

    def get_all_extras_to_submit(self) -> Any:
        return set(self.builders)

    def get_inputs_and_processclass_from_extras(self, extras_values: tuple[str, int]) -> Any:
        return self.builders[extras_values]


class Controller:
    """It keeps nothing that the database does not, so any number of them may come and go."""

    def __init__(self, sweep: Sweep, say: Callable[[str], None]) -> None:
        self.sweep, self.say, self._limit = sweep, say, sweep.campaign.keys.max_concurrent
        self._misses: Counter[str] = Counter()
        self._searched = 0  # the PK up to which there are no strays
        self._cleaned: set[int] = set()  # or tried to
        self._sent: dict[int, float] = {}  # when a process's task was sent again
        if daemon.start_daemon():
            say("Started the daemon; `verdi daemon stop` stops it.")
        depth = daemon.DEPTH if sweep.structures or sweep.corrected else 2
        daemon.check_room(min(self._limit, len(sweep.plan.tasks)), depth)
        self._since = daemon.started_at()
        with self._alone():
            name = sweep.campaign.name
            self.group = find_group(name) or orm.Group(PREFIX + name, description="A campaign of tdagwph.").store()
            self._store_plan()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Two commands would both see a task as missing."""
        path = Path(get_config().dirpath) / f"tdagwph-{get_manager().load_profile().uuid}.lock"
        with path.open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _store_plan(self) -> None:
        self.group.base.extras.set(PLAN, self.sweep.plan.to_json())

    def ledger(self) -> Ledger:
        return Ledger(self.group, self.sweep.plan)

    def retry(self) -> int:
        """Let the failed tasks wait again, and count them."""
        ledger = self.ledger()
        failed = [task for task in ledger.tasks("failed") if task.refusal is None]
        for task in failed:
            ledger.node(task.key).base.extras.set(RETRIED, True)
        return len(failed)

    def run(self, pause: float) -> Ledger:
        """Fill the free places every `pause` seconds, until nothing is left that can run."""
        said = ""
        while (ledger := self.step()).tasks("waiting", "running"):
            line = progress_line(ledger) + ("" if self._since else "; the daemon is down: `verdi daemon start`")
            if line != said:
                self.say(f"{time.strftime('%H:%M:%S')}  {(said := line)}")
            time.sleep(pause)
        return ledger

    def step(self) -> Ledger:
        """Fill the free places once."""
        if (since := daemon.started_at()) != self._since:
            daemon.reconnect()
            self._since = since
        with self._alone():
            self._check_plan()
            if since is not None:
                if daemon.restart_deaf_workers():
                    self.say("The daemon's workers had lost their broker, and are started again.")
                self._adopt_strays()
                self._revive(self.ledger(), since)
                self._submit(self.ledger())
            self._clean(ledger := self.ledger())
        return ledger

    def _clean(self, ledger: Ledger) -> None:
        """The folders that were spared for their excitons."""
        if self.sweep.campaign.keys.clean_workdir:
            for node in self.sweep.sharing(ledger).spent():
                if node.pk not in self._cleaned:
                    self._cleaned.add(node.pk)
                    clean_descendants(node, self.say)

    def _check_plan(self) -> None:
        stored = orm.QueryBuilder().append(orm.Group, filters={"id": self.group.pk}, project=f"extras.{PLAN}.digest")
        if stored.first(flat=True) != self.sweep.plan.digest:
            raise InputError(f"another command has since submitted a changed {self.group.label}, and takes over")

    def _submit(self, ledger: Ledger) -> None:
        running = len(ledger.pks("running"))
        builders: dict[tuple[str, int], Any] = {}
        tasks = iter(sorted(ledger.ready(), key=self.sweep.sharing(ledger).gives_way))
        while len(builders) < self._limit - running and (task := next(tasks, None)):
            if (builder := self._builder(task, ledger)) is not None:
                builders[task.key, self._next_attempt(ledger, task.key)] = builder
        if not builders:
            return
        batch = _Batch(
            group_label=self.group.label,
            max_concurrent=self._limit,
            unique_extra_keys=(TASK, ATTEMPT),
            builders=builders,
        )
        submitted = batch.submit_new_batch()  # type: ignore[no-untyped-call]
        for key, _ in builders.keys() - submitted.keys():
            self._misses[key] += 1
            if self._misses[key] >= TRIES:
                self._refuse(self.sweep.plan.tasks[key], f"AiiDA failed {TRIES} times to submit it, and printed why")
        time.sleep(0.2)  # ZeroMQ drops what it has not sent when the command ends

    @staticmethod
    def _next_attempt(ledger: Ledger, key: str) -> int:
        tried = ledger.attempts.get(key)
        return ledger.node(key).base.extras.get(ATTEMPT, len(tried)) + 1 if tried else 1

    def _builder(self, task: Task, ledger: Ledger) -> Any:
        """None if the task's inputs are refused. The submission controller would keep the reason to itself."""
        try:
            check_builder(builder := self.sweep.builder(task, ledger))
        except Exception as error:  # such as a cluster that does not answer; it stops no other task
            return self._refuse(task, str(error) or repr(error))
        builder.metadata.label = task.title[:255]
        builder.metadata.description = _MARK.format(key=task.key, group=self.group.uuid)
        return builder

    def _refuse(self, task: Task, reason: str) -> None:
        self.sweep.plan.tasks[task.key] = replace(task, refusal=reason)
        self._store_plan()

    def _adopt_strays(self) -> None:
        """A command that was killed in a submission leaves a process that is not yet in the group.

        Its task was waiting. A builder from `get_builder_restart` has the mark too, with any inputs that it is given.
        """
        known = set(self.ledger().pks())
        pattern = _MARK.format(key="%", group=self.group.uuid)
        filters = {"id": {">": self._searched}, "description": {"like": pattern}}
        marked = orm.QueryBuilder().append(orm.ProcessNode, filters=filters, project="id").all(flat=True)
        self._searched = max(marked, default=self._searched)
        for node in map(orm.load_node, sorted(set(marked) - known)):
            key = node.description.split()[1]
            if (tried := self.ledger().attempts.get(key)) and tried[-1].state != "waiting":
                continue
            node.base.extras.set_many({TASK: key, ATTEMPT: self._next_attempt(self.ledger(), key)})
            self.group.add_nodes(node)

    def _revive(self, ledger: Ledger, since: float) -> None:
        """A task that was on its way to the broker when that was killed leaves a process that never begins."""
        if time.time() - since < LOST_AFTER:
            return
        for node in _unbegun(ledger.pks("running")):
            if time.time() - max(node.mtime.timestamp(), self._sent.get(node.pk, 0)) < LOST_AFTER:
                continue
            if node.checkpoint is None:
                node.base.extras.set(RETRIED, True)  # first, or a kill between the two would leave a failure
                abandon(node)
            else:
                get_manager().get_process_controller().continue_process(node.pk, nowait=False, no_reply=True)
                self._sent[node.pk] = time.time()
            self.say(f"Process {node.pk} was lost on its way to the daemon, and is sent again.")


def _unbegun(pks: list[int]) -> Iterator[Any]:
    """Among these processes and all that they have called."""
    while pks:
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": pks}}, project="*", tag="parent")
        yield from (node for node in query.all(flat=True) if node.process_state in (None, ProcessState.CREATED))
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": pks}}, tag="parent")
        pks = query.append(orm.ProcessNode, with_incoming="parent", project="id").all(flat=True)
