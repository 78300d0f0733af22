"""How fast a device does each kind of `Work`, measured in about a second."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.engine.cost.counts import Work
from aiida_tdagwph.engine.runtime.backend import Backend


@dataclass(frozen=True)
class Speed:
    """Per second."""

    dense: float
    thin: float
    elements: float
    calls: float

    def seconds(self, work: Work) -> float:
        return work.dense / self.dense + work.thin / self.thin + work.elements / self.elements + work.calls / self.calls


def product_rate(backend: Backend, size: int, seconds: float = 0.3) -> float:
    """Flops per second of a product of two square complex matrices."""
    matrix = backend.put(np.exp(1j * np.arange(size**2.0)).reshape(size, size))
    other = matrix * 0.5
    return 8 * size**3 / _duration(lambda: matrix @ other, backend, seconds)


def measure_speed(backend: Backend, size: int, threaded: bool = False) -> Speed:
    """For matrices of about this size, with the backend's threads or with those of BLAS."""
    size = int(np.clip(size, 16, 1000 if backend.device_memory is None else 4000))
    block = max(size // 3, 8)
    stack, vectors, small = backend.zeros(24, block, block) + 1, backend.zeros(24, block, 6) + 1, backend.zeros(2, 2)
    large = backend.zeros(4_000_000) + 1  # a run's arrays do not stay in the cache either
    calls = 0.3 / _duration(lambda: small + small, backend, 0.02)
    with backend.threaded() if threaded else nullcontext():
        return Speed(
            dense=product_rate(backend, size),
            thin=8 * 6 * math.prod(stack.shape) / _duration(lambda: stack @ vectors, backend, 0.1),
            elements=large.shape[0] / _duration(lambda: large * large, backend, 0.1),
            calls=calls,
        )


def _duration(operation: Callable[[], object], backend: Backend, seconds: float) -> float:
    """For each call, where all the backend's threads that are working make them side by side."""

    def rate(_: int) -> float:
        operation()
        backend.wait()
        begun, count = time.perf_counter(), 0
        while count < 2 or time.perf_counter() - begun < seconds:
            operation()
            backend.wait()
            count += 1
        return count / (time.perf_counter() - begun)

    return 1 / sum(backend.threads.map(rate, range(backend.threads.count)))
