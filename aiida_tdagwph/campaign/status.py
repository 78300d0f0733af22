"""A campaign's progress as text."""

import textwrap
from collections import Counter

from aiida import orm
from tabulate import tabulate

from aiida_tdagwph.campaign.ledger import STATES, Ledger
from aiida_tdagwph.campaign.plan import TITLES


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
    submitted = {attempt.pk for tried in ledger.attempts.values() for attempt in tried}
    filters = {"attributes.paused": True, "attributes.process_state": {"in": ["created", "waiting", "running"]}}
    paused = []
    for node in orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True):
        top = node
        while top.caller is not None:
            top = top.caller
        paused += [node] * (top.pk in submitted)
    return paused
