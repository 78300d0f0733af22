"""How fast a device is now."""

import time
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.engine.runtime.backend import Backend

CALLS = 50  # of each kind that are timed


@dataclass(frozen=True)
class Pace:
    """In the precision that it was measured in."""

    call: float  # seconds of an array call that has next to nothing to do
    rate: float  # flops per second of a large product


def measure_pace(backend: Backend) -> Pace:
    """It takes about a fifth of a second."""
    xp, small, order = backend.xp, backend.zeros(8, 8, 8), backend.put(np.arange(8))
    for count in (1, CALLS):  # a GPU loads each kernel at its first call
        begun = time.perf_counter()
        for _ in range(count):
            small = (small @ xp.take(small, order, axis=0) + small)[...] * 0.5
        backend.wait()
    call = (time.perf_counter() - begun) / (5 * CALLS)
    return Pace(call, product_rate(backend, 600 if backend.on_host else 2000, 0.1))


def product_rate(backend: Backend, size: int, seconds: float = 0.3) -> float:
    """Flops per second of a product of two square complex matrices."""
    matrix, ends = backend.zeros(size, size) + backend.put(np.exp(1j * np.arange(size) ** 2)), list[float]()
    other = matrix * 0.5
    while len(ends) < 3 or ends[-1] - ends[0] < seconds:
        _ = matrix @ other
        backend.wait()
        ends.append(time.perf_counter())
    return 8 * size**3 * (len(ends) - 1) / (ends[-1] - ends[0])
