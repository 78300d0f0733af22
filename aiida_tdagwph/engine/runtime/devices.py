"""Choosing the CPU or a GPU. This is the only module that names CuPy, and it imports it only when asked."""

import math
import os
import platform
import time
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.errors import DeviceError, warn

KERNEL_CACHE = ".cupy_cache"
HEADROOM = 0.1  # of a GPU's free memory, for the gaps between the blocks of CuPy's pool
WORKSPACE = 0.3e9  # bytes of each rank for cuBLAS, cuSOLVER and the compiled kernels
# Only CuPy's pool raises a MemoryError. These are the words of the runtime, the driver, and cuBLAS and cuSOLVER.
_NO_MEMORY = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED"
_INSTALL = 'install it with `pip install ".[cuda12]"` or `".[cuda13]"`, whichever matches the driver'


@dataclass(frozen=True)
class CudaBackend(Backend):
    """`xp` is CuPy as array-api-compat wraps it, and `device` a `cupy.cuda.Device`."""

    budget: float = 0.0  # bytes, fixed before the run allocates anything

    @property
    def name(self) -> str:
        properties = import_module("cupy").cuda.runtime.getDeviceProperties(self.device.id)
        return f"cuda:{self.device.id} ({properties['name'].decode(errors='replace')})"

    @property
    def device_memory(self) -> float:
        return self.budget

    @property
    def card(self) -> str:
        return f"{platform.node()} {self.device.pci_bus_id}"

    def shared_by(self, ranks: int) -> "CudaBackend":
        pool = import_module("cupy").get_default_memory_pool()
        pool.free_all_blocks()
        limit = pool.get_limit() or math.inf  # CUPY_GPU_MEMORY_LIMIT
        return replace(self, budget=usable_memory(min(self.device.mem_info[0] / ranks, limit)))

    def ran_out(self, error: Exception) -> bool:
        return super().ran_out(error) or any(words in str(error) for words in _NO_MEMORY)

    @property
    def mpi_reads_device(self) -> bool:
        return os.environ.get("TDAGWPH_CUDA_AWARE_MPI") == "1"

    def activate(self) -> None:
        self.device.use()

    def wait(self) -> None:
        self.device.synchronize()

    def get(self, array: Array) -> NDArray[Any]:
        return import_module("cupy").asnumpy(array)


def usable_memory(free: float) -> float:
    """The bytes that a rank's arrays may fill, of so many that are free for it on a GPU."""
    return max((1 - HEADROOM) * free - WORKSPACE, 1.0)


def share_cards(backend: Backend, world: Team) -> Backend:
    """Divide each GPU among its ranks. Each measures after all have started CUDA, and before any has allocated."""
    cards = world.collect(backend.card)
    shared = backend.shared_by(cards.count(backend.card))
    world.collect(None)
    return shared


def ranks_per_card(backend: Backend, ranks: int) -> int:
    """On the fullest GPU, if so many ranks were to run on this machine."""
    return 1 if backend.card is None else math.ceil(ranks / import_module("cupy").cuda.runtime.getDeviceCount())


def choose_backend(device: str, folder: Path, local_rank: int = 0) -> Backend:
    """`device` is "auto", "cpu" or "cuda". The ranks of a node take its GPUs in turn, and cache kernels in `folder`."""
    try:
        return Backend() if device == "cpu" else _cuda_backend(folder, local_rank)
    except DeviceError as error:
        if device == "cuda":
            raise
        if find_spec("cupy") is not None:
            warn(f'the run uses the CPU, because {error}; [solver] device = "cpu" asks for that outright')
        return Backend()


def _cuda_backend(folder: Path, local_rank: int) -> Backend:
    if find_spec("cupy") is None:
        raise DeviceError(f'device = "cuda" needs CuPy; {_INSTALL}')
    # CuPy reads this when it is imported. Its default is in the home folder, which a compute node may not write to.
    os.environ.setdefault("CUPY_CACHE_DIR", str(folder.absolute() / KERNEL_CACHE))
    try:
        cupy = import_module("cupy")
        count = cupy.cuda.runtime.getDeviceCount()
        if count == 0:
            raise RuntimeError("the driver lists none")
        backend = CudaBackend(import_module("array_api_compat.cupy"), cupy.cuda.Device(local_rank % count))
        backend.activate()
        # A driver alone does not show that cuBLAS and the kernels' compiler are there.
        matrix = backend.zeros(2, 2) + 1
        backend.get(matrix @ matrix)
        return backend.shared_by(1)
    except Exception as error:  # CuPy's errors have no common base
        raise DeviceError(f"CuPy finds no usable GPU ({' '.join(str(error).split())[:300]})") from error


def product_rate(backend: Backend, size: int, seconds: float = 0.3) -> float:
    """Flops per second of a product of two square complex matrices."""
    matrix, ends = backend.put(np.exp(1j * np.arange(size**2.0)).reshape(size, size)), list[float]()
    other = matrix * 0.5
    while len(ends) < 3 or ends[-1] - ends[0] < seconds:
        _ = matrix @ other
        backend.wait()
        ends.append(time.perf_counter())
    return 8 * size**3 * (len(ends) - 1) / (ends[-1] - ends[0])
