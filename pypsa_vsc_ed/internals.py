"""Everything that wraps PyPSA or linopy, or touches their private names.

Each wrapper hands over to the original unless the call concerns a converter, a model that the hook has
seen, or results that the hook has left.
"""

import copy
import functools
import inspect
import logging
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from .core.arrays import Array, picker
from .errors import InputError

TESTED = "PyPSA 1.4 and linopy 0.10"
PREFIX = "VscEd-"
"""Starts the names of the model's variables and constraints that are not a component's attribute."""

CYCLES = "Kirchhoff-Voltage-Law"

_ACCESSOR = "pypsa.optimization.optimize:OptimizationAccessor"
NEEDED = {
    "pypsa:Network.add": ["class_name", "name", "suffix", "overwrite", "return_names"],
    "pypsa:Network.remove": ["class_name", "name", "suffix"],
    "pypsa:Network._import_series_from_df": ["df", "cls_name", "attr", "overwrite"],
    f"{_ACCESSOR}.__call__": ["extra_functionality", "compute_infeasibilities"],
    "pypsa.optimization.optimize:define_kirchhoff_voltage_constraints": ["n", "sns", "cycle_basis_method"],
    f"{_ACCESSOR}._add_near_opt_constraint": [],
    f"{_ACCESSOR}.assign_solution": [],
    f"{_ACCESSOR}.assign_duals": [],
    f"{_ACCESSOR}.post_processing": [],
    f"{_ACCESSOR}._window": [],
    "pypsa.components.types:add_component_type": ["name", "list_name", "defaults_df"],
    "pypsa.components.types:COMPONENT_ALIAS_DICT": [],
    "pypsa.consistency:check_big_m_exceeded": ["n"],
    "pypsa.network.transform:_build_suffixed_names": ["name", "suffix"],
    "pypsa.optimization.window:SnapshotWindow": ["network_index"],
    "linopy:Model.solve": ["solver_name"],
    "linopy:Model.assign_result": ["result"],
    "linopy:Model.apply_sos_reformulation": [],
    "linopy:Model._xCounter": [],
    "linopy:Model._cCounter": [],
    "linopy.constants:Result": ["status", "solution"],
    "linopy.constraints:Constraint.update": ["lhs"],
}
"""The names that this module relies on, with the parameters that it passes to each."""


def incompatible(what: str) -> str:
    return (
        f"pypsa-vsc-ed was tested with {TESTED} and cannot work with PyPSA {pypsa.__version__} and linopy "
        f"{linopy.__version__}: {what}. Install the tested versions, or a newer pypsa-vsc-ed."
    )


def check_compatibility() -> None:
    """Raise an ImportError that names whatever a new release has moved."""
    moved = []
    for name, parameters in NEEDED.items():
        try:
            found = pkgutil.resolve_name(name)
            if parameters and not set(parameters) <= set(inspect.signature(found).parameters):
                moved.append(name)
        except (ImportError, AttributeError):
            moved.append(name)
    if moved:
        raise ImportError(incompatible(f"{', '.join(moved)} moved or changed"))


class Attachment(Protocol):
    """What the hook leaves with a model. It must hold neither the model nor the network."""

    options: Any
    failure: str
    """Why the last solve gave no results."""
    owned: list[str]
    """Our variables with a component's name, which PyPSA is not to write back."""

    def solve(self, m: linopy.Model, solver_name: str | None, arguments: dict[str, Any]) -> tuple[str, str]: ...

    def store(self, n: pypsa.Network) -> None: ...


# Kept beside the models, not in them, so that a pickled network refers to nothing of ours.
attachments: WeakKeyDictionary[linopy.Model, Attachment] = WeakKeyDictionary()
budgeted: WeakSet[linopy.Model] = WeakSet()
"""Models for alternatives (MGA), whose cost is in the constraint "budget" and not in the objective."""
_without_cycles: WeakSet[linopy.Model] = WeakSet()


def check_not_copied(m: linopy.Model) -> None:
    if any(name.startswith(PREFIX) for name in m.variables):
        raise InputError(
            "This model is a copy of one that vsc_ed built, and would be solved without refining or "
            "repairing its losses. Build it again: n.optimize(extra_functionality=vsc_ed)."
        )


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    original = getattr(original, "vsc_ed_original", original)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    wrapped.vsc_ed_original = original  # type: ignore[attr-defined]
    setattr(owner, name, wrapped)


