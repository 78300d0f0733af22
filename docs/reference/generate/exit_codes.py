"""The exit statuses of the command, and the exit codes of the jobs and work chains.

An exit code is described by its message. The docstring of the `define` that declares it may say more, in a
paragraph that starts with the code's label and a colon.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from aiida.engine import CalcJob

from aiida_tdagwph import errors
from docs.reference.generate.markdown import Section, enumeration, link
from docs.reference.generate.processes import processes

Row = tuple[str, str, str]  # a code's number, label and description


def _notes(process: Any) -> dict[str, str]:
    """By label, from the docstrings of `define`."""
    texts = [inspect.cleandoc(parent.define.__doc__ or "") for parent in process.__mro__ if "define" in vars(parent)]
    return dict(re.findall(r"^(ERROR_\w+): (.*(?:\n .*)*)", "\n".join(reversed(texts)), re.MULTILINE))


def _statuses() -> Section:
    kinds = [kind for kind in vars(errors).values() if inspect.isclass(kind) and issubclass(kind, errors.TdagwphError)]
    rows = sorted((str(kind.exit_status), f"`{kind.label}:`", kind.__doc__ or "") for kind in kinds)
    text = "A command that fails prints a line that starts with one of these labels."
    failures = [row for row in rows if row[1] != f"`{errors.TdagwphError.label}:`"]
    return Section("The command", text, ("status", "label", "description"), failures)


def _tables() -> dict[tuple[Row, ...], list[str]]:
    """Each table of codes, with the processes that have it."""
    codes = {name: process.spec().exit_codes for name, process in processes().items()}
    notes = {  # a parent that takes over a child's code takes its note too
        (label, codes[name][label]): note
        for name, process in processes().items()
        for label, note in _notes(process).items()
    }
    standard = CalcJob.spec().exit_codes

    def row(label: str, code: Any) -> Row:
        message = re.sub(r":? ?\{\w+\}", "", code.message).rstrip(".")
        return str(code.status), f"`{label}`", f"{message}. " * bool(message) + notes.get((label, code), "")

    tables = defaultdict(list)
    for name, table in codes.items():
        tables[tuple(sorted(row(*item) for item in table.items() if item[0] not in standard))].append(name)
    return tables


def _section(rows: tuple[Row, ...], tables: dict[tuple[Row, ...], list[str]]) -> Section:
    """A work chain links to the others whose codes it has, and lists only the rest."""
    name, *alike = tables[rows]
    codes = {row[:2] for row in rows}
    rest = list(rows)
    links = []
    for other in sorted(tables, key=len, reverse=True):
        theirs = {row[:2] for row in other}
        is_chain = not issubclass(processes()[name], CalcJob)
        if is_chain and theirs < codes and any(row[:2] in theirs for row in rest):
            rest = [row for row in rest if row[:2] not in theirs]
            links.append(link(tables[other][0]))
    sentences = []
    if links:
        sentences.append(f"It has the codes of {enumeration(links)}{', and those below' if rest else ''}.")
    if alike:
        sentences.append(f"The same codes apply to {enumeration(f'`{other}`' for other in alike)}.")
    return Section(name, "\n".join(sentences), ("code", "label", "description"), rest)


def sections() -> Iterator[Section]:
    yield Section("Exit codes", "The codes of jobs and work chains below 200 are AiiDA's own.", level=1)
    yield _statuses()
    tables = _tables()
    for rows in tables:
        yield _section(rows, tables)
