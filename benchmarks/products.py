"""Prints the flops per second of a large product, of those in a run's steps, and over the whole loop of steps.

The arguments are the grid's side, the last time and the solver. It needs a single thread. Only the multiplications that
a product cannot avoid are counted, and its time holds the packing and the mixing of its planes.
"""

import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from measure import wse2

from aiida_tdagwph.compiled.library import Loops
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.pace import product_rate
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.simulation import Execution, run_settings

_totals: Counter[str] = Counter()


class _Timed(np.ndarray):
    """An array that counts the flops and the microseconds of its products."""

    def __matmul__(self, other: Any) -> Any:
        begun = time.perf_counter()
        product = np.matmul(self.view(np.ndarray), np.asarray(other))
        _totals.update(
            flops=(8 if np.iscomplexobj(product) else 2) * product.size * self.shape[-1],
            microseconds=round(1e6 * (time.perf_counter() - begun)),
        )
        return product.view(_Timed)


class _Library:
    """NumPy, whose functions return timed arrays."""

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        if isinstance(found, type) or not callable(found):
            return found
        return lambda *arguments, **keywords: np.asarray(found(*arguments, **keywords)).view(_Timed)


class _Host(Backend):
    """It keeps the compiled loops, though its library is not NumPy itself."""

    on_host = True


def _timed_loop(loops: Loops, function: str, *arguments: Any, call: Any = Loops.__call__) -> None:
    begun = time.perf_counter()
    call(loops, function, *arguments)
    if function in ("product", "pack_right"):
        _totals.update(microseconds=round(1e6 * (time.perf_counter() - begun)))
    if function == "product":
        _, _, columns, depth, _, _, _, products, _, _, hermitian, first, stop = arguments
        width = columns - (first + stop - 1) / 2 if hermitian else columns
        _totals.update(flops=round(2 * products * (stop - first) * width * depth))


def product_rates(grid: int, stop: float, method: str) -> tuple[float, float]:
    """Flops per second: within the products, and over the whole loop of steps."""
    moments: list[float] = []

    def progress(stage: str, done: int, total: int) -> None:
        if stage == "dynamics":
            if not moments:
                _totals.clear()
            moments.append(time.perf_counter())

    job = Execution(Supervision(progress), backend=_Host(_Library()))
    with mock.patch.object(Loops, "__call__", _timed_loop):
        run_settings(parse_settings(wse2(grid, stop, method=method)), Path(), job)
    return 1e6 * _totals["flops"] / _totals["microseconds"], _totals["flops"] / (moments[-1] - moments[0])


if __name__ == "__main__":
    before = product_rate(Backend(double=False), 2000, 3.0)
    rates = product_rates(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3])
    print((before + product_rate(Backend(double=False), 2000, 3.0)) / 2, *rates)