def install_component(
    attributes: pd.DataFrame, series: list[str], add: Callable[..., Any], remove: Callable[..., Any]
) -> None:
    """Register the VSC type, and route ``n.add`` and ``n.remove`` of it to the given functions."""
    types: Any = pkgutil.resolve_name("pypsa.components.types")
    description = "Voltage source converter between an AC and a DC bus, stored as a Link."
    types.add_component_type("VSC", "vscs", description, "controllable_branch", attributes.copy())
    types.COMPONENT_ALIAS_DICT["VSC"] = "vscs"

    def route(ours: Callable[..., Any], original: Any, n: pypsa.Network, /, *args: Any, **kwargs: Any) -> Any:
        kind = args[0] if args else kwargs.get("class_name")
        if not (isinstance(kind, str) and kind in ("VSC", "vscs")):
            return original(n, *args, **kwargs)
        kwargs.pop("class_name", None)
        return ours(n, *args[1:], **kwargs)

    def import_series(
        original: Any, n: pypsa.Network, df: pd.DataFrame, cls_name: str, attr: str, **kwargs: Any
    ) -> None:
        """PyPSA drops or overwrites the other components' series of an attribute that it does not know."""
        earlier = n.c.links.dynamic.get(attr) if cls_name == "Link" and attr in series else None
        if earlier is not None:
            if kwargs.get("overwrite"):
                earlier = earlier.loc[:, ~earlier.columns.isin(df.columns)]
            if earlier.shape[1]:
                df = pd.concat([earlier.reindex(df.index), df.loc[:, ~df.columns.isin(earlier.columns)]], axis=1)
            kwargs["overwrite"] = True
        original(n, df, cls_name, attr, **kwargs)

    _wrap(pypsa.Network, "_import_series_from_df", import_series)
    _wrap(pypsa.Network, "add", functools.partial(route, add))
    _wrap(pypsa.Network, "remove", functools.partial(route, remove))


def install_solve(
    forget: Callable[[pypsa.Network, pd.Index], None], preserved: Callable[[pypsa.Network], AbstractContextManager]
) -> None:
    """Take over solving and post-processing for the hook's models.

    Any solve makes us ``forget`` the results of its snapshots, and those of other snapshots are ``preserved``.
    """

    def solve(original: Any, m: linopy.Model, *args: Any, **kwargs: Any) -> tuple[str, str]:
        if m not in attachments:
            check_not_copied(m)
            return original(m, *args, **kwargs)
        arguments = dict(zip(list(inspect.signature(original).parameters)[1:], args, strict=False)) | kwargs
        return attachments[m].solve(m, arguments.pop("solver_name", None), arguments)

    def assign_solution(original: Any, accessor: Any) -> None:
        n = accessor._n
        forget(n, solved_snapshots(n))
        if n.has_periods:
            # PyPSA cannot merge new results into a frame whose MultiIndex has a name, as `n.snapshots` has.
            for c in n.components if n.model in attachments or "unserved" in n.c.buses.dynamic else []:
                for attr in c.defaults.index[c.defaults.status == "Output"].intersection(list(c.dynamic)):
                    c.dynamic[attr].index = c.dynamic[attr].index[:]
        with _hidden(n.model, n.model.variables.data):
            original(accessor)

    def assign_duals(original: Any, accessor: Any, *args: Any, **kwargs: Any) -> None:
        with _hidden(accessor._n.model, accessor._n.model.constraints.data):
            original(accessor, *args, **kwargs)

    def post_processing(original: Any, accessor: Any) -> None:
        n = accessor._n
        if n.model not in attachments:
            with preserved(n):
                return original(accessor)
        pkgutil.resolve_name("pypsa.consistency:check_big_m_exceeded")(n)
        return attachments[n.model].store(n)

    def _add_near_opt_constraint(original: Any, accessor: Any, *args: Any, **kwargs: Any) -> None:
        original(accessor, *args, **kwargs)
        budgeted.add(accessor._n.model)

    _wrap(linopy.Model, "solve", solve)
    for wrapper in (assign_solution, assign_duals, post_processing, _add_near_opt_constraint):
        _wrap(pkgutil.resolve_name(_ACCESSOR), wrapper.__name__, wrapper)


