"""A solution of a block with its curves, and carrying its basis over to other breakpoints."""

from dataclasses import dataclass
from functools import cached_property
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
    tie_break: float
    """The weight that the curves' tie-break costs had in this run."""

    @classmethod
    def of(cls, program: Program, curves: Curves, run: Run, tie_break: float = 0.0) -> Self:
        if run.x is None:
            raise Unsolved(run.condition, run.reason)
        size = len(program.cost)
        x, d = run.x[:size].copy(), run.x[size : size + len(curves.columns.owner)]
        u, s, y = curves.evaluate(d)
        x[curves.y] = y
        duals = np.zeros(len(program.row_lo) + len(curves) + curves.scaled.sum())
        return cls(program, curves, run, x, d, u, s, y, duals if run.duals is None else run.duals, tie_break)

    @property
    def cost(self) -> float:
        return self.program.value(self.x)

    @cached_property
    def reduced_costs(self) -> Array:
        """Of the program's columns, by the program's own rows."""
        return self.program.reduced_costs(self.x, self.duals[: len(self.program.row_lo)])

    @property
    def y_price(self) -> Array:
        """What one more unit of each ``y`` costs."""
        return self.reduced_costs[self.curves.y]

    @property
    def tie_duals(self) -> Array:
        return self.duals[len(self.program.row_lo) :][: len(self.curves)]

    @property
    def limit_duals(self) -> Array:
        """Per column: the dual of its bound, once the curves' rows have taken their part."""
        tied = np.r_[self.curves.x, self.curves.scale[self.curves.scaled]]
        return self.reduced_costs - np.bincount(tied, self.duals[len(self.program.row_lo) :], len(self.x))

    @property
    def loss_error(self) -> float:
        """The gap between the modelled losses and their quadratic curves, as a share, in the worst group."""
        true = self.s * self.curves.quadratic(self.u)
        errors = self.curves.group_total(np.abs(self.y - true)) / (self.curves.group_total(true) + 1e-3)
        return float(errors.max(initial=0))

    def in_use(self) -> Array:
        """Which columns with a cost are above zero. A solver from the interior leaves a trace in the others."""
        return (self.x > 1e-7) & ((self.reduced_costs < 0.01 * self.program.cost) | (self.run.duals is None))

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
