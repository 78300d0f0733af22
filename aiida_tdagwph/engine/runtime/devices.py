"""Choosing the CPU or a GPU. This is the only module that names CuPy, and it imports it only when asked."""

import os
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.errors import DeviceError

KERNEL_CACHE = ".cupy_cache"
_INSTALL = 'install it with `pip install ".[cuda12]"` or `".[cuda13]"`, whichever matches the driver'


@dataclass(frozen=True)
class CudaBackend(Backend):
    """`xp` is CuPy as array-api-compat wraps it, and `device` a `cupy.cuda.Device`."""

    @property
    def name(self) -> str:
        properties = import_module("cupy").cuda.runtime.getDeviceProperties(self.device.id)
        return f"cuda:{self.device.id} ({properties['name'].decode(errors='replace')})"

    @property
    def device_memory(self) -> float:
        return float(self.device.mem_info[1])

    @property
    def mpi_reads_device(self) -> bool:
        return os.environ.get("TDAGWPH_CUDA_AWARE_MPI") == "1"

    def activate(self) -> None:
        self.device.use()

    def wait(self) -> None:
        self.device.synchronize()

    def get(self, array: Array) -> NDArray[Any]:
        return import_module("cupy").asnumpy(array)


def choose_backend(device: str, folder: Path, local_rank: int = 0) -> Backend:
    """`device` is "auto", "cpu" or "cuda". The ranks of a node take its GPUs in turn, and cache kernels in `folder`."""
    try:
        return Backend() if device == "cpu" else _cuda_backend(folder, local_rank)
    except DeviceError:
        if device == "cuda":
            raise
        return Backend()


def _cuda_backend(folder: Path, local_rank: int) -> CudaBackend:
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
    except Exception as error:  # CuPy's errors have no common base
        raise DeviceError(f"CuPy finds no usable GPU ({' '.join(str(error).split())[:300]})") from error
    return backend
