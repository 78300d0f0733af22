"""What a generated page is made of, and its Markdown."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Section:
    """A heading, its text, and a table whose last column is the description."""

    title: str
    text: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    level: int = 2


def link(title: str) -> str:
    """To the section of that title on the same page."""
    anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
    return f"[`{title}`](#{anchor})"


def enumeration(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def _escaped(text: str) -> str:
    """Descriptions are plain text, except for `code` and links."""
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if part.startswith("`") else re.sub(r"([*$]|<(?! ))", r"\\\1", part) for part in parts)


def _row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(" ".join(_escaped(cell).split()).replace("|", r"\|") for cell in cells) + " |"


def _blocks(section: Section) -> Iterator[str]:
    yield f"{'#' * section.level} {section.title}"
    if section.text:
        yield _escaped(section.text)
    if section.rows:
        yield "\n".join([_row(section.columns), "|---" * len(section.columns) + "|", *map(_row, section.rows)])


def render(sections: Iterable[Section]) -> str:
    return "\n\n".join(block for section in sections for block in _blocks(section))
