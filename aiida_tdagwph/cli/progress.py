"""Progress bars on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from aiida_tdagwph.engine.problem import Progress


@contextmanager
def progress_bars(hidden: bool) -> Iterator[Progress]:
    """One bar for each stage. In a log file they are redrawn less often."""
    bars: list[Any] = []

    def show(stage: str, done: int, total: int) -> None:
        if hidden:
            return
        if not bars or bars[-1].desc != stage:
            close()
            layout = "{desc:<9}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            bars.append(
                tqdm(desc=stage, total=total, bar_format=layout, mininterval=0.2 if sys.stderr.isatty() else 10)
            )
        bars[-1].update(done - bars[-1].n)

    def close() -> None:
        if bars:
            bars.pop().close()

    try:
        yield show
    finally:
        close()
