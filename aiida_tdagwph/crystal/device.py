"""Where the large matrices of a crystal are built. The engine's `Backend` is such a `Device`, and so is the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph.compiled import lapack
from aiida_tdagwph.compiled.library import Loops, loops
from aiida_tdagwph.threads import Item, Outcome, Threads, map_in_threads

STRIP = 64  # rows

Array: TypeAlias = Any  # an array of `Device.xp`


@dataclass(frozen=True)
class Device:
    """Code that takes one calls only its methods and functions of the array API standard on what it has put there."""

    xp: Any = np
    device: Any = "cpu"

    @property
    def on_host(self) -> bool:
        """Whether the arrays are NumPy's, so that work is best cut up for the threads and their caches."""
        return self.xp is np

    def compiled(self, name: str, double: bool = False) -> Loops | None:
        """The loops of that C file, if they can take this device's arrays."""
        return loops(name, double) if self.on_host else None

    def map(
        self,
        task: Callable[[Item], Outcome],
        items: Sequence[Item],
        report: Callable[[int, int], None] = lambda *_: None,
    ) -> list[Outcome]:
        """The host's threads share the tasks. Another device gets them one after the other."""
        return (map_in_threads if self.on_host else Threads().map)(task, items, report)

    def dealt(self, count: int) -> list[int]:
        """This rank's share of so many tasks, the largest of which come first. A lone rank has all."""
        return list(range(count))

    def pooled(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Those of all the ranks that were `dealt` tasks."""
        return outcomes

    def put_as_is(self, host: NDArray[Any]) -> Array:
        """Copy to the device in the array's own type."""
        return self.xp.asarray(host, device=self.device)

    def put_single(self, host: NDArray[Any]) -> Array:
        """Copy to the device in single precision. Real numbers stay real."""
        return self.put_as_is(np.ascontiguousarray(host, np.complex64 if np.iscomplexobj(host) else np.float32))

    def get(self, array: Array) -> NDArray[Any]:
        """Copy to the host."""
        return np.from_dlpack(array, device="cpu")

    def adjoint(self, matrices: Array) -> Array:
        """The conjugate transpose over the last two axes."""
        return self.xp.conj(matrices).mT

    def squares(self, array: Array) -> Array:
        """|array|², which is real."""
        return self.xp.real(array) ** 2 + self.xp.imag(array) ** 2

    def squared_lengths(self, rows: Array) -> Array:
        """Σ |rows|² along the last axis. CuPy's `vecdot` is a slow stand-in."""
        return np.vecdot(rows, rows).real if self.on_host else self.xp.sum(self.xp.abs(rows) ** 2, axis=-1)

    def transposed(self, matrix: Array) -> Array:
        """A copy in C order. The host makes it in strips that stay in its cache."""
        result = self.xp.empty(matrix.shape[::-1], dtype=matrix.dtype, device=self.device)
        height = STRIP if self.on_host else max(matrix.shape[0], 1)
        for start in range(0, matrix.shape[0], height):
            rows = slice(start, min(start + height, matrix.shape[0]))
            result[:, rows] = matrix[rows, :].mT
        return result

    def real_product(self, real: Array, matrix: Array) -> Array:
        """A real matrix times a complex one. The host takes the latter as a real one, which halves the work."""
        if self.on_host:
            return (real @ np.ascontiguousarray(matrix).view(real.dtype)).view(matrix.dtype)
        return self.xp.astype(real, matrix.dtype) @ matrix

    def cholesky(self, matrix: Array) -> Array:
        """Its lower factor for `solve_lower`, which may take its place. If there is none, it raises `LinAlgError`."""
        return lapack.cholesky(matrix) if self.on_host else self.xp.linalg.cholesky(matrix)

    def solve_lower(self, root: Array, kets: Array, adjoint: bool = False) -> Array:
        """The inverse of a lower triangle, or of its adjoint, times the columns `kets`."""
        if self.on_host:
            return lapack.solve_lower(root, kets, adjoint)
        return self.xp.linalg.solve(self.adjoint(root) if adjoint else root, kets)


HOST = Device()


def rows_of(array: Array, numbers: NDArray[Any], device: Device) -> Array:
    """Those along the first axis, by `numbers` that are on the host. Their axes take its place."""
    rows = device.xp.take(array, device.put_as_is(numbers.ravel()), axis=0)
    return rows if numbers.ndim == 1 else device.xp.reshape(rows, (*numbers.shape, *array.shape[1:]))


def plus_diagonal(matrix: Array, values: NDArray[Any], device: Device) -> Array:
    """The sum, which may overwrite the `matrix`."""
    xp = device.xp
    flat = xp.reshape(matrix, (-1,))
    flat[:: matrix.shape[0] + 1] += xp.astype(device.put_as_is(values), matrix.dtype)
    return xp.reshape(flat, matrix.shape)
