"""Options that several commands have."""

import math
from typing import Any

import click


class FiniteRange(click.FloatRange):
    """A range that NaN and infinity are not in."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


memory_option = click.option(
    "--memory-gb",
    "memory",
    type=FiniteRange(min=0, min_open=True),
    callback=lambda _, __, value: value and 1e9 * value,
    help="The host memory that each rank may use.  [default: its share of the machine's]",
)
