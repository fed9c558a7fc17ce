"""The linear algebra of an interior-point step: normal equations with one sparse factorisation."""

import numpy as np
import rslab
import scipy.sparse as sp

from ..core.arrays import Array, spans

DENSE = 20
"""A column with more entries, such as a capacity, would fill the normal equations and is kept beside them."""

DISSECT = 5e8
"""Operations of a factorisation from which a nested dissection ordering is worth its own time."""


class NewtonSystem:
    """Solves ``A dx + softness dy = primal`` and ``A' dy - curvature dx = dual`` for a step ``dx``, ``dy``.

    The values of ``A`` may change between steps. Its pattern does not, so the ordering is found once.
    """

    def __init__(self, pattern: sp.csc_array, threads: int) -> None:
        self._rows, self._threads = pattern.shape[0], threads
        entries = np.diff(pattern.indptr)
        self._dense = entries > DENSE
        size = self._rows + self._dense.sum()
        column = np.repeat(np.arange(len(entries), dtype=np.int32), entries)
        self._border = np.flatnonzero(self._dense[column])
        # Every pair of entries in a sparse column adds to one entry of the lower triangle.
        partners = np.where(self._dense[column], 0, pattern.indptr[column + 1] - np.arange(pattern.nnz))
        self._one = np.repeat(np.arange(pattern.nnz, dtype=np.int32), partners)
        self._other = spans(np.arange(pattern.nnz), partners).astype(np.int32)
        self._column = column[self._one]
        border_row = self._rows + np.cumsum(self._dense)[column[self._border]] - 1
        row = np.r_[pattern.indices[self._other], border_row, np.arange(size)].astype(np.int64)
        col = np.r_[pattern.indices[self._one], pattern.indices[self._border], np.arange(size)].astype(np.int64)
        keys, self._slot = np.unique(col * size + row, return_inverse=True)
        self._lower = sp.csc_matrix((np.ones(len(keys)), (keys % size, keys // size)), shape=(size, size))

        self._analysis = self._analyse("amf")
        if _operations(self._analysis) > DISSECT:
            self._analysis = min(self._analysis, self._analyse("metis"), key=_operations)

    def _analyse(self, ordering: str) -> rslab.LdltSymbolic:
        return rslab.analyze(self._lower, path="ldlt", ordering=ordering, threads=self._threads, preconditioner=1e-20)

    @property
    def bytes(self) -> float:
        """The memory that one factorisation takes."""
        return float(self._analysis.estimate_memory("float64")["transient_peak_bytes"])

    def factorise(self, matrix: sp.csc_array, curvature: Array, softness: Array) -> None:
        self._matrix, self._weight = matrix, np.where(self._dense, 0, 1 / curvature)
        products = matrix.data[self._one] * matrix.data[self._other] * self._weight[self._column]
        values = np.r_[products, matrix.data[self._border], softness + 1e-10, -curvature[self._dense]]
        data = np.bincount(self._slot, values)
        data[self._lower.indptr[: self._rows]] *= 1 + 1e-13
        self._factor = None  # freed before the next one is made
        try:
            self._factor = self._analysis.factor(data)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        assert self._factor is not None
        both = self._factor.solve(np.r_[primal + self._matrix @ (self._weight * dual), dual[self._dense]])
        dy = both[: self._rows]
        dx = self._weight * (self._matrix.T @ dy - dual)
        dx[self._dense] = both[self._rows :]
        return dx, dy


def _operations(analysis: rslab.LdltSymbolic) -> float:
    return float(analysis.estimate_memory("float64")["factor_flops"])
