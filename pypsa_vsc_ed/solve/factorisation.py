"""Sparse LDL factorisations of a symmetric matrix whose values change and whose pattern does not."""

import numpy as np
import qdldl
import rslab
import scipy.sparse as sp

from ..core.arrays import Array

SUPERNODAL = 2000
"""Operations per row from which working on dense blocks pays. Below it, going column by column is quicker."""
DISSECT = 5e8
"""Operations from which a nested dissection ordering is worth its own time."""


class ByColumns:
    """For factors with little fill, as of a grid with a few storage units."""

    def __init__(self, lower: sp.csc_matrix) -> None:
        numbered = sp.csc_matrix((np.arange(1, lower.nnz + 1), lower.indices, lower.indptr), lower.shape)
        self._upper = numbered.T.tocsc()
        self._order = self._upper.data - 1
        self._factor: qdldl.Solver | None = None

    def update(self, values: Array) -> None:
        self._upper.data = values[self._order]
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)

    def solve(self, rhs: Array) -> Array:
        assert self._factor is not None
        return self._factor.solve(rhs)


class Supernodal:
    """For factors with much fill, as of an expansion, whose capacities tie all snapshots together."""

    def __init__(self, analysis: rslab.LdltSymbolic) -> None:
        self._analysis = analysis
        self._factor: rslab.Ldlt | None = None

    def update(self, values: Array) -> None:
        self._factor = None  # freed before the next one is made
        self._factor = self._analysis.factor(values)

    def solve(self, rhs: Array) -> Array:
        assert self._factor is not None
        return self._factor.solve(rhs)


def choose_factorisation(lower: sp.csc_matrix, threads: int) -> tuple[ByColumns | Supernodal, float]:
    """The quicker method for the pattern of this lower triangle, and about how many bytes it will take."""

    def analyse(ordering: str) -> rslab.LdltSymbolic:
        return rslab.analyze(lower, path="ldlt", ordering=ordering, threads=threads, preconditioner=1e-20)

    def operations(analysis: rslab.LdltSymbolic) -> float:
        return float(analysis.estimate_memory("float64")["factor_flops"])

    analysis = analyse("amf")
    little_fill = operations(analysis) < SUPERNODAL * lower.shape[0]
    if not little_fill and operations(analysis) > DISSECT:
        analysis = min(analysis, analyse("metis"), key=operations)
    size = float(analysis.estimate_memory("float64")["transient_peak_bytes"])
    return ByColumns(lower) if little_fill else Supernodal(analysis), size
