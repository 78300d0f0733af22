"""Products with a sparse matrix on any device."""

from typing import Any

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.device import Array, Device

SHORT = 4  # entries; rows up to this length are all padded to the longest of them
GATHERED = 50_000  # rows of the dense factor that are gathered at once


class SparseMatrix:
    """It multiplies arrays of the type `kind` along their first axis.

    The host has SciPy. Another device pads rows of about equal length, and gathers what they need.
    """

    def __init__(self, matrix: sparse.sparray, kind: Any, device: Device) -> None:
        self._xp, self._kind = device.xp, np.dtype(kind)
        entries = kind if np.iscomplexobj(matrix) else self._kind.type(0).real.dtype
        self._rows = sparse.csr_array(matrix, dtype=entries, copy=True)  # SciPy may sort the caller's indices in place
        self._groups: list[tuple[Array, Array]] = []
        if device.on_host:
            return
        counts = np.diff(self._rows.indptr)
        octaves = np.ceil(np.log2(counts.clip(1))) * (counts.max(initial=0) > SHORT)
        order = np.argsort(octaves, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(octaves[order])) + 1):
            width = max(int(counts[members].max(initial=0)), 1)
            for rows in np.array_split(members, min(-(-len(members) * width // GATHERED), len(members)) or 1):
                filled = np.arange(width) < counts[rows, None]
                places = (self._rows.indptr[rows, None] + np.arange(width))[filled]
                columns, values = np.zeros(filled.shape, dtype=np.int64), np.zeros(filled.shape, dtype=kind)
                columns[filled], values[filled] = self._rows.indices[places], self._rows.data[places]
                self._groups.append((device.put_as_is(columns.ravel()), device.put_as_is(values[:, None])))
        self._order = device.put_as_is(np.argsort(order)) if octaves.any() else None

    def __matmul__(self, array: Array) -> Array:
        """(row, 1, column), from an array (its column, column), which may have an axis of length 1 in between."""
        xp, width = self._xp, array.shape[-1]
        if not self._groups:
            dense = np.ascontiguousarray(array).reshape(-1, width).view(self._rows.dtype)
            return (self._rows @ dense).view(self._kind)[:, None]
        parts = [
            values @ xp.reshape(xp.take(array, columns, axis=0), (values.shape[0], values.shape[2], width))
            for columns, values in self._groups
        ]
        product = parts[0] if len(parts) == 1 else xp.concat(parts)
        return product if self._order is None else xp.take(product, self._order, axis=0)
