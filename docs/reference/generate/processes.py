"""The jobs and work chains of the plugin."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

_FIRST = "tdagwph.main", "tdagwph.dynamics", "tdagwph.dynamics.base", "tdagwph.material"


@cache
def processes() -> dict[str, Any]:
    """By entry point, with those first that most people launch."""
    points = [point for group in ("aiida.calculations", "aiida.workflows") for point in entry_points(group=group)]
    found = {point.name: point.load() for point in points if point.name.startswith("tdagwph.")}
    return {name: found[name] for name in (*_FIRST, *sorted(found))}
