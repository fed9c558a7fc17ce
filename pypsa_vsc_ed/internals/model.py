"""Changes to a linopy model that its public methods do not offer, or offer too slowly."""

import linopy
import numpy as np
import xarray as xr

from ..core.arrays import Array


def remove_variable(m: linopy.Model, name: str) -> None:
    """Remove a variable that nothing refers to, without linopy's search through every constraint."""
    m.variables.remove(name)


def set_terms(m: linopy.Model, name: str, labels: Array, coeffs: Array) -> None:
    """Give a constraint other terms (the last axis), keeping its labels and so its duals' meaning."""
    constraint = m.constraints[name].mutable()
    dims = (*constraint.labels.dims, "_term")
    data = xr.Dataset({"vars": (dims, labels), "coeffs": (dims, coeffs)}, constraint.labels.coords)
    m.constraints.add(constraint.update(lhs=linopy.LinearExpression(data, m)))


def assign_result(
    m: linopy.Model, status: str, condition: str, solution: tuple[Array, Array, float] | None = None
) -> tuple[str, str]:
    """Give the model a solution: values by variable label, duals by constraint label, and the objective."""
    constants = linopy.constants
    m.reset_solution()
    m.solver = None
    found = None if solution is None else constants.Solution(*solution)
    return m.assign_result(constants.Result(constants.Status.process(status, condition), found))


def blank_solution(m: linopy.Model) -> tuple[Array, Array]:
    """NaN for each variable label and each constraint label."""
    return np.full(m._xCounter, np.nan), np.full(m._cCounter, np.nan)
