"""Two routines of SciPy's LAPACK and BLAS, called so that other threads go on meanwhile. Its wrappers hold the GIL."""

import ctypes
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

_PREFIXES = {np.dtype(np.complex64): "c", np.dtype(np.complex128): "z"}


@cache
def _routine(module: ModuleType, name: str) -> Any:
    """SciPy exports each for Cython, as a capsule with the address of a function that takes pointers."""
    capsule = module.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label(capsule)))


def _call(module: ModuleType, name: str, *arguments: bytes | int | NDArray[Any]) -> None:
    arrays = [np.array([value], dtype=np.intc) if isinstance(value, int) else value for value in arguments]
    _routine(module, name)(*(x if isinstance(x, bytes) else ctypes.c_void_p(x.ctypes.data) for x in arrays))


def cholesky(matrix: NDArray[Any]) -> NDArray[Any]:
    """The factor of a complex matrix in C order, in place of its lower triangle. The upper one stays as it was."""
    matrix, failed = np.ascontiguousarray(matrix), np.zeros(1, dtype=np.intc)
    _call(cython_lapack, f"{_PREFIXES[matrix.dtype]}potrf", b"U", len(matrix), matrix, max(len(matrix), 1), failed)
    if failed[0]:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return matrix


def solve_lower(root: NDArray[Any], kets: NDArray[Any], adjoint: bool) -> NDArray[Any]:
    """The inverse of the lower triangle of `root`, or of its adjoint, times the columns `kets`."""
    root, solved = np.ascontiguousarray(root), np.array(kets, dtype=root.dtype, order="C")
    if solved.size:  # BLAS sees the transposes
        form = b"R", b"U", b"C" if adjoint else b"N", b"N", solved.shape[1], len(root), np.ones(1, dtype=root.dtype)
        _call(cython_blas, f"{_PREFIXES[root.dtype]}trsm", *form, root, len(root), solved, solved.shape[1])
    return solved
