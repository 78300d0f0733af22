"""Matrices that are diagonal in the states but for their doublets, as flat lists of elements."""

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes, Integers


class MatrixElements:
    """Row after row: a state's diagonal element, and then the one with its partner if it has one."""

    def __init__(self, partners: Integers) -> None:
        states = np.arange(len(partners))
        self.partners, self.paired = partners, partners != states
        self.starts = np.concatenate([[0], np.cumsum(1 + self.paired)])  # of each row, and the count of all
        self.diagonal, self.beside = self.starts[:-1], self.starts[:-1] + self.paired  # (state,)
        self.rows = states.repeat(1 + self.paired)
        self.off_diagonal = np.arange(len(self.rows)) != self.diagonal[self.rows]
        self.columns = np.where(self.off_diagonal, partners[self.rows], self.rows)
        self.flipped = self._number(self.columns, self.rows)
        self.other_row = self._number(partners[self.rows], self.columns)
        self.other_column = self._number(self.rows, partners[self.columns])
        self._paired_rows = np.flatnonzero(self.paired[self.rows])

    def __len__(self) -> int:
        return len(self.rows)

    def _number(self, rows: Integers, columns: Integers) -> Integers:
        return self.diagonal[rows] + (rows != columns)

    def on_left(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        """a and b such that M X has the elements a X + b X[other_row]. `matrix` is M as (element, ...)."""
        return matrix[self.diagonal[self.rows]], (matrix[self.beside].T * self.paired).T[self.rows]

    def on_right(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        """a and b such that X M† has the elements a* X + b* X[other_column]."""
        return matrix[self.diagonal[self.columns]], (matrix[self.beside].T * self.paired).T[self.columns]

    def left_factor(self, matrix: Complexes) -> sparse.csr_array:
        """What takes the elements of X to those of M X. `matrix` is M as (element,)."""
        return self._operator(*self.on_left(matrix), self.other_row)

    def right_factor(self, matrix: Complexes) -> sparse.csr_array:
        """Likewise to those of X M†."""
        return self._operator(*self.on_right(matrix.conj()), self.other_column)

    def _operator(self, direct: Complexes, crossed: Complexes, other: Integers) -> sparse.csr_array:
        places = np.arange(len(self))
        matrix = sparse.csr_array((np.append(direct, crossed), (np.tile(places, 2), np.append(places, other))))
        matrix.eliminate_zeros()
        return matrix

    def product(self, left: Complexes, right: Complexes) -> Complexes:
        """Of two matrices as (element, ...)."""
        direct, crossed = self.on_left(left)
        return direct * right + crossed * right[self.other_row]

    def convolution(self, direct: Complexes, crossed: Complexes, right: Complexes) -> Complexes:
        """M(j) X(last − j) summed over j, from the two factors of M `on_left` and X, all as (element, j)."""
        paired, backwards = self._paired_rows, right[:, ::-1]
        total = np.einsum("ej,ej->e", direct, backwards)
        total[paired] += np.einsum("ej,ej->e", crossed[paired], backwards[self.other_row[paired]])
        return total

    def inverse(self, matrix: Complexes) -> Complexes:
        """Of a matrix as (element,)."""
        diagonal, beside = matrix[self.diagonal], matrix[self.beside] * self.paired
        determinant = diagonal * diagonal[self.partners] - beside * beside[self.partners]
        return np.where(self.off_diagonal, -matrix, diagonal[self.partners][self.rows]) / determinant[self.rows]
