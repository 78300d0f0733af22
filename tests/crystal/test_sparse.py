"""Products with a sparse matrix."""

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.device import HOST
from aiida_tdagwph.crystal.sparse import SparseMatrix


def test_it_stays_the_same_when_the_given_matrix_is_sorted():
    given = sparse.csr_array((np.array([1, 2j]), np.array([1, 0]), np.array([0, 2, 2])), shape=(2, 2))
    matrix = SparseMatrix(given, np.complex64, HOST)
    given.sort_indices()
    assert (matrix @ np.eye(2, dtype=np.complex64))[:, 0].tolist() == [[2j, 1], [0, 0]]
