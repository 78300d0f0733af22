"""Choosing the CPU or a GPU. This is the only module that names CuPy, and it imports it only when asked."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aiida_tdagwph.compiled.cache import cache_folder
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.errors import DeviceError, warn

LARGE_COPY = 1 << 26  # bytes
HEADROOM = 0.1  # of a GPU's free memory, for the gaps between the blocks of CuPy's pool
WORKSPACE = 0.3e9  # bytes of each rank for cuBLAS, cuSOLVER and the compiled kernels
# Only CuPy's pool raises a MemoryError. These are the words of the runtime, the driver, and cuBLAS and cuSOLVER.
_NO_MEMORY = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED"
_INSTALL = 'install it with `pip install ".[cuda12]"` or `".[cuda13]"`, whichever matches the driver'


@dataclass(frozen=True)
class CudaBackend(Backend):
    """`xp` is CuPy as array-api-compat wraps it, and `device` a `cupy.cuda.Device`."""

    budget: float = 0.0  # bytes, fixed before the run allocates anything
    ceiling: float = math.inf  # of the budget, where other runs of the job use the same GPU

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
        budget = usable_memory(min(self.device.mem_info[0] / ranks, limit))
        return replace(self, budget=min(budget, self.ceiling))

    def capped(self) -> "CudaBackend":
        return replace(self, ceiling=self.budget)

    def ran_out(self, error: Exception) -> bool:
        return super().ran_out(error) or any(words in str(error) for words in _NO_MEMORY)

    @property
    def mpi_reads_device(self) -> bool:
        return os.environ.get("TDAGWPH_CUDA_AWARE_MPI") == "1"

    @property
    def libraries(self) -> tuple[str, ...]:
        return *super().libraries, "cupy"

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """The pool is held to this rank's share of the GPU. cuSOLVER's failures raise, which by default they do not."""
        with self.device, super().guarded(), import_module("cupyx").errstate(linalg="raise"):
            pool = import_module("cupy").get_default_memory_pool()
            before = pool.get_limit()
            pool.set_limit(size=min(math.ceil(self.budget / (1 - HEADROOM)), before or math.inf))
            try:
                yield
            finally:
                pool.set_limit(size=before)

    def solve_lower(self, root: Array, kets: Array, adjoint: bool = False) -> Array:
        return import_module("cupyx.scipy.linalg").solve_triangular(
            root, kets, trans="C" if adjoint else "N", lower=True
        )

    def put_as_is(self, host: NDArray[Any]) -> Array:
        array = super().put_as_is(host)
        if host.nbytes > LARGE_COPY:  # it went through pinned memory, which CuPy would keep at the job's expense
            self.wait()
            import_module("cupy").get_default_pinned_memory_pool().free_all_blocks()
        return array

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


def find_backend(device: str, folder: Path, local_rank: int = 0) -> Backend:
    """For "cpu" or "cuda", and for "auto" a GPU if there is one. The ranks of a node take its GPUs in turn.

    CuPy's kernels are kept in the `folder` only if there is no lasting place for them.
    """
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
    if "CUPY_CACHE_DIR" not in os.environ:
        lasting = cache_folder()
        os.environ["CUPY_CACHE_DIR"] = str(lasting / "cupy" if lasting else folder.absolute() / ".cupy_cache")
    try:
        cupy = import_module("cupy")
        count = cupy.cuda.runtime.getDeviceCount()
        if count == 0:
            raise RuntimeError("the driver lists none")
        backend = CudaBackend(import_module("array_api_compat.cupy"), cupy.cuda.Device(local_rank % count))
        backend.device.use()
        # A driver alone does not show that cuBLAS and the kernels' compiler are there.
        matrix = backend.zeros(2, 2) + 1
        backend.get(matrix @ matrix)
        return backend.shared_by(1)
    except Exception as error:  # CuPy's errors have no common base
        raise DeviceError(f"CuPy finds no usable GPU ({' '.join(str(error).split())[:300]})") from error
