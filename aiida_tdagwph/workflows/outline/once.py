"""Launching each child once, even if the daemon is killed in the middle of a step."""

from typing import Any

from aiida import orm
from aiida.engine import ProcessState, WorkChain


def abandon(node: orm.ProcessNode) -> None:
    """End a process that has not begun. A worker drops any task that comes for it."""
    node.set_process_state(ProcessState.KILLED)
    node.set_process_status("Never began, since its launch was cut short.")
    node.delete_checkpoint()
    node.seal()


class SubmitsOnce(WorkChain):
    """AiiDA repeats a step that was cut short, with its submissions. Here each link label stands for one child."""

    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        label = (inputs or kwargs)["metadata"]["call_link_label"]
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": self.node.pk}, tag="parent")
        query.append(orm.ProcessNode, with_incoming="parent", edge_filters={"label": label})
        for child in query.all(flat=True):
            if child.process_state in (None, ProcessState.CREATED):
                abandon(child)  # its task may never have reached the broker
            elif not child.is_killed:
                return child
        return super().submit(process, inputs, **kwargs)
