"""The options and the lines of output that several commands have."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from aiida_tdagwph import __version__
from aiida_tdagwph.errors import VersionError
from aiida_tdagwph.versions import same_series

PATH = click.Path(path_type=Path)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


class FiniteRange(click.FloatRange):
    """A range that NaN and infinity are not in."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


def require_version(required: str | None) -> None:
    """Refuse to serve a plugin of another series."""
    if required is not None and not same_series(required, __version__):
        raise VersionError(f"this engine is version {__version__}, but {required} is required; install that")


def output_option(default: str, text: str) -> Callable[[Any], Any]:
    """`-o`, with this text as its help."""
    return click.option("-o", "--output", type=PATH, default=default, show_default=True, help=text)


def echo_written(kind: str, output: Path) -> None:
    """The last line of an import."""
    click.echo(f"{kind:<10}{output} ({output.stat().st_size / 1e6:.1f} MB)")


profile_option = click.option("-p", "--profile", help="The AiiDA profile.  [default: AiiDA's default profile]")
version_option = click.option(
    "--require-version", hidden=True, expose_value=False, callback=lambda _, __, value: require_version(value)
)
memory_option = click.option(
    "--memory-gb",
    "memory",
    type=FiniteRange(min=0, min_open=True),
    callback=lambda _, __, value: value and 1e9 * value,
    help="The host memory that each rank may use.  [default: its share of the machine's]",
)
