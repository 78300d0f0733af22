"""The rate of the matrix products within the steps of a real run."""

import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from measure import wse2

from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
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


def product_rates(grid: int, stop: float, method: str) -> tuple[float, float]:
    """Flops per second: within the products, and over the whole loop of steps."""
    moments: list[float] = []

    def progress(stage: str, done: int, total: int) -> None:
        if stage == "dynamics":
            if not moments:
                _totals.clear()
            moments.append(time.perf_counter())

    job = Execution(Supervision(progress), backend=Backend(_Library()))
    run_settings(parse_settings(wse2(grid, stop, method=method)), Path(), job)
    return 1e6 * _totals["flops"] / _totals["microseconds"], _totals["flops"] / (moments[-1] - moments[0])
