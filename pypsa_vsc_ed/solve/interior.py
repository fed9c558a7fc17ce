"""An interior-point method that finds a starting point for large coupled programs.

Storage ties the snapshots into one program on which each simplex step is slow. The segments that make it
large drop out of the normal equations, so an interior-point step costs little more than for a lossless
grid. Only a starting point comes from here: HiGHS's crossover and simplex produce the solution.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from ..core.arrays import Array, picker, spans
from .program import Program

STEPS = 200
PATIENCE = 25
"""Steps without a tenth less error, after which the method gives up."""
DENSE = 30
"""A column with more entries, such as a capacity, would fill the normal equations and is kept beside them."""


class _Newton:
    """Solves for a step with one symbolic factorisation, since the pattern never changes."""

    def __init__(self, matrix: sp.csc_array) -> None:
        entries = np.diff(matrix.indptr)
        self.dense = entries > DENSE
        self.matrix, self.transpose, self.rows = matrix.tocsr(), matrix.T, matrix.shape[0]
        column = np.repeat(np.arange(len(entries)), entries)
        # Every pair of entries in a sparse column adds to one entry of the upper triangle.
        partners = np.where(self.dense[column], 0, matrix.indptr[column + 1] - np.arange(matrix.nnz))
        one, other = np.repeat(np.arange(matrix.nnz), partners), spans(np.arange(matrix.nnz), partners)
        border = matrix[:, self.dense].tocoo()
        size = self.rows + border.shape[1]
        row = np.r_[matrix.indices[one], border.row, np.arange(size)].astype(np.int64)
        col = np.r_[matrix.indices[other], self.rows + border.col, np.arange(size)].astype(np.int64)
        keys, slot = np.unique(col * size + row, return_inverse=True)
        products = (matrix.data[one] * matrix.data[other], (slot[: len(one)], column[one]))
        self.products = sp.csr_array(products, shape=(len(keys), len(entries)))
        self.border = np.bincount(slot[len(one) : -size], border.data, len(keys))
        self.diagonal = slot[-size:]
        self.system = sp.csc_matrix((np.ones(len(keys)), (keys % size, keys // size)), shape=(size, size))
        self.factor: qdldl.Solver | None = None

    def update(self, curvature: Array) -> None:
        self.weight = np.where(self.dense, 0, 1 / curvature)
        data = self.products @ self.weight + self.border
        data[self.diagonal] += np.r_[data[self.diagonal[: self.rows]] * 1e-13 + 1e-10, -curvature[self.dense]]
        self.system.data = data
        if self.factor is None:
            self.factor = qdldl.Solver(self.system, upper=True)
        else:
            self.factor.update(self.system, upper=True)

    def solve(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """The ``dx`` and ``dy`` with ``A dx = primal`` and ``A' dy - curvature dx = dual``."""
        assert self.factor is not None
        both = self.factor.solve(np.r_[primal + self.matrix @ (self.weight * dual), dual[self.dense]])
        dx = self.weight * (self.transpose @ both[: self.rows] - dual)
        dx[self.dense] = both[self.rows :]
        return dx, both[: self.rows]


def interior_point(program: Program, gap: float, stop: Callable[[], bool]) -> tuple[Array, Array] | None:
    """A primal and dual point within the relative ``gap`` of the optimum, or None if none is found."""
    ranged = np.flatnonzero(program.row_lo != program.row_hi)
    slacks = picker(ranged, len(program.row_lo), -1.0).T
    full = program.with_columns(slacks, np.zeros(len(ranged)), program.row_lo[ranged], program.row_hi[ranged])
    moving = full.hi - full.lo > 1e-9
    x = np.where(moving, 0.0, full.lo)
    rhs = np.where(program.row_lo == program.row_hi, program.row_lo, 0.0) - full.matrix @ x
    matrix = full.matrix[:, moving]
    largest = abs(matrix).max(axis=1).toarray().ravel()
    scale = 1 / np.where(largest > 0, largest, 1)
    matrix.data *= scale[matrix.indices]
    matrix.sort_indices()
    with np.errstate(all="ignore"):
        found = _follow_path(
            _Newton(matrix), rhs * scale, full.cost[moving], full.lo[moving], full.hi[moving], gap, stop
        )
    if found is None:
        return None
    x[moving] = found[0]
    return x[: len(program.cost)], found[1] * scale


def _follow_path(
    newton: _Newton, rhs: Array, cost: Array, lo: Array, hi: Array, gap: float, stop: Callable[[], bool]
) -> tuple[Array, Array] | None:
    """Mehrotra's predictor and corrector. ``room`` and ``z`` have a row for lower and for upper bounds."""
    side = np.array([[1.0], [-1.0]])
    bounded = np.isfinite([lo, hi])
    free, toward = np.flatnonzero(~bounded.any(axis=0)), side * bounded
    inset = np.minimum((hi - lo) / 2, 100)
    x, y = np.clip(0, lo + inset, hi - inset), np.zeros(len(rhs))
    price = cost @ cost / np.abs(cost).sum() if cost.any() else 1.0
    room = np.where(bounded, [x - lo, hi - x], 1.0)
    z = bounded * 30 * price / room
    errors, best = [], None

    def step(target: Array) -> tuple[Array, Array, Array, Array, float, float]:
        pull = target * inverse - z
        dx, dy = newton.solve(primal, dual - pull[0] + pull[1])
        relative = toward * dx * inverse
        dz = pull - z * relative
        return dx, dy, dz, relative, 1 / max(1, -relative.min()), 1 / max(1, -np.nanmin(dz / z))

    for _ in range(STEPS):
        primal, dual = rhs - newton.matrix @ x, cost - newton.transpose @ y - z[0] + z[1]
        slackness = room * z
        total = slackness.sum()
        residuals = (np.abs(primal).max() / (1 + np.abs(rhs).max()), np.abs(dual).max() / price)
        errors.append(max(total / (price + abs(cost @ x)), max(residuals) / 100))
        if errors[-1] <= min(errors):
            best = x, y
        stalled = len(errors) > PATIENCE and min(errors) > 0.9 * min(errors[:-PATIENCE])
        if not errors[-1] > gap or stalled or stop():
            break
        mean, inverse = total / bounded.sum(), 1 / room
        curvature = (z * inverse).sum(axis=0)
        curvature[free] = mean / (1e6 + x[free] ** 2)  # as if between two distant bounds
        newton.update(curvature)
        dx, dy, dz, relative, forward, backward = step(np.zeros(1))
        centring = (np.vdot(room * (1 + forward * relative), z + backward * dz) / total) ** 3
        dx, dy, dz, relative, forward, backward = step(centring * mean * bounded - room * relative * dz)
        x, room = x + 0.995 * forward * dx, room * (1 + 0.995 * forward * relative)
        y, z = y + 0.995 * backward * dy, z + 0.995 * backward * dz
    return best if min(errors) < max(1e-5, gap) else None
