"""Choosing how to solve, and reaching solvers other than HiGHS through linopy."""

import logging
import math
from threading import Event
from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from .. import internals
from ..core.arrays import Array
from ..errors import Problems
from ..solve.engine import Plan, cores
from ..solve.highs import Highs
from ..solve.program import Basis, Program, Run
from .linear import add_rows, add_to_objective, add_variables, padded

logger = logging.getLogger(__name__)

FILE_ARGUMENTS = ("problem_fn", "solution_fn", "keep_files", "remote", "mock_solve")
"""Arguments of linopy's ``solve`` that only linopy can honour."""
TRANSPORT = ("io_api", "explicit_coordinate_names", "set_names", "env", "sanitize_zeros", "sanitize_infinities")
TRANSPORT += ("slice_size", "progress", "reformulate_sos")  # type: ignore[assignment]
"""Arguments on how linopy hands a model over, which mean nothing when HiGHS gets the matrices directly."""


def check_solve(m: linopy.Model, solver_name: str, arguments: dict[str, Any]) -> None:
    problems = Problems()
    if solver_name not in linopy.available_solvers:
        problems.add(f"Solver '{solver_name}' is not installed. Use one of {', '.join(linopy.available_solvers)}.")
    refused = [name for name in ("warmstart_fn", "basis_fn", "mock_solve") if arguments.get(name)]
    problems.flag("Argument", refused, "does not fit a problem that changes between runs. Leave it out.")
    problems.flag("Variable", list(m.semi_continuous), "is semi-continuous. Write it with a binary variable.")
    indicators = [name for name, constraint in m.constraints.items() if constraint.is_indicator]
    problems.flag("Constraint", indicators, "is an indicator constraint. Write it with a big M.")
    problems.raise_any()


def choose_plan(m: linopy.Model, solver_name: str, arguments: dict[str, Any]) -> tuple[Plan, str]:
    """The plan, and the reason for it."""
    cancelled = Event()
    files = [name for name in FILE_ARGUMENTS if arguments.get(name)]
    reason = None
    if solver_name != "highs":
        reason = f"the solver is {solver_name}"
    elif files:
        reason = f"{files[0]} is set"
    elif m.is_quadratic:
        reason = "the objective has quadratic terms of the user's"
    if reason:
        return Plan(
            ThroughLinopy(solver_name, arguments), False, 1, cancelled
        ), f"as a whole through linopy, since {reason}"
    options = {k: v for k, v in arguments.items() if k not in (*FILE_ARGUMENTS, *TRANSPORT) and v is not None}
    if "log_fn" in options:
        options["log_file"] = str(options.pop("log_fn"))
    threads = 1 if options.get("log_file") or options.get("log_to_console") else int(options.get("threads") or cores())
    return Plan(
        Highs(options, cancelled), True, threads, cancelled
    ), "in independent blocks, since HiGHS keeps its basis"


class ThroughLinopy:
    """Any solver that linopy knows. Each run starts afresh, and gets the user's arguments as they are."""

    warm = False

    def __init__(self, solver_name: str, arguments: dict[str, Any]) -> None:
        self.solver_name, self.arguments = solver_name, arguments
        self._trusted = True

    def prefers_rough(self, program: Program) -> bool:
        return False

    def renew(self) -> None:
        """Nothing to do: each run has the whole time limit."""

    def run(self, program: Program, basis: Basis | None = None, rough: bool = False, limit: float = math.inf) -> Run:
        m, columns, rows = _as_model(program)
        with internals.silenced("linopy.constants", lambda record: True):
            status, condition = m.solve(solver_name=self.solver_name, **self.arguments)
        integers = program.integer.any()
        if status != "ok" or not (condition == "optimal" or integers):
            return Run(condition)
        x = np.zeros(len(program.cost))
        for name, members in columns.items():
            x[members] = m.variables[name].solution.values
        x = np.where(np.isnan(x), np.clip(0.0, program.lo, program.hi), x)  # some solvers omit unused columns
        if integers:
            return Run(condition, x) if condition == "optimal" or _feasible(program, x) else Run(condition)
        duals = np.zeros(len(program.row_lo))
        for name, members in rows.items():
            duals[members] += m.constraints[name].dual.values if "dual" in m.constraints[name] else np.nan
        if program.hessian is not None or _proves_optimal(program, x, duals):
            return Run(condition, x, duals)
        if self._trusted:
            logger.warning("The duals from %s do not fit its solution, so prices come from HiGHS.", self.solver_name)
            self._trusted = False
        priced = Highs({}).run(program)
        return Run(condition, x, priced.duals) if priced.duals is not None else Run("imprecise")


def _feasible(program: Program, x: Array) -> bool:
    activity = program.matrix @ x
    return bool(np.allclose(activity, np.clip(activity, program.row_lo, program.row_hi), atol=1e-3))


def _proves_optimal(program: Program, x: Array, duals: Array) -> bool:
    """Whether the duals leave no gap. Some solvers return zeros for rows that their presolve removed."""
    gap = 0.0
    for value, dual, lo, hi in (
        (x, program.reduced_costs(x, duals), program.lo, program.hi),
        (program.matrix @ x, duals, program.row_lo, program.row_hi),
    ):
        gap += np.abs(dual) @ np.minimum(np.abs(value - np.where(dual > 0, lo, hi)), 1 + np.abs(value))
    return bool(gap <= 1e-5 * (1 + np.abs(program.cost) @ np.abs(x)))


def _as_model(program: Program) -> tuple[linopy.Model, dict[str, Array], dict[str, Array]]:
    """The program as a model, with the columns of each variable and the rows of each constraint."""
    m, labels = linopy.Model(), np.empty(len(program.cost), int)
    columns = {"real": np.flatnonzero(~program.integer), "whole": np.flatnonzero(program.integer)}
    columns = {name: members for name, members in columns.items() if len(members)}
    for name, k in columns.items():
        labels[k] = add_variables(m, name, [k], program.lo[k], program.hi[k], integer=name == "whole")

    # linopy pads rows to one length, so rows of like length go together.
    matrix, rows = program.matrix.tocsr(), {}
    length = np.frexp(np.diff(matrix.indptr))[1]
    equal = program.row_lo == program.row_hi
    kinds = {
        "equal": ("=", equal, program.row_lo),
        "lower": (">=", ~equal, program.row_lo),
        "upper": ("<=", ~equal, program.row_hi),
    }
    for kind, (sign, among, rhs) in kinds.items():
        among = among & np.isfinite(rhs)
        for size in np.unique(length[among]):
            k = rows[f"{kind}{size}"] = np.flatnonzero(among & (length == size))
            part = matrix[k].tocoo()
            add_rows(m, f"{kind}{size}", [k], padded(part.row, labels[part.col], part.data, len(k)), sign, rhs[k])
    add_to_objective(m, labels, program.cost)
    if program.hessian is not None:
        square = sp.coo_array(program.hessian)
        data = {"vars": (("_factor", "_term"), labels[[square.row, square.col]]), "coeffs": ("_term", square.data / 2)}
        m.objective.expression = linopy.QuadraticExpression(xr.Dataset(data), m) + m.objective.expression
    return m, columns, rows
