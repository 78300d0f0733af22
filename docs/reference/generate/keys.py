"""The keys of run files, campaign files and projections. A key's description is the docstring below its field."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sphinx.pycode import ModuleAnalyzer

from aiida_tdagwph.formats.inputs.campaign_file import CampaignTable
from aiida_tdagwph.formats.inputs.projection_table import ProjectionTable
from aiida_tdagwph.settings.schema import Settings
from docs.reference.generate.markdown import Section

_BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
_BOUNDS |= {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}  # as pydantic names those that follow a validator
_INTERNAL = {"text"}  # what a bare entry of `materials` is kept as


def _description(table: type[BaseModel], key: str) -> str:
    for parent in table.__mro__[: table.__mro__.index(BaseModel)]:
        if lines := ModuleAnalyzer.for_module(parent.__module__).find_attr_docs().get((parent.__name__, key)):
            return " ".join(lines).strip()
    return ""


def _inner_table(annotation: Any) -> type[BaseModel] | None:
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_table, get_args(annotation))), None)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    unstated = field.default_factory or field.default in (None, ({},))
    return "" if unstated else f"`{json.dumps(field.default)}`"


def _values(schema: dict[str, Any]) -> list[str]:
    words = [f"`{json.dumps(word)}`" for word in schema.get("enum", ())]
    bounds = [f"{sign} {schema[name]:g}" for name, sign in _BOUNDS.items() if name in schema]
    return [*words, *bounds, *(value for choice in schema.get("anyOf", ()) for value in _values(choice))]


def _tables(table: type[BaseModel], title: str, text: str = "", path: str = "") -> Iterator[Section]:
    schemas = table.model_json_schema()["properties"]
    fields = {key: field for key, field in table.model_fields.items() if key not in _INTERNAL}
    inner = {key: found for key, field in fields.items() if (found := _inner_table(field.annotation))}
    rows = [
        (f"`{key}`", _default(field), ", ".join(_values(schemas[key])), _description(table, key))
        for key, field in fields.items()
        if key not in inner
    ]
    yield Section(title, text, ("key", "default", "values", "description"), rows, 3 if path else 2)
    for key, found in inner.items():
        yield from _tables(found, f"`{path}{key}`", _description(table, key), f"{path}{key}.")


def sections() -> list[Section]:
    return [
        Section("Keys", "[Run files](../run-file.md) and [Campaigns](../campaigns.md) have examples.", level=1),
        *_tables(Settings, "Run file", "These keys stand above the first table."),
        *_tables(CampaignTable, "Campaign file", "A campaign file also takes all the tables of a run file."),
        *_tables(ProjectionTable, "Projections", "These are the keys of a work chain's input `projections`."),
    ]
