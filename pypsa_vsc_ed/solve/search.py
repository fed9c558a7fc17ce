"""Solving one block: the loop that refines its curves, and around it the integers and the last resort."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..core.arrays import Array
from ..core.breakpoints import confine, refine, subdivide
from ..core.curves import Curves
from ..core.repair import OFF_CURVE, excess
from ..options import Options
from . import highs
from .accuracy import Accuracy
from .blocks import Block
from .estimate import Estimate, estimate_optimum
from .interior import interior_point
from .point import Point, Unsolved
from .program import Basis, NearOptimum, Program, Run, in_order, with_curves
from .progress import Progress
from .refinements import Problem, Refinement, Refinements

ROUNDS = 80
SAME_COST = 1e-6
"""The share by which a solution with the tie-break may cost more than the true optimum and still stand for it."""
EXACT_SECONDS = 300
"""How long HiGHS may spend on one run with binaries for the repair."""
INFEASIBLE = ("infeasible", "infeasible_or_unbounded")
MAYBE_INFEASIBLE = (*INFEASIBLE, "unknown")
"""A solver that runs into numerical trouble on an infeasible program ends with "unknown"."""


class Solver(Protocol):
    warm: bool
    """Whether it returns a basis and starts from one."""
    accuracy: Accuracy

    def run(self, program: Program, start: Basis | NearOptimum | None = None, limit: float = math.inf) -> Run: ...

    def must_stop(self) -> bool: ...

    def renew(self) -> None:
        """Start the time limit again."""


@dataclass(frozen=True)
class Answer:
    point: Point
    condition: str
    """"optimal", or the limit that stopped the search for integers."""
    premium: float
    """How far the cost is above that of the same program without the repair."""


class Search:
    """Solves blocks one after another, starting each from the last one that was like it."""

    def __init__(self, solver: Solver, options: Options, progress: Progress, threads: int) -> None:
        self.solver, self.options, self.progress, self.threads = solver, options, progress, threads
        self.refinements = Refinements(options.tolerance, solver.accuracy)
        self.runs = 0
        self._openings: dict[tuple[int, ...], Point] = {}
        self._last: Point | None = None
        self._condition = "optimal"
        self._pins_tried = False
        self._round = 0

    def solve(self, block: Block) -> Answer:
        self._last, self._condition, self._round = None, "optimal", 0
        try:
            point = self.with_integers(block.program, block.curves)
        except Unsolved as failure:
            if failure.condition not in MAYBE_INFEASIBLE:
                raise
            point = self._last_resort(block)
        return Answer(point, self._condition, self._premium(point))

    def converge(self, problem: Problem, physical: bool, start: NearOptimum | None = None) -> tuple[Problem, Point]:
        """The search loop: solve, let each refinement propose a change, and stop when none does."""
        for _ in range(ROUNDS):
            point, start = self.run(problem, start), None
            better = _refined(problem, point, self.refinements.all(physical))
            if better is problem:
                return problem, point
            problem = better
            self._pins_tried |= bool(problem.curves.pinned.any())
        raise _unsettled(problem.curves.count != point.curves.count, problem.curves)

    def run(self, problem: Problem, start: Basis | NearOptimum | None = None) -> Point:
        """One run of the solver: from ``start``, else from the last basis, else from a like block's first."""
        program, curves = problem.program, problem.curves
        earlier = self._earlier(program)
        if start is None and earlier is not None and not program.integer.any():
            start = earlier.basis_for(program, curves)
        self.runs += 1
        self.progress.round = self._round = self._round + 1
        self._pins_tried |= bool(curves.pinned.any())
        run = self.solver.run(with_curves(program, curves, problem.tie_break), start)
        point = Point.of(program, curves, run, problem.tie_break)
        self.progress.loss_error = point.loss_error
        if run.condition != "optimal":
            self._condition = run.condition
            self.solver.renew()  # the integers found so far still need prices
        if run.basis is not None:
            if self._last is None:
                self._openings[program.matrix.shape] = point
            self._last = point
        return point

    def _earlier(self, program: Program) -> Point | None:
        return self._last or self._openings.get(program.matrix.shape)

    def linear(self, program: Program, curves: Curves, physical: bool) -> Point:
        """Solve a program without integers. If runs are expensive, an estimate of the optimum saves most of them."""
        curves = curves.unconfined()
        changeable = len(curves) and (physical or curves.adaptive.any()) and not curves.pinned.any()
        # A solver from the interior needs the trust regions in any case, since it leaves segments partly filled.
        expensive = self.solver.accuracy.interior or len(program.row_lo) > highs.LARGE
        if changeable and expensive and program.hessian is None and self._earlier(program) is None:
            self.progress.round = 0
            estimate = estimate_optimum(program, curves, self.solver.must_stop, self.threads)
            try:
                if estimate is not None:
                    return self._priced(*self._around(estimate, program, curves, physical), physical)
            except Unsolved as failure:
                if failure.condition not in MAYBE_INFEASIBLE:  # which the trust regions may be to blame for
                    raise
        # With a basis to start from, one more run for the prices is cheaper than finding out that ties need it.
        tie_break = physical and self.solver.warm and curves.is_loss.any()
        return self._priced(Problem(program, curves, float(tie_break)), None, physical)

    def _around(
        self, estimate: Estimate, program: Program, curves: Curves, physical: bool
    ) -> tuple[Problem, NearOptimum | None]:
        """The problem with breakpoints, trust regions and pins at the estimated optimum, and a start for it."""
        curves = confine(curves, estimate.u, estimate.s, self.options.tolerance)
        # The LP would burn energy where its price is negative. Without a trust region or a tie-break to stop
        # it, a solver from the interior would also burn where the price is all but zero.
        burning = estimate.y_price < -2 * curves.tie_break - 1e-6 * np.abs(estimate.y_price).mean()
        if self.solver.accuracy.interior:
            no_price = self.solver.accuracy.no_price(estimate.y_price[curves.is_loss]) + curves.tie_break
            burning |= ~curves.confined & (estimate.y_price < no_price)
        burning &= curves.is_loss & (estimate.s > 1e-6)
        if physical:
            curves = replace(curves, pin=np.where(burning, estimate.u, np.nan), moves=curves.moves + burning)
        elif burning.any():
            curves = curves.unconfined()
        return Problem(program, curves), estimate.start_for(curves) if curves.confined.all() else None

    def _priced(self, problem: Problem, start: NearOptimum | None, physical: bool) -> Point:
        """Converge, and if that took the tie-break, run once more without it for the prices of the true costs."""
        for _ in range(ROUNDS):
            problem, point = self.converge(problem, physical, start)
            if not problem.tie_break:
                return point
            plain = replace(problem, tie_break=0.0)
            true = self.run(plain)
            if _refined(plain, true, self.refinements.all(physical)) is plain:
                return true
            if true.cost >= point.cost - SAME_COST * (1 + abs(point.cost)):
                return replace(point, duals=true.duals, tie_break=0.0)  # both are optimal, so the duals fit either
            problem, start, self._last = replace(problem, tie_break=problem.tie_break / 4), None, point
        self._pins_tried = True  # so that integers get their turn
        raise _unsettled(problem.curves.is_loss, problem.curves)

    def physical(self, program: Program, curves: Curves) -> Point:
        """`linear`, with integers as the fallback of a repair that pins cannot make."""
        if not self.options.physical_losses:
            return self.linear(program, curves, False)
        self._pins_tried = False
        try:
            return self.linear(program, curves, True)
        except Unsolved as failure:
            if failure.condition == "unbounded" and curves.is_loss.any() and not curves.pinned.any():
                # Unrated branches can burn without end, so start with no room to burn at all.
                return self.physical(program, replace(curves, pin=np.where(curves.is_loss, 0.0, np.nan)))
            if not (failure.condition in ("other", *INFEASIBLE) and self._pins_tried):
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
                raise Unsolved(run.condition, run.reason)
            point = Point.of(program, curves, run)
            above = excess(curves, point.u, point.s, point.y)
            off = (np.abs(above) > 10 * OFF_CURVE) & ~ordered
            ordered |= off & ~curves.scaled
            curves = replace(curves, pin=np.where(off & curves.scaled, point.u, curves.pin))
            curves, coarse = refine(curves, point.u, point.s, self.options.tolerance)
            if not (off | coarse).any():
                held = replace(curves, pin=np.where(ordered, point.u, curves.pin), held=ordered)
                try:
                    return self.linear(program.fixed_at(point.x), held, True)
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
            curves = self.linear(program.relaxed(), subdivide(curves, curves.adaptive), False).curves
        curves = curves.unconfined()
        chosen = self.run(Problem(program, curves))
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
            chosen = self.run(Problem(program, point.curves.unconfined()))
            other = self.physical(program.fixed_at(chosen.x), point.curves)
        except Unsolved:
            return point
        return min(point, other, key=lambda candidate: candidate.cost)

    def least(self, program: Program, curves: Curves, shortfall: Array) -> Point:
        """The point at which the ``shortfall`` columns, unbounded above, add up to the least."""
        program = replace(program, cost=shortfall * 1.0, hi=np.where(shortfall, np.inf, program.hi), hessian=None)
        curves = replace(curves, tie_break=1e-3 * curves.is_loss)
        self._last = None
        try:
            return self.with_integers(program, curves)
        except Unsolved as failure:
            placed = curves.adaptive & curves.is_loss
            if failure.condition not in INFEASIBLE or not placed.any():
                raise
        # Coarse segments overstate losses, so refine them where a nearly lossless grid would run.
        lossless = replace(curves.add_knots(*_flat(placed)), pin=np.where(placed, 0.0, np.nan))
        light = self.run(Problem(program.relaxed(), lossless))
        for _ in range(3):
            curves = refine(curves, light.u, light.s, self.options.tolerance)[0]
        return self.with_integers(program, curves)

    def _last_resort(self, block: Block) -> Point:
        """Open only those virtual generators that the least shortfall needs."""
        least = self.least(block.program, block.curves, block.last_resort)
        needed = block.last_resort & least.in_use()
        opened = replace(block.program, hi=np.where(needed, np.inf, block.program.hi))
        return self.with_integers(opened, replace(least.curves, tie_break=block.curves.tie_break))

    def _premium(self, point: Point) -> float:
        """The cost above the plain LP's. It is only a report, so our own method saves an expensive run."""
        if not point.curves.pinned.any():
            return 0.0
        program, curves = point.program, point.curves.released()
        if program.hessian is None and len(program.row_lo) > highs.HUGE:
            expanded = with_curves(program, curves)
            found = interior_point(expanded, 1e-7, self.solver.must_stop, threads=self.threads)
            if found is not None:
                return max(point.cost - expanded.value(found[0]), 0.0)
        try:
            plain = self.run(Problem(program, curves))
        except Unsolved as failure:
            return math.inf if "unbounded" in failure.condition else math.nan
        return max(point.cost - plain.cost, 0.0)


def _refined(problem: Problem, point: Point, refinements: list[Refinement]) -> Problem:
    for refinement in refinements:
        problem = refinement(problem, point)
    return problem


def _unsettled(changing: Array, curves: Curves) -> Unsolved:
    what = "quadratic costs" if (changing & ~curves.is_loss).any() else "losses"
    return Unsolved("other", f"the {what} had not settled on their curves after {ROUNDS} rounds. Raise tolerance")


def _flat(which: Array) -> tuple[Array, Array]:
    """A breakpoint just right of zero for the chosen curves, which makes their first piece flat."""
    return np.flatnonzero(which), np.full(which.sum(), 1e-3)
