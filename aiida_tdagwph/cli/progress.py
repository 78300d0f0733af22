"""Progress on standard error."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click
from tqdm import tqdm

from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.series.runner import Runner


@contextmanager
def progress_bars(hidden: bool) -> Iterator[Progress]:
    """One bar for each stage. In a log file they are redrawn less often."""
    bar: Any = None

    def show(stage: str, done: int, total: int) -> None:
        nonlocal bar
        if hidden:
            return
        if bar is None or bar.desc != stage:
            shown.close()
            layout = "{desc:<9}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            bar = tqdm(desc=stage, total=total, bar_format=layout, mininterval=0.2 if sys.stderr.isatty() else 10)
            shown.callback(bar.close)
        bar.update(done - bar.n)

    with ExitStack() as shown:
        yield show


def printing_runner(world: World | None = None) -> Runner:
    """It says which run is on, with its warnings, and with its bars unless other ranks would draw over them."""
    ranks = world or World()
    return Runner(
        lambda line: click.echo(line, err=True),
        lambda warning: click.echo(f"Warning: {warning}", err=True),
        lambda: progress_bars(hidden=ranks.size > 1),
        world=ranks,
    )
