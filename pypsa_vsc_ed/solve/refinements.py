"""The ways in which a problem is improved after a run of the solver.

A refinement looks at the solution and proposes a better problem. If it has no objection, it returns the very
problem that it was given.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.breakpoints import refine
from ..core.repair import OFF_CURVE, excess, repair
from .accuracy import Accuracy
from .point import Point, Problem

Refinement = Callable[[Problem, Point], Problem]


@dataclass(frozen=True)
class Refinements:
    tolerance: float
    accuracy: Accuracy

    def all(self, physical: bool) -> list[Refinement]:
        """In the order in which they have their say. Without ``physical``, inflated losses stay."""
        repairs = [self.break_ties, self.repair_losses] if physical else []
        return [*repairs, self.lift_trust_regions, self.add_breakpoints, self.add_outage_rows]

    def _tied(self, problem: Problem, point: Point) -> Array:
        """The inflated losses that the tie-break would settle. It is too small for a solver from the interior."""
        curves = point.curves
        if problem.tie_break or self.accuracy.interior:
            return np.zeros(len(curves), bool)
        inflated = (excess(curves, point.u, point.s, point.y) > OFF_CURVE) & ~curves.pinned & ~curves.confined
        return inflated & (np.abs(point.y_price) < curves.tie_break)

    def break_ties(self, problem: Problem, point: Point) -> Problem:
        """Where energy is free, burning it is as good as not. A tiny cost on losses settles that."""
        return replace(problem, tie_break=1.0) if self._tied(problem, point).any() else problem

    def repair_losses(self, problem: Problem, point: Point) -> Problem:
        """Pin the losses that the solver inflated because it gains by burning energy."""
        if problem.tie_break != point.problem.tie_break:
            return problem  # the tie-break comes first
        curves, interior = problem.curves, self.accuracy.interior
        price = point.y_price + problem.tie_break * curves.tie_break
        no_price = self.accuracy.no_price(price[curves.is_loss])
        noise = 1e-4 if interior else OFF_CURVE
        curves, off = repair(curves, point.u, point.s, point.y, price, self.tolerance, noise, no_price)
        return replace(problem, curves=curves) if off.any() else problem

    def lift_trust_regions(self, problem: Problem, point: Point) -> Problem:
        """Free the curves of a group in which a trust region holds a flow back by enough to show in prices."""
        curves, u = problem.curves, point.u
        if not curves.confined.any():
            return problem
        width = np.where(curves.confined, curves.trust_hi - curves.trust_lo, 0.0)
        at_edge = (np.minimum(u - curves.trust_lo, curves.trust_hi - u) < width / 20) & (point.s > 1e-6)
        y_price = point.y_price + point.problem.tie_break * curves.tie_break
        pressure = np.abs(point.tie_duals + y_price * curves.slope(u))
        # The next segment would be steeper, and so resist that much by itself.
        resistance = np.abs(y_price) * 2 * np.maximum(curves.c_neg, curves.c_pos) * width
        usual = np.abs(y_price[curves.is_loss]).sum() / max(curves.is_loss.sum(), 1)
        price = np.where(curves.is_loss, np.maximum(np.abs(y_price), usual), np.abs(y_price) * curves.price)
        negligible = self.tolerance / 4 * price + curves.tie_break + self.accuracy.no_price(y_price[curves.is_loss])
        pressed = at_edge & (pressure > resistance + negligible)
        if not pressed.any():
            return problem
        return replace(problem, curves=curves.unconfined(pressed | (curves.group_total(pressed) > 0)))

    def add_breakpoints(self, problem: Problem, point: Point) -> Problem:
        """Refine the curves whose segments are too coarse where they now operate."""
        curves = problem.curves
        just_pinned = curves.pinned & (curves.moves > point.curves.moves)
        curves, coarse = refine(curves, np.where(just_pinned, curves.pin, point.u), point.s, self.tolerance)
        return replace(problem, curves=curves) if coarse.any() else problem

    def add_outage_rows(self, problem: Problem, point: Point) -> Problem:
        """Write out the limits that would be broken after an outage."""
        security = problem.security.with_broken(point.x)
        return problem if len(security) == len(problem.security) else replace(problem, security=security)
