"""Prints the seconds of one run that a GPU would leave on the host, all its seconds, and its array calls.

The run gets NumPy as its device, behind a clock, and needs a single thread. What the clock does not see is the host's.
The last two numbers are the calls in all, and those of a typical step. The argument is the run's tables as JSON, and
the package on the path may be a released one.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_clock = {"seconds": 0.0, "depth": 0, "calls": 0}


def _timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        _clock["calls"] += _clock["depth"] == 0
        _clock["depth"] += 1
        begun = time.perf_counter()
        try:
            return _on_device(function(*arguments, **keywords))
        finally:
            _clock["depth"] -= 1
            _clock["seconds"] += (time.perf_counter() - begun) * (_clock["depth"] == 0)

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
for _name in ("neg", "gt", "le", "getitem", "setitem"):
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


def _stand_in(backend: Any) -> Any:
    """NumPy would factorise in double precision, which a GPU does not, and so flatter the host's share."""
    if not hasattr(backend, "solve_lower"):
        return backend(_Library())
    host = backend()
    methods = {name: staticmethod(_timed(getattr(host, name))) for name in ("cholesky", "solve_lower")}
    return type("StandIn", (backend,), methods)(_Library())


def main() -> None:
    simulation, steps = import_module("aiida_tdagwph.simulation"), list[float]()
    job = getattr(simulation, "Execution", None) or simulation.Job
    supervision = simulation.Supervision(lambda stage, *_: steps.extend([_clock["calls"]] * (stage == "dynamics")))
    settings, begun = simulation.parse_settings(json.loads(sys.argv[1])), time.perf_counter()
    simulation.run_settings(settings, Path(), job(supervision, backend=_stand_in(simulation.Backend)))
    seconds, each = time.perf_counter() - begun, np.diff(steps)
    print(seconds - _clock["seconds"], seconds, _clock["calls"], each[each < 20 * np.median(each)].mean())


if __name__ == "__main__":
    main()
