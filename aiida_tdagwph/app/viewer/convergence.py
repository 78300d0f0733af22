"""A run repeated on finer settings, and the table of what that changed."""

from collections.abc import Callable
from typing import Any

import ipywidgets as ipw
from aiida import engine, orm

from aiida_tdagwph.analysis.convergence.comparison import compare_runs
from aiida_tdagwph.analysis.convergence.refinement import Refinement, refinements
from aiida_tdagwph.app.elements import Notice, button, checkbox, hint, paragraph, row, show, table
from aiida_tdagwph.app.wording import REPEAT, in_form_words
from aiida_tdagwph.calculations.dynamics import FILE_PORTS
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.nodes import result_folder
from aiida_tdagwph.profile.daemon import start_daemon
from aiida_tdagwph.settings.solver_keys import without_keys
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.provenance.progress import state_of, status_of

# The extras of a repeat: the UUID of the run that it repeats, and its label in the table.
ORIGINAL, LABEL = "tdagwph_refines", "tdagwph_refinement"
_FILE_KEYS = {".".join(filter(None, (name, key))) for name, key, _ in FILE_PORTS.values()}


def repeat_builder(node: orm.ProcessNode, refinement: Refinement) -> Any:
    """With the files, the code and the scheduler's options of the run's own job, so no DFT or GW is repeated."""
    job: Any = result_folder(node).creator
    while "parts" in job.inputs:
        job = next(iter(dict(job.inputs.parts).values())).creator
    inputs = {port: job.inputs[port] for port in ("code", *FILE_PORTS) if port in job.inputs}
    options = {name: value for name, value in job.get_options().items() if name != "withmpi" or value}
    parameters = orm.Dict(without_keys(refinement.tables, _FILE_KEYS))
    builder: Any = DynamicsBaseWorkChain.get_builder()
    builder._update({"dynamics": inputs | {"parameters": parameters, "metadata": {"options": options}}})
    builder.metadata.label = f"Run {node.pk} with {refinement.label}"
    return builder


def repeats_of(node: orm.ProcessNode) -> dict[str, Any]:
    """The newest for each label."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={f"extras.{ORIGINAL}": node.uuid}, tag="repeat")
    return {repeat.base.extras.get(LABEL): repeat for repeat in query.order_by({"repeat": "id"}).all(flat=True)}


class Convergence(ipw.VBox):
    """The repeats are runs like any other, so the table is there again when the page is opened anew."""

    def __init__(self, on_submit: Callable[[], None]) -> None:
        self.on_submit, self.notice, self.table, self.boxes = on_submit, Notice(), ipw.HTML(), row()
        self.button = button(REPEAT, self._submit, "primary")
        self.node: Any = None
        self.running = False  # whether a repeat is under way
        self._possible: dict[str, Refinement] = {}
        about = hint(
            "Each choice is one more run, with that setting alone made finer. They start at once on this run's "
            "computer, and each may take a few times its time and memory."
        )
        super().__init__([about, self.boxes, self.button, self.notice, self.table])

    def load(self, node: Any) -> None:
        """A finished run."""
        self.node, self._possible, summary = node, {}, node.outputs.summary.get_dict()
        with self.notice.catching():
            self._possible = {finer.label: finer for finer in refinements(summary["settings"], summary).values()}
        self.boxes.children = [checkbox(label, finer.usual) for label, finer in self._possible.items()]
        self.refresh()

    def refresh(self) -> None:
        """What is done or under way is not offered again."""
        repeats = repeats_of(self.node)
        states = {label: state_of(repeat) for label, repeat in repeats.items()}
        for box in self.boxes.children:
            box.disabled = states.get(box.description, "failed") != "failed"
        show(self.button, any(not box.disabled for box in self.boxes.children))
        self.running, text = "running" in states.values(), ""
        if done := {label: repeats[label].outputs.summary.get_dict() for label in states if states[label] == "done"}:
            compared = compare_runs(self.node.outputs.summary.get_dict(), done)
            numbers = ["run", self.node.pk, *(repeats[label].pk for label in done)]
            text = table([*compared.rows, numbers], compared.header) + "".join(map(paragraph, compared.notes))
        for label, repeat in repeats.items():
            if states[label] == "running":
                text += paragraph(f"Run {repeat.pk}, with {label}, is under way.", "busy")
            elif states[label] == "failed":
                cause = in_form_words(status_of(repeat).cause)
                text += paragraph(f"Run {repeat.pk}, with {label}, has failed. {cause}", "error")
        self.table.value = text

    def _submit(self) -> None:
        with self.notice.catching("Submitting…"):
            self.refresh()
            if not (ticked := [box for box in self.boxes.children if box.value]):
                raise InputError("Choose a setting to make finer.")
            start_daemon()
            for label in (box.description for box in ticked if not box.disabled):  # a double click submits once
                repeat = engine.submit(repeat_builder(self.node, self._possible[label]))
                repeat.base.extras.set_many({ORIGINAL: self.node.uuid, LABEL: label})
        self.refresh()
        self.on_submit()
