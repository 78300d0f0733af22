"""A System file as dense matrices, whose rows and columns are all the Bloch states of the grid.

An `electron` is a conduction state (k, c), a `hole` is a valence state (k, v), and a `pair` is (electron, hole).
"""

from dataclasses import dataclass

import h5py
import numpy as np

MOST_PAIRS = 600


@dataclass(frozen=True)
class Matrices:
    plus: np.ndarray  # (k, q): the number of k + q
    minus: np.ndarray  # (q,): the number of −q
    conduction: np.ndarray  # (k, c), eV
    valence: np.ndarray  # (k, v), eV
    dipole: np.ndarray  # (electron, hole, 3), Å
    kernel: np.ndarray  # (pair, pair), eV
    pairs: np.ndarray  # (q, k·c·v): the numbers of the pairs of momentum q
    phonon_energies: np.ndarray  # (q, ν), eV
    conduction_coupling: np.ndarray  # (q, ν, electron, electron): g/√Nq, eV
    valence_coupling: np.ndarray  # (q, ν, hole, hole): g/√Nq, eV


def grid_sums(grid):
    """The numbers of k + q and of −q, on a grid in C order that wraps around."""
    points = np.indices(grid).reshape(3, -1)
    plus = np.ravel_multi_index(points[:, :, None] + points[:, None, :], grid, mode="wrap")
    minus = np.ravel_multi_index(-points, grid, mode="wrap")
    return plus, minus


def check_pairs(points, conduction_bands, valence_bands):
    pairs = points**2 * conduction_bands * valence_bands
    if pairs > MOST_PAIRS:
        raise ValueError(f"the System has {pairs} pairs, and the limit is {MOST_PAIRS}; take fewer k points or bands")


def read_matrices(path):
    with h5py.File(path) as file:
        check_pairs(*file["dipole"].shape[:3])
        plus, minus = grid_sums(tuple(file["grid"][()]))
        dipole = file["dipole"][()]
        pairs = _pairs(plus, *dipole.shape[1:3])
        return Matrices(
            plus=plus,
            minus=minus,
            conduction=file["energies/conduction"][()],
            valence=file["energies/valence"][()],
            dipole=np.stack([_scattering(dipole[..., axis], plus[:, 0]) for axis in range(3)], axis=-1),
            kernel=_kernel(file["kernel"][()], pairs),
            pairs=pairs,
            phonon_energies=file["phonon_energies"][()],
            conduction_coupling=_coupling(file["coupling/conduction"][()], plus),
            valence_coupling=_coupling(file["coupling/valence"][()], plus),
        )


def _scattering(elements, targets):
    """Σ elements[k, m, n] |m targets[k]⟩⟨n k|"""
    points, rows, columns = elements.shape
    matrix = np.zeros((points, rows, points, columns), dtype=complex)
    for k, target in enumerate(targets):
        matrix[target, :, k, :] = elements[k]
    return matrix.reshape(points * rows, points * columns)


def _coupling(coupling, plus):
    """Eq. (7): Σ g_mnν(k, q) |m k+q⟩⟨n k| / √Nq"""
    points, _, branches = coupling.shape[:3]
    matrices = [[_scattering(coupling[q, :, nu], plus[:, q]) for nu in range(branches)] for q in range(points)]
    return np.array(matrices) / np.sqrt(points)


def _pairs(plus, conduction_bands, valence_bands):
    """The electron is at k + q, and the hole at k."""
    points = len(plus)
    q, k, c, v = np.indices((points, points, conduction_bands, valence_bands))
    numbers = np.ravel_multi_index((plus[k, q], c, k, v), (points, conduction_bands, points, valence_bands))
    return numbers.reshape(points, -1)


def _kernel(blocks, pairs):
    """Eq. (11): the kernel joins pairs of one momentum."""
    kernel = np.zeros((pairs.size, pairs.size), dtype=complex)
    for block, same in zip(blocks, pairs, strict=True):
        kernel[np.ix_(same, same)] = block.reshape(len(same), len(same))
    return kernel
