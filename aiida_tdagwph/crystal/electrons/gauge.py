"""Eigenvectors that do not depend on the linear-algebra library.

A seed fixes the phase of each phonon mode, and the paper's coherence factors carry the phases of Bloch
states. Both repeat on another machine only if the eigenvectors do.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint


def fixed_eigenvectors(matrices: Complexes, degenerate: float) -> tuple[Floats, Complexes]:
    """Eigenvalues (point, n) and eigenvectors as columns (point, n, n) of Hermitian `matrices`.

    Levels closer than `degenerate` are resolved by a fixed matrix without symmetry, and each vector's
    overlap with a fixed vector is made positive.
    """
    values, vectors = np.linalg.eigh(matrices)
    ramp = np.arange(1.0, matrices.shape[-1] + 1)
    probe = np.exp(1j * ramp**2) / np.sqrt(ramp)
    splitter = np.diag(np.cos(ramp**2)) + np.outer(probe, probe.conj())
    tied = np.diff(values, axis=-1) < degenerate
    for point in np.flatnonzero(tied.any(axis=-1)):
        for level in np.split(np.arange(len(ramp)), np.flatnonzero(~tied[point]) + 1):
            if len(level) > 1:
                basis = vectors[point][:, level]
                vectors[point][:, level] = basis @ np.linalg.eigh(adjoint(basis) @ splitter @ basis)[1]
    return values, vectors * np.exp(-1j * np.angle(probe.conj() @ vectors))[:, None, :]