def install_lean_cycles(is_hook: Callable[[Any], bool]) -> None:
    """Let the hook write the cycle constraints when it is known to follow.

    PyPSA goes through an array of snapshots by branches by cycles, which takes gigabytes on a national grid.
    """

    def define_cycles(original: Any, n: pypsa.Network, sns: pd.Index, cycle_basis_method: str = "bfs-refined") -> None:
        if not is_hook(optimize_argument("extra_functionality")) or n.has_scenarios or n.has_periods:
            return original(n, sns, cycle_basis_method)
        n.calculate_dependent_values()
        n.determine_network_topology(skip_isolated_buses=True, cycle_basis_method=cycle_basis_method)
        return _without_cycles.add(n.model)

    _wrap(pkgutil.resolve_name("pypsa.optimization.optimize"), "define_kirchhoff_voltage_constraints", define_cycles)


def optimize_argument(name: str) -> Any:
    """An argument of the ``n.optimize`` call that is running, if there is one.

    It is read from the stack, since a wrapper would make PyPSA's own warnings point here and not at the user.
    """
    code, frame = pkgutil.resolve_name(f"{_ACCESSOR}.__call__").__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name)


def missing_cycles(n: pypsa.Network, edges: pd.MultiIndex) -> sp.csr_array:
    """The cycles that PyPSA has found but not written constraints for, as signs by cycle and edge."""
    grids = n.c.sub_networks.static.get("obj", []) if n.model in _without_cycles else []
    cycles = []
    for grid in grids:
        position = edges.get_indexer(grid.branches().index)  # an inactive branch is no edge, and in no cycle
        if grid.C.size:
            cycles.append(sp.csr_array(grid.C.T)[:, position >= 0] @ picker(position[position >= 0], len(edges)))
    return sp.vstack([sp.csr_array((0, len(edges))), *cycles], format="csr")


def install_accessor(accessor: Callable[[pypsa.Network], Any]) -> None:
    pypsa.Network.vsc = property(accessor, doc=accessor.__doc__)  # type: ignore[attr-defined]


@contextmanager
def _hidden(m: linopy.Model, container: dict[str, Any]) -> Iterator[None]:
    """Keep our variables or constraints out of PyPSA's sight."""
    if m not in attachments:
        yield
        return
    everything = dict(container)
    for name in everything:
        if name.startswith(PREFIX) or name in attachments[m].owned:
            del container[name]
    try:
        yield
    finally:
        container.clear()
        container.update(everything)


def solved_snapshots(n: pypsa.Network) -> pd.Index:
    """The snapshots of ``n.model``, labelled as in the network."""
    return n.optimize._window.network_index


def is_multi_invest(n: pypsa.Network) -> bool:
    return bool(n._multi_invest)


def set_objective(n: pypsa.Network, value: float, multi_invest: bool) -> None:
    """Mark the network as solved without a model of its own."""
    n._objective, n._objective_constant, n._model, n._optimize_window = value, 0.0, None, None
    n._multi_invest = int(multi_invest)


def component_names(name: Any, suffix: Any) -> pd.Index:
    """The names that ``n.add`` makes of its arguments."""
    return pkgutil.resolve_name("pypsa.network.transform:_build_suffixed_names")(name, suffix)


@contextmanager
def silenced(logger_name: str, drop: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Drop some of the records of one of PyPSA's or linopy's loggers."""

    def keep(record: logging.LogRecord) -> bool:
        return not drop(record)

    logging.getLogger(logger_name).addFilter(keep)
    try:
        yield
    finally:
        logging.getLogger(logger_name).removeFilter(keep)


def window_copy(n: pypsa.Network, rows: Array) -> pypsa.Network:
    """A copy with only some snapshots and no model, made without ever copying the other snapshots."""
    frames = [n._snapshots_data, *(frame for c in n.components.values() for frame in c.dynamic.values())]
    memo: dict[int, Any] = {id(f): f.reindex(n.snapshots[rows]) for f in frames}
    memo |= {id(part): None for part in (n._model, n._optimize_window) if part is not None}
    return copy.deepcopy(n, memo)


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
