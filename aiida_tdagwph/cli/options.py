"""Options that several commands have."""

import math
from typing import Any

import click

from aiida_tdagwph import __version__
from aiida_tdagwph.errors import VersionError
from aiida_tdagwph.versions import same_series


class FiniteRange(click.FloatRange):
    """A range that NaN and infinity are not in."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


def require_version(required: str | None) -> None:
    """Refuse to serve a plugin of another series."""
    if required is not None and not same_series(required, __version__):
        raise VersionError(f"this engine is version {__version__}, but {required} is required; install that")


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
