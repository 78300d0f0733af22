"""Array type names, and the checks that every input array goes through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph.errors import InputError

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def check_array(name: str, array: NDArray[Any], **axes: int | None) -> None:
    """Refuse an array that is not finite or lacks these axes; a length of None is free."""
    lengths = list(axes.values())
    if array.ndim != len(lengths) or any(n not in (None, found) for n, found in zip(lengths, array.shape, strict=True)):
        wanted = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise InputError(f'"{name}" has shape {array.shape}, but its axes must be ({wanted})')
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        raise InputError(f'"{name}" holds NaN or infinity, first at index {where}')


def adjoint(matrices: Complexes) -> Complexes:
    """The conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)
