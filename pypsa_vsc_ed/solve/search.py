"""Solving one block: refining and repairing its curves, fixing its integers, and the last resort."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..core.arrays import Array
from ..core.breakpoints import refine, subdivide
from ..core.curves import Curves
from ..core.repair import OFF_CURVE, excess, repair
from ..options import Options
from .blocks import Block
from .point import Point, Unsolved
from .program import Basis, Program, Run, in_order, with_curves

ROUNDS = 80
ROUGH_ROUNDS = 6
SAME_COST = 1e-6
"""The share by which a nudged solution may cost more than the true optimum and still stand for it."""
EXACT_SECONDS = 300
"""How long HiGHS may spend on one run with binaries for the repair."""
INFEASIBLE = ("infeasible", "infeasible_or_unbounded")


class Solver(Protocol):
    warm: bool
    """Whether it returns a basis and starts from one."""

    def run(
        self, program: Program, basis: Basis | None = None, rough: bool = False, limit: float = math.inf
    ) -> Run: ...

    def prefers_rough(self, program: Program) -> bool: ...

    def renew(self) -> None: ...


@dataclass(frozen=True)
class Answer:
    point: Point
    condition: str
    """"optimal", or the limit that stopped the search for integers."""
    premium: float
    """How far the cost is above that of the same program without the repair."""


class Search:
    """Solves blocks one after another, starting each from the last one that was like it."""

    def __init__(self, solver: Solver, options: Options) -> None:
        self.solver, self.options = solver, options
        self.runs = 0
        self._openings: dict[tuple[int, ...], Point] = {}
        self._last: Point | None = None
        self._condition = "optimal"
        self._pins_tried = False

    def solve(self, block: Block) -> Answer:
        self._last, self._condition = None, "optimal"
        try:
            point = self.with_integers(block.program, block.curves)
        except Unsolved as failure:
            if failure.condition not in INFEASIBLE:
                raise
            point = self._last_resort(block)
        return Answer(point, self._condition, self._premium(point))

    def run(self, program: Program, curves: Curves, nudge: float = 0.0, rough: bool = False) -> Point:
        """One run of the solver, from the last basis or from a like block's first."""
        shape = program.matrix.shape
        start = self._last or self._openings.get(shape)
        basis = None if start is None or rough or program.integer.any() else start.basis_for(program, curves)
        self.runs += 1
        self._pins_tried |= bool(curves.pinned.any())
        point = Point.of(program, curves, self.solver.run(with_curves(program, curves, nudge), basis, rough))
        if point.run.condition != "optimal":
            self._condition = point.run.condition
            self.solver.renew()  # the integers found so far still need prices
        if point.run.basis is not None:
            if self._last is None:
                self._openings[shape] = point
            self._last = point
        return point

    def _improve(self, point: Point, physical: bool, nudge: float) -> tuple[Curves, Array]:
        """Better curves for this point, and which of them changed."""
        curves, tolerance = point.curves, self.options.tolerance
        off = np.zeros(len(curves), bool)
        if physical:
            noise = 1e-2 if point.run.rough else OFF_CURVE
            worth = point.worth + nudge * curves.nudge
            curves, off = repair(curves, point.u, point.s, point.y, worth, tolerance, noise)
        curves, coarse = refine(curves, np.where(off & curves.pinned, curves.pin, point.u), point.s, tolerance)
        return curves, off | coarse

    def _outline(self, program: Program, curves: Curves, physical: bool) -> Curves:
        """Bring the curves near their final form with cheap, rough solutions."""
        for _ in range(ROUGH_ROUNDS):
            point = self.run(program, curves, float(physical), rough=True)
            curves, changed = self._improve(point, physical, float(physical))
            if changed.mean() < 0.01 or not point.run.rough:
                break
        return curves

    def converge(self, program: Program, curves: Curves, physical: bool) -> Point:
        """Solve a linear program again and again until its curves need no change.

        While the repair is on, losses carry a small extra cost so that they are least where energy is free.
        The last run is without it, so the prices are those of the true costs.
        """
        changeable = len(curves) and (physical or curves.adaptive.any())
        if changeable and self._last is None and self.solver.prefers_rough(program):
            curves = self._outline(program, curves, physical)
        nudge = float(physical and self.solver.warm and curves.is_loss.any())
        nudged = bool(nudge)
        for _ in range(ROUNDS):
            point = self.run(program, curves, nudge)
            better, changed = self._improve(point, physical, nudge)
            if not nudged and (better.pinned & (np.abs(point.worth) < curves.nudge)).any():
                nudge, nudged = 1.0, True
                continue
            if nudge and not changed.any():
                true = self.run(program, curves)
                changed = self._improve(true, physical, 0.0)[1]
                if changed.any() and true.cost >= point.cost - SAME_COST * (1 + abs(point.cost)):
                    return replace(point, duals=true.duals)  # both are optimal, so the duals fit either
                if not changed.any():
                    return true
                nudge /= 4
                self._last = point
                continue
            if not changed.any():
                return point
            curves = better
        raise Unsolved("other", f"losses or costs had not settled on their curves after {ROUNDS} rounds")

    def physical(self, program: Program, curves: Curves) -> Point:
        """`converge`, with integers as the fallback of a repair that pins cannot make."""
        if not self.options.physical_losses:
            return self.converge(program, curves, False)
        self._pins_tried = False
        try:
            return self.converge(program, curves, True)
        except Unsolved as failure:
            if failure.condition == "unbounded" and curves.is_loss.any() and not curves.pinned.any():
                # Unrated branches can burn without end, so start with no room to burn at all.
                return self.physical(program, replace(curves, pin=np.where(curves.is_loss, 0.0, np.nan)))
            if not (failure.condition == "other" or (failure.condition in INFEASIBLE and self._pins_tried)):
                raise
        return self._exact(program, curves)

    def _exact(self, program: Program, curves: Curves) -> Point:
        """Order the segments of the inflated curves with binaries, then hold them there for prices."""
        curves, ordered = curves.released(), np.zeros(len(curves), bool)
        for _ in range(ROUNDS):
            self.runs += 1
            run = self.solver.run(in_order(with_curves(program, curves, 1.0), curves, ordered), limit=EXACT_SECONDS)
            if run.condition in INFEASIBLE and curves.pinned.any():
                raise Unsolved("other", "the losses of converters that are extendable or committable did not settle")
            if run.condition != "optimal":
                raise Unsolved(run.condition)
            point = Point.of(program, curves, run)
            above = excess(curves, point.u, point.s, point.y)
            off = (np.abs(above) > 10 * OFF_CURVE) & ~ordered
            ordered |= off & ~curves.scaled
            curves = replace(curves, pin=np.where(off & curves.scaled, point.u, curves.pin))
            curves, coarse = refine(curves, point.u, point.s, self.options.tolerance)
            if not (off | coarse).any():
                held = replace(curves, pin=np.where(ordered, point.u, curves.pin), held=ordered)
                try:
                    return self.converge(program.fixed_at(point.x), held, True)
                except Unsolved as failure:
                    if failure.condition not in INFEASIBLE:
                        raise
                    break  # the integers have shown a solution, so this is no proof that there is none
        raise Unsolved("other", "the repair of inflated losses did not converge, even with integers")

    def with_integers(self, program: Program, curves: Curves) -> Point:
        """Take breakpoints from the relaxation, solve for the integers, then fix them and solve for prices."""
        if not program.integer.any():
            return self.physical(program, curves)
        if curves.adaptive.any():
            curves = self.converge(program.relaxed(), subdivide(curves, curves.adaptive), False).curves
        chosen = self.run(program, curves)
        try:
            point = self.physical(program.fixed_at(chosen.x), curves)
        except Unsolved as failure:
            if failure.condition not in INFEASIBLE or not self.options.physical_losses:
                raise
            return self._exact(program, curves)  # the integers were feasible only by burning energy
        if not point.curves.pinned.any() or self._condition != "optimal":
            return point
        # Burning may have made these integers look good, so choose again now that it is ruled out.
        try:
            other = self.physical(program.fixed_at(self.run(program, point.curves).x), point.curves)
        except Unsolved:
            return point
        return min(point, other, key=lambda candidate: candidate.cost)

    def least(self, program: Program, curves: Curves, shortfall: Array) -> Point:
        """The point at which the ``shortfall`` columns, unbounded above, add up to the least."""
        program = replace(program, cost=shortfall * 1.0, hi=np.where(shortfall, np.inf, program.hi), hessian=None)
        curves = replace(curves, nudge=1e-3 * curves.is_loss)
        self._last = None
        try:
            return self.with_integers(program, curves)
        except Unsolved as failure:
            placed = curves.adaptive & curves.is_loss
            if failure.condition not in INFEASIBLE or not placed.any():
                raise
        # Coarse segments overstate losses, so refine them where a nearly lossless grid would run.
        light = self.run(
            program.relaxed(), replace(curves.add_knots(*_flat(placed)), pin=np.where(placed, 0.0, np.nan))
        )
        for _ in range(3):
            curves = refine(curves, light.u, light.s, self.options.tolerance)[0]
        return self.with_integers(program, curves)

    def _last_resort(self, block: Block) -> Point:
        """Open only those virtual generators that the least shortfall needs."""
        least = self.least(block.program, block.curves, block.last_resort)
        needed = block.last_resort & (least.x > 1e-7)
        opened = replace(block.program, hi=np.where(needed, np.inf, block.program.hi))
        return self.with_integers(opened, replace(least.curves, nudge=block.curves.nudge))

    def _premium(self, point: Point) -> float:
        if not point.curves.pinned.any():
            return 0.0
        try:
            plain = self.run(point.program, point.curves.released(), rough=self.solver.prefers_rough(point.program))
        except Unsolved as failure:
            return math.inf if "unbounded" in failure.condition else math.nan
        return max(point.cost - plain.cost, 0.0)


def _flat(which: Array) -> tuple[Array, Array]:
    """A breakpoint just right of zero for the chosen curves, which makes their first piece flat."""
    return np.flatnonzero(which), np.full(which.sum(), 1e-3)
