"""The seam between the host, which prepares arrays with NumPy, and the library that propagates them.

Past this seam the solvers call only functions of the array API standard.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = Any  # an array of `Backend.xp`


@dataclass(frozen=True)
class Backend:
    """An array library, one of its devices, and a precision."""

    xp: Any = np
    device: Any = "cpu"
    double: bool = True

    @property
    def itemsize(self) -> int:
        """The bytes of one complex number."""
        return 16 if self.double else 8

    def put(self, host: ArrayLike) -> Array:
        """Copy to the device. Whole numbers stay so, and all else becomes complex."""
        array = np.asarray(host)
        kind = np.int64 if array.dtype.kind in "iu" else np.complex128 if self.double else np.complex64
        return self.xp.asarray(np.asarray(array, dtype=kind, order="C"), device=self.device)

    def get(self, array: Array) -> NDArray[Any]:
        """Copy to the host."""
        return np.from_dlpack(array, device="cpu")

    def zeros(self, *shape: int) -> Array:
        """A complex array on the device."""
        return self.xp.zeros(shape, dtype=self.xp.complex128 if self.double else self.xp.complex64, device=self.device)

    def adjoint(self, matrices: Array) -> Array:
        """The conjugate transpose over the last two axes."""
        return self.xp.conj(matrices).mT

    def gather(self, arrays: Array, index: Array) -> Array:
        """(batch, index): elements of each array of a batch, by their position in C order."""
        return self.xp.take(self.xp.reshape(arrays, (arrays.shape[0], -1)), index, axis=1)
