"""The ports of the jobs and work chains. Those that a work chain takes over from a child stand only with the child."""

import inspect
from collections.abc import Iterator
from typing import Any
from unittest import mock

from aiida import orm
from aiida.engine import CalcJob, PortNamespace
from aiida_quantumespresso.calculations.ph import PhCalculation
from aiida_quantumespresso.workflows.ph.base import PhBaseWorkChain

from docs.reference.generate.markdown import Section, enumeration, link
from docs.reference.generate.processes import processes

INTRODUCTION = """These are the inputs and outputs of each job and work chain, by its entry point.
Where a work chain has the ports of another, its own table gives only those that are new or differ.
A port within an optional namespace is required only if you use that namespace.
The tables leave out `metadata` and AiiDA's other general ports, such as a job's output `remote_folder`."""

# AiiDA's manual describes these ports, and aiida-quantumespresso's those within these namespaces and processes.
AIIDA_PORTS = {"monitors", "remote_folder", "remote_stash"}
AIIDA_PORTS |= {"handler_overrides", "on_unhandled_failure", "pause_on_max_iterations"}
ESPRESSO_NAMESPACES = {"scf", "nscf", "relax", "stress", "ph"}
ESPRESSO = PhCalculation, PhBaseWorkChain
# These stand in place of AiiDA's long descriptions, which every job would repeat.
SHORT_DESCRIPTIONS = {
    "code": "The code that runs the job.",
    "retrieved": "The retrieved files.",
    "max_iterations": "The most times that the job is run.",
}

Row = tuple[str, str, str]  # a port's type, default and description


def _row(port: Any) -> Row:
    kinds = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
    kind = ", ".join(f"`{kind.__name__}`" for kind in kinds if kind not in (None, type(None)))
    description = SHORT_DESCRIPTIONS.get(port.name, port.help or "")
    if isinstance(port, PortNamespace):
        kind = f"namespace of {kind}" if kind and not port.ports else "namespace"
    elif getattr(port, "has_default", bool)():
        with mock.patch.multiple(orm, Bool=bool, Int=int, Float=float):  # a real node would need a profile
            default = port.default() if callable(port.default) else port.default
        return kind, f"`{default}`", description
    return kind, "required" if port.required else "optional", description


def _rows(namespace: Any, prefix: str = "") -> dict[str, Row]:
    """By each port's dotted name."""
    rows = {}
    for name, port in namespace.items():
        if name == "metadata":
            standard = CalcJob.spec().inputs["metadata"]["options"]
            for key, option in port.get("options", {}).items():
                if key not in standard:
                    rows[f"{prefix}metadata.options.{key}"] = _row(option)
        elif name not in AIIDA_PORTS:
            rows[prefix + name] = _row(port)
            if isinstance(port, PortNamespace) and name not in ESPRESSO_NAMESPACES:
                rows |= _rows(port, f"{prefix}{name}.")
    return rows


def _children(process: Any, side: str) -> Iterator[tuple[str, str]]:
    """The namespace and the entry point of each child of ours whose ports the process exposes."""
    names = {child: name for name, child in processes().items() if not issubclass(child, ESPRESSO)}
    for namespace, children in getattr(process.spec(), f"_exposed_{side}").items():
        yield from ((namespace or "", names[child]) for child in children if child in names)


def _taken_over(rows: dict[str, Row], side: str, namespace: str, child: str) -> tuple[set[str], str]:
    """The ports that are just as the child has them, and the sentence that stands for them."""
    prefix = f"{namespace}." if namespace else ""
    theirs = _rows(getattr(processes()[child].spec(), side))
    same = {prefix + name for name, row in theirs.items() if rows.get(prefix + name) == row}
    missing = [name for name in theirs if prefix + name not in rows]
    outermost = [f"`{name}`" for name in missing if name.rpartition(".")[0] not in missing]
    subject = f"The namespace `{namespace}`" if namespace else "It"
    exceptions = f", except {enumeration(outermost)}" if outermost else ""
    return same, f"{subject} has the {side} of {link(child)}{exceptions}."


def _table(name: str, process: Any, side: str) -> Section:
    rows = _rows(getattr(process.spec(), side))
    elsewhere: set[str] = set()
    sentences = []
    for namespace, child in _children(process, side):
        same, sentence = _taken_over(rows, side, namespace, child)
        if same - elsewhere:
            elsewhere |= same
            sentences.append(sentence)
    own = [(f"`{port}`", *row) for port, row in rows.items() if port not in elsewhere]
    columns = "port", "type", "default", "description"
    return Section(f"{side.capitalize()} of {name}", "\n".join(sentences), columns, own, level=3)


def sections() -> Iterator[Section]:
    yield Section("Ports", INTRODUCTION, level=1)
    for name, process in processes().items():
        yield Section(name, inspect.cleandoc(process.__doc__ or ""))
        if not issubclass(process, ESPRESSO):
            yield _table(name, process, "inputs")
            yield _table(name, process, "outputs")
