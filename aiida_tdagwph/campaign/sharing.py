"""Runs of one crystal share its excitons and couplings. The first keeps them in its folder, and later ones link to it.

No run waits for that. It only gives way to other tasks, so sharing never leaves a place empty.
"""

from collections import defaultdict
from typing import Any

from aiida import orm

from aiida_tdagwph.campaign.ledger import TASK, Ledger
from aiida_tdagwph.campaign.plan import Task


class Sharing:
    """Who keeps excitons and who takes them, at the moment of a `ledger`.

    `crystals` has the keys of the tasks that can share, with equal values for those that have the same excitons.
    """

    def __init__(self, crystals: dict[str, str], ledger: Ledger, computer: orm.Computer | None) -> None:
        self._crystals = crystals
        self._unfinished: defaultdict[str, list[str]] = defaultdict(list)
        for task in ledger.tasks("waiting", "running"):
            if task.key in crystals:
                self._unfinished[crystals[task.key]].append(task.key)
        kept = _kept_folders(ledger) if crystals and ledger.group is not None else []
        self._kept = [(crystals[key], folder) for key, folder in kept if key in crystals]
        self._folders = {crystal: folder for crystal, folder in self._kept if folder.computer == computer}

    def folder(self, task: Task) -> orm.RemoteData | None:
        """The one that has its excitons."""
        return self._folders.get(self._crystals.get(task.key, ""))

    def keeps(self, task: Task) -> bool:
        """Whether it is the first of several that lack them."""
        return len(others := self._lacking(task)) > 1 and others[0] == task.key

    def gives_way(self, task: Task) -> bool:
        """Whether an earlier task is to find them."""
        return self._lacking(task)[:1] not in ([], [task.key])

    def _lacking(self, task: Task) -> list[str]:
        return [] if self.folder(task) is not None else self._unfinished[self._crystals.get(task.key, "")]

    def spent(self) -> list[Any]:
        """The work chains whose excitons no task needs any more."""
        return [folder.creator.caller for crystal, folder in self._kept if not self._unfinished[crystal]]


def _kept_folders(ledger: Ledger) -> list[tuple[str, Any]]:
    """With the keys of their tasks."""
    query = ledger.processes(project=f"extras.{TASK}", filters={"attributes.exit_status": 0})
    succeeded = {"attributes.keep_excitons": True, "attributes.exit_status": 0}
    query.append(orm.CalcJobNode, with_incoming="process", filters=succeeded, tag="job")
    query.append(orm.RemoteData, with_incoming="job", project="*")
    return [(key, folder) for key, folder in query.all() if not folder.is_cleaned]
