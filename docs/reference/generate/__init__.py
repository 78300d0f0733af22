"""The pages of `docs/reference`, made from the descriptions in the code.

To add a page, write a function that gives its sections, and name it in `PAGES` and in `docs/index.md`.
"""

from pathlib import Path

from docs.reference.generate import approximations, commands, exit_codes, keys, ports
from docs.reference.generate.markdown import render

COMMAND = "python -m docs.reference.generate"
FOLDER = Path(__file__).parents[1]
PAGES = {
    "commands.md": commands.sections,
    "keys.md": keys.sections,
    "approximations.md": approximations.sections,
    "ports.md": ports.sections,
    "exit-codes.md": exit_codes.sections,
}


def page(name: str) -> str:
    """The Markdown that the page should have."""
    return f"{render(PAGES[name]())}\n\n---\n\nThis page is written from the code by `{COMMAND}`.\n"
