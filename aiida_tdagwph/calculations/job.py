"""What all our CalcJobs share: a version for AiiDA's cache, and resources that any scheduler takes."""

from collections.abc import Callable, Mapping
from typing import Any

from aiida.engine import CalcJob

from aiida_tdagwph.calculations.resources import ONE_RANK, fitted_resources
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.versions import PROGRAM_CACHE_VERSION, engine_cache_version


def _fit_resources(inputs: Mapping[str, Any]) -> str | None:
    """In place, as AiiDA's validator completes them. A port's default cannot know the computer."""
    metadata = inputs.get("metadata", {})
    computer = getattr(inputs.get("code"), "computer", None) or metadata.get("computer")
    resources = metadata.get("options", {}).get("resources")
    if computer is not None and resources is not None:
        try:
            fitted = fitted_resources(resources, computer)
        except InputError as error:
            return str(error)
        resources.clear()
        resources.update(fitted)
    return None


def writable_by(format_input: Callable[[dict[str, Any]], str]) -> Callable[[Any, Any], str | None]:
    """The validator of a port whose Dict becomes a program's input file."""

    def validate(node: Any, _: Any) -> str | None:
        try:
            format_input({} if node is None else node.get_dict())
        except InputError as error:
            return str(error)
        return None

    return validate


class ProgramJob(CalcJob):
    """A job of Quantum ESPRESSO or a GW code."""

    CACHE_VERSION = PROGRAM_CACHE_VERSION

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        generic = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: _fit_resources(inputs) or generic(inputs, ports)


class EngineJob(ProgramJob):
    """A job of `tdagwph`, on one rank by default."""

    CACHE_VERSION = engine_cache_version()

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["metadata"]["options"]["resources"].default = lambda: dict(ONE_RANK)
