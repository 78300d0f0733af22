"""Prints the seconds of one run that a GPU would leave on the host, and all of them. It needs a single thread.

The run gets NumPy as its device, behind a clock. What the clock does not see is the host's. The argument is the
run's tables as JSON, and the package on the path may be the released one.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_clock = {"seconds": 0.0, "depth": 0}


def _timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        _clock["depth"] += 1
        begun = time.process_time()
        try:
            return _on_device(function(*arguments, **keywords))
        finally:
            _clock["depth"] -= 1
            _clock["seconds"] += (time.process_time() - begun) * (_clock["depth"] == 0)

    return call


def _on_device(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_on_device, value))
    return value.view(_DeviceArray) if isinstance(value, np.ndarray) else value


class _DeviceArray(np.ndarray):
    """Its operators are timed."""


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _form in ("", "r", "i"):
        setattr(_DeviceArray, f"__{_form}{_name}__", _timed(getattr(np.ndarray, f"__{_form}{_name}__")))
for _name in ("neg", "getitem", "setitem"):
    setattr(_DeviceArray, f"__{_name}__", _timed(getattr(np.ndarray, f"__{_name}__")))


class _Library:
    """NumPy, with its functions timed."""

    def __init__(self, module: Any = np) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        if name in ("linalg", "fft") and not callable(found):
            return _Library(found)
        return found if isinstance(found, type) or not callable(found) else _timed(found)


def main() -> None:
    simulation = import_module("aiida_tdagwph.simulation")
    job = getattr(simulation, "Execution", None) or simulation.Job
    settings, begun = simulation.parse_settings(json.loads(sys.argv[1])), time.process_time()
    simulation.run_settings(settings, Path(), job(backend=simulation.Backend(_Library())))
    seconds = time.process_time() - begun
    print(seconds - _clock["seconds"], seconds)


if __name__ == "__main__":
    main()
