"""A Sphinx extension that completes the pages of `docs/reference` with the descriptions in the code."""

from reference.generate import commands, keys, processes
from reference.generate.markdown import render
from sphinx.application import Sphinx

PAGES = {
    "reference/commands": commands.sections,
    "reference/keys": keys.sections,
    "reference/ports": processes.port_sections,
    "reference/exit-codes": processes.exit_code_sections,
}


def complete(_: Sphinx, page: str, source: list[str]) -> None:
    """Append its generated part to a page."""
    if page in PAGES:
        source[0] += "\n" + render(PAGES[page]())


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
