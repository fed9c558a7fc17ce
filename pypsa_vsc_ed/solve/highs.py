"""Running HiGHS directly, from a basis where there is one."""

import logging
import math
import time
from threading import Event
from typing import Any

import highspy
import numpy as np

from ..core.arrays import Array
from .interior import interior_point
from .program import AT_LOWER, AT_UPPER, BASIC, Basis, Program, Run

logger = logging.getLogger(__name__)

LARGE = 5000
"""Rows from which an interior point is a quicker start than none."""
HUGE = 20000
"""Rows from which an interior point is a quicker start than a basis that is far off."""
FAR = 2000
"""Simplex steps after which a basis counts as far off."""

_STATUS = highspy.HighsModelStatus
_CONDITIONS = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _STATUS.kTimeLimit: "time_limit",
    _STATUS.kIterationLimit: "iteration_limit",
    _STATUS.kSolutionLimit: "terminated_by_limit",
    _STATUS.kObjectiveBound: "terminated_by_limit",
    _STATUS.kObjectiveTarget: "terminated_by_limit",
    _STATUS.kMemoryLimit: "resource_interrupt",
    _STATUS.kInterrupt: "user_interrupt",
}
_CODES = np.array([highspy.HighsBasisStatus(code) for code in (AT_LOWER, BASIC, AT_UPPER)], object)


class Highs:
    """Solves programs under the user's options. ``time_limit`` covers all of its runs together."""

    def __init__(self, options: dict[str, Any], cancelled: Event | None = None) -> None:
        talk = bool(options.get("log_to_console") or options.get("log_file"))
        self.options = {"output_flag": talk, "log_to_console": False, "small_matrix_value": 1e-12, **options}
        self.allowance = float(self.options.pop("time_limit", math.inf))
        self.deadline = time.monotonic() + self.allowance
        self.cancelled = cancelled or Event()
        method = self.options.get("solver", "choose")
        self.warm = method in ("choose", "simplex")
        self._may_choose = method == "choose"
        trial = highspy.Highs()
        trial.setOptionValue("output_flag", False)
        for name, value in options.items():
            if trial.setOptionValue(name, value) == highspy.HighsStatus.kError:
                logger.warning("HiGHS does not accept the option %s=%r, so it has no effect.", name, value)

    def renew(self) -> None:
        """Start the time limit again."""
        self.deadline = time.monotonic() + self.allowance

    def prefers_rough(self, program: Program) -> bool:
        """Whether a guide from the interior is much cheaper than a solution."""
        return self._may_choose and len(program.row_lo) > HUGE and not program.integer.any()

    def _must_stop(self) -> bool:
        return self.cancelled.is_set() or time.monotonic() > self.deadline

    def run(self, program: Program, basis: Basis | None = None, rough: bool = False, limit: float = math.inf) -> Run:
        integers = bool(program.integer.any())
        inner = None
        if basis is None and self._may_choose and len(program.row_lo) > LARGE and not integers:
            inner = interior_point(program, 1e-6 if rough else 1e-8, self._must_stop)
            if inner is not None and rough:
                return Run("optimal", *inner, rough=True)
        if self._must_stop():
            return Run("user_interrupt" if self.cancelled.is_set() else "time_limit")
        highs = self._load(program, limit)
        if basis is not None:
            _set_basis(highs, basis)
        elif inner is not None:
            highs.crossover(_complementary(program, *inner))
        capped = basis is not None and self.prefers_rough(program) and "simplex_iteration_limit" not in self.options
        if capped:
            highs.setOptionValue("simplex_iteration_limit", FAR)
        highs.run()
        status = highs.getModelStatus()
        if capped and status == _STATUS.kIterationLimit:
            return self.run(program)
        if status not in _CONDITIONS or status == _STATUS.kUnboundedOrInfeasible:
            # A start can be singular, and presolve can leave the verdict open.
            highs = self._load(program, limit)
            highs.setOptionValue("presolve", "on" if basis is not None or inner is not None else "off")
            highs.run()
        condition, info = _CONDITIONS.get(highs.getModelStatus(), "unknown"), highs.getInfo()
        if condition != "optimal" and not (integers and info.primal_solution_status == 2):
            return Run(condition)
        solution = highs.getSolution()
        x = np.array(solution.col_value)
        if integers:
            return Run(condition, x)
        found = _get_basis(highs, program, x) if self.warm and info.basis_validity else None
        return Run(condition, x, np.array(solution.row_dual), found)

    def _load(self, program: Program, limit: float) -> highspy.Highs:
        highs, p, matrix = highspy.Highs(), program, program.matrix
        # Devex pricing starts from a given basis for free; steepest edge first solves once for each row.
        defaults = {
            "simplex_dual_edge_weight_strategy": 1,
            "simplex_strategy": 0,  # the primal method, when only costs have changed
            "time_limit": min(self.deadline - time.monotonic(), limit),
        }
        for name, value in (self.options | {k: v for k, v in defaults.items() if k not in self.options}).items():
            highs.setOptionValue(name, max(value, 0.0) if name == "time_limit" else value)
        if p.integer.any() and not self._may_choose:
            highs.setOptionValue("solver", "choose")  # any other value makes HiGHS drop the integers
        sizes = (len(p.cost), len(p.row_lo), matrix.nnz, 1, 1, 0.0)  # column-wise, minimise, no offset
        vectors = (p.cost, p.lo, p.hi, p.row_lo, p.row_hi, matrix.indptr, matrix.indices, matrix.data)
        if highs.passModel(*sizes, *vectors, p.integer.astype(np.int32)) == highspy.HighsStatus.kError:
            raise ValueError("HiGHS refused the model: it has a cost, limit or coefficient that is NaN or huge.")
        if p.integer.any() or len(p.row_lo) > HUGE:
            for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
                callback.subscribe(lambda event: event.interrupt(self.cancelled.is_set()))
        return highs


def _set_basis(highs: highspy.Highs, basis: Basis) -> None:
    given = highspy.HighsBasis()
    given.col_status, given.row_status = _CODES[basis.columns].tolist(), _CODES[basis.rows].tolist()
    given.valid = True
    given.alien = bool((basis.columns == BASIC).sum() != (basis.rows != BASIC).sum())
    highs.setBasis(given)


def _get_basis(highs: highspy.Highs, program: Program, x: Array) -> Basis | None:
    if not program.matrix.nnz:
        return None
    status, basic = highs.getBasicVariables()  # type: ignore[attr-defined]
    if status != highspy.HighsStatus.kOk:
        return None
    activity = program.matrix @ x
    columns = np.where(x - program.lo > program.hi - x, AT_UPPER, AT_LOWER)
    rows = np.where(activity - program.row_lo > program.row_hi - activity, AT_UPPER, AT_LOWER)
    columns[basic[basic >= 0]] = rows[-1 - basic[basic < 0]] = BASIC
    return Basis(columns, rows)


def _complementary(program: Program, x: Array, duals: Array) -> highspy.HighsSolution:
    """An interior point as crossover wants it: everything is either on a bound or has no dual."""

    def snap(value: Array, dual: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
        bound = np.where(dual > 0, lo, hi)
        on_bound = (np.abs(value - bound) < np.abs(dual)) | (lo == hi)
        return np.where(on_bound, bound, np.clip(value, lo, hi)), np.where(on_bound, dual, 0.0)

    point = highspy.HighsSolution()
    point.col_value, point.col_dual = snap(x, program.reduced_costs(x, duals), program.lo, program.hi)
    point.row_value, point.row_dual = snap(program.matrix @ x, duals, program.row_lo, program.row_hi)
    point.value_valid = point.dual_valid = True
    return point
