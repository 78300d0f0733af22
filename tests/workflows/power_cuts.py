"""A run that is recorded after each write to its database, and taken up from there as by a daemon after SIGKILL."""

import asyncio
import json
import sqlite3
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from aiida import orm
from aiida.engine.processes.launcher import ProcessLauncher
from aiida.manage import get_manager
from plumpy.persistence import LoadSaveContext
from sqlalchemy import event

from aiida_tdagwph.workflows.local import local_code


@dataclass(frozen=True)
class Moment:
    database: sqlite3.Connection
    processes: list[dict]  # the attributes of the run's, oldest first, and the labels of their `outputs`
    files: set[Path]  # in the jobs' folders
    submitted: set[Path]  # the folders of the jobs that their scheduler has

    def __getitem__(self, label):
        """The last process of this class. What it lacks is None, even if it does not exist yet."""
        found = [process for process in self.processes if process["process_label"] == label]
        return defaultdict(lambda: None, found[-1] if found else {})


def _database():
    return closing(sqlite3.connect(Path(get_manager().get_profile().storage_config["filepath"]) / "database.sqlite"))


class Recording:
    """Of a process whose jobs run on this machine. It rewinds the database, so it needs a profile to itself."""

    def __init__(self, builder, workdir):
        computer = local_code().computer
        computer.set_workdir(str(workdir))
        computer.set_minimum_job_poll_interval(0.3)
        computer.set_append_text("echo >> runs")
        self.workdir, self.moments = workdir, []
        runner = get_manager().create_runner(communicator=None)
        process = runner.instantiate_process(builder)
        self.pk = process.pid
        self._note()
        session = get_manager().get_profile_storage().get_session()
        event.listen(session, "after_commit", self._note)
        try:
            runner.run_until_complete(process.step_until_terminated())
        finally:
            event.remove(session, "after_commit", self._note)
        assert process.node.is_finished_ok
        self.undisturbed = self._outcome()
        self._contents = {path: path.read_bytes() for path in self._files()}

    def _files(self):
        return {path for path in self.workdir.rglob("*") if path.is_file() and not path.is_symlink()}

    def _note(self, *_):
        with _database() as database:
            database.backup(copy := sqlite3.connect(":memory:"))
        nodes = "SELECT id, attributes FROM db_dbnode WHERE node_type LIKE 'process.%' AND id >= ? ORDER BY id"
        links = "SELECT label FROM db_dblink WHERE type IN ('create', 'return') AND input_id = ?"
        processes = [
            json.loads(attributes) | {"outputs": [label for (label,) in copy.execute(links, [pk])]}
            for pk, attributes in copy.execute(nodes, [self.pk])
        ]
        submitted = {Path(process["remote_workdir"]) for process in processes if "job_id" in process}
        if self.moments and submitted != self.moments[-1].submitted:  # the scheduler has a job before the database
            self.moments.append(replace(self.moments[-1], submitted=submitted))
        self.moments.append(Moment(copy, processes, self._files(), submitted))

    def _outcome(self):
        """How each process ended that was not given up before it began, and how often a job's script ran through."""
        nodes = [node := orm.load_node(self.pk), *node.called_descendants]
        begun = [node for node in nodes if not (node.is_killed or isinstance(node, orm.CalcFunctionNode))]
        ends = sorted((node.process_label, str(node.exit_status), sorted(node.outputs)) for node in begun)
        return ends, sum(len(path.read_text()) for path in self.workdir.rglob("runs"))

    def first(self, condition):
        return next(filter(condition, self.moments))

    def outcome_after(self, moment):
        """A job that had reached its scheduler by then has ended since. The broker delivers each task again."""
        get_manager().reset_profile_storage()
        with _database() as database:
            moment.database.backup(database)
        for path in self._files():
            path.unlink()
        for path, content in self._contents.items():
            if path in moment.files or moment.submitted.intersection(path.parents):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        runner = get_manager().create_runner(communicator=None)
        launcher = ProcessLauncher(runner.loop, runner.persister, LoadSaveContext(runner=runner))
        nodes = [node := orm.load_node(self.pk), *node.called_descendants]

        async def deliver():
            tasks = (launcher._continue(None, node.pk, nowait=False) for node in nodes if node.checkpoint)
            await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 400)

        runner.run_until_complete(deliver())
        return self._outcome()
