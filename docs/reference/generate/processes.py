"""The ports and exit codes of the jobs and work chains, and the exit statuses of the command.

An exit code is described by its message. The docstring of the `define` that declares it may say more, in a
paragraph that starts with the code's label and a colon.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any
from unittest import mock

from aiida import orm
from aiida.engine import CalcJob, PortNamespace
from aiida_quantumespresso.calculations.ph import PhCalculation
from aiida_quantumespresso.workflows.ph.base import PhBaseWorkChain
from reference.generate.markdown import Section

from aiida_tdagwph import errors

# AiiDA's manual describes these ports, and aiida-quantumespresso's those within these namespaces.
AIIDA_PORTS = {"monitors", "remote_stash", "handler_overrides", "on_unhandled_failure", "pause_on_max_iterations"}
ESPRESSO_NAMESPACES = {"scf", "nscf", "relax", "stress", "ph"}
_FIRST = "tdagwph.main", "tdagwph.dynamics", "tdagwph.dynamics.base", "tdagwph.material"


def processes() -> dict[str, Any]:
    """By entry point, with those first that most people launch."""
    points = [point for group in ("aiida.calculations", "aiida.workflows") for point in entry_points(group=group)]
    found = {point.name: point.load() for point in points if point.name.startswith("tdagwph.")}
    return {name: found[name] for name in (*_FIRST, *sorted(found))}


def _port(name: str, port: Any) -> tuple[str, str, str, str]:
    kinds = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
    kind = ", ".join(f"`{kind.__name__}`" for kind in kinds if kind not in (None, type(None)))
    if isinstance(port, PortNamespace):
        kind = f"namespace of {kind}" if kind and not port.ports else "namespace"
    elif getattr(port, "has_default", bool)():
        with mock.patch.multiple(orm, Bool=bool, Int=int, Float=float):  # a real node would need a profile
            default = port.default() if callable(port.default) else port.default
        return f"`{name}`", kind, f"`{default}`", port.help or ""
    return f"`{name}`", kind, "required" if port.required else "optional", port.help or ""


def _ports(namespace: Any, prefix: str = "", inputs: bool = True) -> Iterator[tuple[str, str, str, str]]:
    for name, port in namespace.items():
        if name == "metadata":
            standard = CalcJob.spec().inputs["metadata"]["options"]
            for key, option in port.get("options", {}).items():
                if key not in standard:
                    yield _port(f"{prefix}metadata.options.{key}", option)
        elif name not in AIIDA_PORTS and not (inputs and name == "remote_folder"):
            yield _port(prefix + name, port)
            if isinstance(port, PortNamespace) and name not in ESPRESSO_NAMESPACES:
                yield from _ports(port, f"{prefix}{name}.", inputs)


def port_sections() -> Iterator[Section]:
    for name, process in processes().items():
        yield Section(name, inspect.cleandoc(process.__doc__ or ""))
        if not issubclass(process, PhCalculation | PhBaseWorkChain):  # whose ports are aiida-quantumespresso's
            spec, columns = process.spec(), ("port", "type", "default", "description")
            yield Section(f"Inputs of {name}", "", columns, list(_ports(spec.inputs)), 3)
            yield Section(f"Outputs of {name}", "", columns, list(_ports(spec.outputs, inputs=False)), 3)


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


def exit_code_sections() -> Iterator[Section]:
    yield _statuses()
    codes = {name: process.spec().exit_codes for name, process in processes().items()}
    notes = {  # a parent that takes over a child's code takes its note too
        (label, codes[name][label]): note
        for name, process in processes().items()
        for label, note in _notes(process).items()
    }
    standard, sharing = CalcJob.spec().exit_codes, defaultdict(list)

    def row(label: str, code: Any) -> tuple[str, str, str]:
        message = re.sub(r":? ?\{\w+\}", "", code.message).rstrip(".")
        return str(code.status), f"`{label}`", f"{message}. " * bool(message) + notes.get((label, code), "")

    for name, table in codes.items():
        sharing[tuple(sorted(row(*item) for item in table.items() if item[0] not in standard))].append(name)
    for rows, names in sharing.items():
        text = f"The same codes apply to {', '.join(f'`{name}`' for name in names[1:])}." * (len(names) > 1)
        yield Section(names[0], text, ("code", "label", "description"), rows)
