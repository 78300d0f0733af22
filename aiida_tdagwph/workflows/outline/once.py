"""Launching each child once, even if the daemon is killed in the middle of a step."""

from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState, WorkChain


def abandon(node: orm.ProcessNode) -> None:
    """End a process that has not begun. A worker drops any task that comes for it."""
    node.set_process_state(ProcessState.KILLED)
    node.set_process_status("Never began, since its launch was cut short.")
    node.delete_checkpoint()
    node.seal()


class SubmitsOnce(WorkChain):
    """AiiDA repeats a step that was cut short, with its submissions. Here each link label stands for one child."""

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """Outputs are linked before the checkpoint. AiiDA's restart chain would skip those, and then miss them."""
        super().load_instance_state(saved_state, load_context)  # type: ignore[no-untyped-call]
        self.outputs.update(self.node.base.links.get_outgoing(link_type=LinkType.RETURN).nested())

    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        label = (inputs or kwargs)["metadata"]["call_link_label"]
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": self.node.pk}, tag="parent")
        query.append(orm.ProcessNode, with_incoming="parent", edge_filters={"label": label})
        for child in query.all(flat=True):
            is_half_stored = not (child.checkpoint or child.is_sealed)  # a copy from the cache looks finished by then
            if is_half_stored or child.process_state == ProcessState.CREATED:
                abandon(child)  # its task may never have reached the broker
            elif not child.is_killed:
                return child
        return super().submit(process, inputs, **kwargs)
