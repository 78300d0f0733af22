"""What a generated page is made of, and its Markdown."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Section:
    """A heading, its text, and a table whose last column is the description."""

    title: str
    text: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    level: int = 2


def _escaped(text: str) -> str:
    """Descriptions are plain text, except for `code`."""
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if part.startswith("`") else re.sub(r"([*<$\[\]])", r"\\\1", part) for part in parts)


def _row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(" ".join(_escaped(cell).split()).replace("|", r"\|") for cell in cells) + " |"


def render(sections: Iterable[Section]) -> str:
    lines = []
    for section in sections:
        lines += [f"{'#' * section.level} {section.title}", "", _escaped(section.text), ""]
        if section.rows:
            lines += [_row(section.columns), "|---" * len(section.columns) + "|", *map(_row, section.rows), ""]
    return "\n".join(lines)
