"""Kinds of port that many jobs and work chains declare."""

from collections.abc import Callable
from typing import Any

from aiida_tdagwph.errors import InputError


def optional_inputs(spec: Any, kind: type, validator: Any = None, **helps: str) -> None:
    """Declare inputs that may be left out. Each keyword is a port's name, with its help."""
    for name, text in helps.items():
        spec.input(name, valid_type=kind, required=False, validator=validator, help=text)


def optional_outputs(spec: Any, kind: type, **helps: str) -> None:
    """Likewise, outputs that a successful run may lack."""
    for name, text in helps.items():
        spec.output(name, valid_type=kind, required=False, help=text)


def writable_by(format_input: Callable[[dict[str, Any]], object]) -> Callable[[Any, Any], str | None]:
    """The validator of a port whose Dict becomes a program's input file."""

    def validate(node: Any, _: Any) -> str | None:
        try:
            format_input({} if node is None else node.get_dict())
        except InputError as error:
            return str(error)
        return None

    return validate
