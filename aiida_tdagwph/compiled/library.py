"""Building the C files for this very processor when they are first needed, and calling their functions."""

import ctypes
import hashlib
import math
import os
import platform
import re
import shlex
import subprocess
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from aiida_tdagwph.compiled.cache import cache_folder

SWITCH = "TDAGWPH_COMPILED"  # 0 turns them off
SOURCES = Path(__file__).parent
FLAGS = "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-std=gnu11", "-fno-strict-aliasing", "-fPIC", "-shared"
TUNINGS = "-march=native", "-mcpu=native"  # for x86, and for the compilers of other processors that lack the first
PATIENCE = 120  # seconds for the compiler

_BUILDING = threading.Lock()


class Loops:
    """The functions of one C file in one precision. They take whole numbers and arrays, and release the GIL."""

    def __init__(self, path: Path, double: bool) -> None:
        self._library = ctypes.CDLL(str(path))
        self.real = np.dtype(np.float64 if double else np.float32)
        self.complex = np.result_type(self.real, np.complex64)
        self.lanes: int = self._library.lane_count()  # the real numbers in one of the processor's vectors

    def __call__(self, function: str, *arguments: NDArray[Any] | int) -> None:
        """Arrays are in C order, and hold 64-bit whole numbers or else numbers of this precision."""
        if getattr(self._library, function)(*map(self._argument, arguments)):
            raise MemoryError(f"no room for the work space of {function}")

    def _argument(self, value: NDArray[Any] | int) -> ctypes.c_void_p | ctypes.c_int64:
        if not isinstance(value, np.ndarray):
            return ctypes.c_int64(value)
        if not value.flags.c_contiguous or value.dtype not in (self.real, self.complex, np.int64):
            raise TypeError(f"a compiled loop cannot take an array of {value.dtype} with the strides {value.strides}")
        return ctypes.c_void_p(value.ctypes.data)


def aligned(shape: tuple[int, ...], kind: DTypeLike) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no vector of it lies across two."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    memory = np.empty(size + 64, dtype=np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(kind).reshape(shape)


def loops(name: str, double: bool = False) -> Loops | None:
    """Those of the C file of this name, or None if the plain twins must do."""
    found = _wanted(name, double)
    return found if isinstance(found, Loops) else None


def why_plain(name: str) -> str | None:
    """Why there are no `loops`, if so."""
    found = _wanted(name, False)
    return found if isinstance(found, str) else None


def _wanted(name: str, double: bool) -> Loops | str:
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH} is 0"
    with _BUILDING:
        return _loaded(name, double)


@cache
def _loaded(name: str, double: bool) -> Loops | str:
    source, flags = SOURCES / f"{name}.c", [*FLAGS, f"-DREAL={'double' if double else 'float'}"]
    parts = source.read_text(), (SOURCES / "lanes.h").read_text(), flags, _processor()
    file, folder = f"{name}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}.so", cache_folder()
    with suppress(OSError):
        if folder is not None:
            return Loops(folder / file, double)
    try:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            _compile(source, flags, built := Path(scratch) / file)
            return Loops(built if folder is None else built.replace(folder / file), double)
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        return " ".join(str(error).split())[:300]


def _compile(source: Path, flags: list[str], built: Path) -> None:
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    for tuning in TUNINGS:
        command = [*compiler, *flags, tuning, str(source), "-o", str(built)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=PATIENCE)
        except FileNotFoundError as error:
            raise OSError(f"there is no C compiler named {compiler[0]}") from error
        if done.returncode == 0:
            return
    raise OSError(f"{compiler[0]} failed: {done.stderr}")


def _processor() -> str:
    """Equal for the nodes of a cluster that can run each other's code."""
    with suppress(OSError):
        if features := re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return f"{platform.machine()} {platform.libc_ver()} {features[0]}"
    return f"{platform.machine()} {platform.node()}"
