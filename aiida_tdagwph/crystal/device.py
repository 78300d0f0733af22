"""Where the large matrices of a crystal are built. The engine's `Backend` is such a `Device`, and so is the host."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # an array of `Device.xp`


class Device(Protocol):
    """Code that takes one calls only functions of the array API standard on what it has put there."""

    @property
    def xp(self) -> Any: ...

    @property
    def device(self) -> Any: ...

    def put_as_is(self, host: NDArray[Any]) -> Array: ...

    def get(self, array: Array) -> NDArray[Any]: ...


class _Host:
    xp: Any = np
    device = "cpu"

    def put_as_is(self, host: NDArray[Any]) -> Array:
        return host

    def get(self, array: Array) -> NDArray[Any]:
        return array


HOST: Device = _Host()


def rows_of(array: Array, numbers: NDArray[Any], device: Device) -> Array:
    """Those along the first axis, by `numbers` that are on the host."""
    return device.xp.take(array, device.put_as_is(numbers), axis=0)


def plus_diagonal(matrix: Array, values: NDArray[Any], device: Device) -> Array:
    """The sum, which may overwrite the `matrix`."""
    xp = device.xp
    flat = xp.reshape(matrix, (-1,))
    flat[:: matrix.shape[0] + 1] += xp.astype(device.put_as_is(values), matrix.dtype)
    return xp.reshape(flat, matrix.shape)
