"""A solution of a block with its curves, and carrying its basis over to other breakpoints."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Array
from ..core.breakpoints import nearest_columns
from ..core.curves import Curves
from .program import AT_LOWER, AT_UPPER, BASIC, Basis, Program, Run


class Unsolved(Exception):
    """A block has no solution to report. ``condition`` is one of linopy's termination conditions."""

    def __init__(self, condition: str, reason: str = "") -> None:
        super().__init__(condition, reason)
        self.condition, self.reason = condition, reason


@dataclass(frozen=True)
class Point:
    program: Program
    """The program without its curves."""
    curves: Curves
    run: Run
    x: Array
    d: Array
    """The values of the curves' columns."""
    u: Array
    s: Array
    y: Array
    duals: Array
    """Of the program's rows, then of the curves' ties, then of their scales; 0 where there are integers."""

    @classmethod
    def of(cls, program: Program, curves: Curves, run: Run) -> Self:
        if run.x is None:
            raise Unsolved(run.condition)
        size = len(program.cost)
        x, d = run.x[:size].copy(), run.x[size : size + len(curves.columns.owner)]
        u, s, y = curves.evaluate(d)
        x[curves.y] = y
        duals = np.zeros(len(program.row_lo) + len(curves) + curves.scaled.sum())
        return cls(program, curves, run, x, d, u, s, y, duals if run.duals is None else run.duals)

    @property
    def cost(self) -> float:
        return self.program.value(self.x)

    @property
    def worth(self) -> Array:
        """What one more unit of each ``y`` costs."""
        return self.program.reduced_costs(self.x, self.duals[: len(self.program.row_lo)])[self.curves.y]

    def basis_for(self, program: Program, curves: Curves) -> Basis | None:
        """The same operating point as a basis for a like program, or None if the program is not like ours."""
        basis, before = self.run.basis, self.curves
        alike = program.matrix.shape == self.program.matrix.shape and np.array_equal(curves.scaled, before.scaled)
        if basis is None or not alike:
            return None
        columns = curves.columns
        if np.array_equal(columns.owner, before.columns.owner):
            return basis
        size = len(program.cost)
        basic = np.bincount(before.columns.owner, basis.columns[size:] == BASIC, len(curves))
        at = self.u[columns.owner]
        status = np.where(~curves.scaled[columns.owner] & (at - columns.start > columns.end - at), AT_UPPER, AT_LOWER)
        status[nearest_columns(curves, self.u) < basic[columns.owner]] = BASIC
        # An inflated curve can have more basic columns than it has once pinned. The spare one stood for
        # energy that is burnt, so the slack of the balance in which the loss falls takes its place.
        short = curves.y[basic > np.bincount(columns.owner, minlength=len(curves))]
        rows = basis.rows.copy()
        rows[program.matrix.indices[program.matrix.indptr[short]]] = BASIC
        return Basis(np.r_[basis.columns[:size], status], rows)
