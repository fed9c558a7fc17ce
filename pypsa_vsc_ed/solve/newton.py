"""The linear algebra of an interior-point step: normal equations with one sparse factorisation."""

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Array, spans
from .factorisation import choose_factorisation

DENSE = 20
"""A column with more entries, such as a capacity, would fill the normal equations and is kept beside them."""


class NewtonSystem:
    """Solves ``A dx + softness dy = primal`` and ``A' dy - curvature dx = dual`` for a step ``dx``, ``dy``.

    The values of ``A`` may change between steps. Its pattern does not, so the ordering is found once.
    """

    def __init__(self, pattern: sp.csc_array, threads: int) -> None:
        self._rows = pattern.shape[0]
        entries = np.diff(pattern.indptr)
        self._dense = entries > DENSE
        size = self._rows + self._dense.sum()
        column = np.repeat(np.arange(len(entries), dtype=np.int32), entries)
        self._border = np.flatnonzero(self._dense[column])
        # Every pair of entries in a sparse column adds to one entry of the lower triangle.
        partners = np.where(self._dense[column], 0, pattern.indptr[column + 1] - np.arange(pattern.nnz))
        self._one = np.repeat(np.arange(pattern.nnz, dtype=np.int32), partners)
        self._other = spans(np.arange(pattern.nnz), partners).astype(np.int32)
        border_row = self._rows + np.cumsum(self._dense)[column[self._border]] - 1
        row = np.r_[pattern.indices[self._other], border_row, np.arange(size)].astype(np.int64)
        col = np.r_[pattern.indices[self._one], pattern.indices[self._border], np.arange(size)].astype(np.int64)
        keys, slot = np.unique(col * size + row, return_inverse=True)
        self._lower = sp.csc_matrix((np.ones(len(keys)), (keys % size, keys // size)), shape=(size, size))
        slot, self._border_and_diagonal = slot[: len(self._one)], slot[len(self._one) :].copy()
        first_pair = np.searchsorted(self._one, pattern.indptr)
        self._products = sp.csc_array((np.zeros(len(slot)), slot, first_pair), (len(keys), len(entries)))
        """From the columns' weights to the lower triangle."""
        self._values = np.zeros(pattern.nnz)
        """The values of ``A`` that those products are of. Without quadratic curves they never change."""
        self._factorisation, self.bytes = choose_factorisation(self._lower, threads)

    def factorise(self, matrix: sp.csc_array, curvature: Array, softness: Array) -> None:
        self._matrix, self._weight = matrix, np.where(self._dense, 0, 1 / curvature)
        if not np.array_equal(matrix.data, self._values):
            self._values = matrix.data.copy()
            self._products.data = self._values[self._one] * self._values[self._other]
        data = self._products @ self._weight
        data[self._border_and_diagonal] += np.r_[matrix.data[self._border], softness + 1e-10, -curvature[self._dense]]
        data[self._lower.indptr[: self._rows]] *= 1 + 1e-13
        try:
            self._factorisation.update(data)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        both = self._factorisation.solve(np.r_[primal + self._matrix @ (self._weight * dual), dual[self._dense]])
        dy = both[: self._rows]
        dx = self._weight * (self._matrix.T @ dy - dual)
        dx[self._dense] = both[self._rows :]
        return dx, dy
