"""Testing a portfolio of FTRs against a network's ratings and schedules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from ..core.arrays import Array, picker, times
from ..core.feasibility import SLACK, AfterOutages, Rights, check_rights
from ..core.transfer import Transfer
from ..errors import NoResultsError, Problems
from ..files.contracts import Contracts
from ..network.outages import Contingencies, read_contingencies
from ..network.reading import FLOWS, edge_limits, edge_series
from ..network.stage import Stage, read_stages
from ..network.view import NOMINAL
from ..results.tables import SOLVE
from ..security import Security
from .portfolio import Book, open_books
from .prices import Groups, bus_weights, shares
from .timetables import Hours


@dataclass(frozen=True, repr=False)
class Feasibility:
    """``scale`` is the largest multiple of the portfolio that fits in every snapshot.

    ``overloads`` has a row for each element that the portfolio overloads, at its worst snapshot.
    """

    scale: float
    overloads: pd.DataFrame

    @property
    def ok(self) -> bool:
        return self.overloads.empty

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        head = f"{'Feasible' if self.ok else 'Not feasible'}; the largest feasible scale is {self.scale:.6g}"
        return head if self.ok else f"{head}\n{self.overloads.to_string()}"


def feasibility(
    n: pypsa.Network,
    contracts: Contracts,
    quantities: pd.DataFrame | None,
    groups: Groups,
    weights: str,
    hours: Hours,
    outages: Any = None,
) -> Feasibility:
    if not n.is_solved and any(n.c[c].static[f"{NOMINAL.get(c, 'p_nom')}_extendable"].any() for c in FLOWS):
        raise NoResultsError(f"Extendable branches have no rating yet. {SOLVE}")
    stages, problems = read_stages(n), Problems()
    security = None if outages is None else Security.given(outages, None, None, problems)
    studies = [read_contingencies(stage, security, problems) if security else None for stage in stages]
    problems.raise_any()
    scale, rows = np.inf, list[tuple]()
    for book, study in zip(open_books(stages, contracts, quantities, groups, weights, hours), studies, strict=True):
        own_scale, own_rows = _test(book, study)
        scale, rows = min(scale, own_scale), rows + own_rows
    columns = ["component", "name", "outage", "scenario", "snapshot", "flow", "limit", "overload"]
    table = pd.DataFrame(rows, columns=columns).sort_values("overload", ascending=False, kind="stable")
    table = table.drop_duplicates(["component", "name"]).set_index(["component", "name"])
    return Feasibility(
        float(scale), table.drop(columns=["scenario"] * (not n.has_scenarios) + ["outage"] * (not security))
    )


def _limits(stage: Stage) -> tuple[Array, Array]:
    """By snapshot: for the edges, the ordinary Links, and 0 for power that is stranded at a slack."""
    view, grid = stage.view, stage.grid
    p_set = np.hstack([edge_series(view, grid, "p_set"), view.series("Link", "p_set", grid.links)])
    capacity, limits = view.capacity("Link", grid.links), []
    for edges, attr, towards_zero in zip(
        edge_limits(view, grid), ("p_min_pu", "p_max_pu"), (np.minimum, np.maximum), strict=True
    ):
        rating = np.hstack([edges, times(view.series("Link", attr, grid.links), capacity)])
        stranded = np.zeros((len(rating), len(stage.topology.slacks)))
        limits.append(np.hstack([towards_zero(np.where(np.isnan(p_set), rating, p_set), 0), stranded]))
    return limits[0], limits[1]


def _test(book: Book, study: Contingencies | None) -> tuple[float, list[tuple]]:
    stage, portfolio = book.stage, book.portfolio
    view, grid, slacks = stage.view, stage.grid, stage.topology.slacks
    elements = [*grid.edges, *(("Link", name) for name in grid.links), *(("Grid", bus) for bus in grid.buses[slacks])]
    transfer = Transfer(stage.bgvsc, slacks, ~stage.bgvsc.governed, by_targets=False)
    circulations = np.pad(transfer.circulations(), ((0, 0), (0, len(slacks))))
    lower, upper = _limits(stage)
    nothing = np.empty((len(lower), 0))
    load, emergency = (study.load, _emergency_limits(study)) if study else (nothing, (nothing, nothing))
    grouped = book.matrix.nnz > len(book.nodes)
    weights = bus_weights(stage, book.weights if grouped else "equal")

    # The obligations are one transfer. Options between the same two nodes act as one.
    size = len(book.nodes)
    path = np.where(portfolio.option, 1 + portfolio.source * size + portfolio.sink, 0)
    paths, which = np.unique(np.r_[0, path], return_inverse=True)
    by_path, directions = (
        picker(which[1:], len(paths)).T,
        picker(portfolio.source, size) - picker(portfolio.sink, size),
    )

    scale, rows, seen = np.inf, [], set()
    for t, snapshot in enumerate(view.snapshots):
        power = portfolio.quantities(slice(None), slice(t, t + 1))[:, 0]
        situation = hash(
            np.r_[power, lower[t], upper[t], weights[t], load[t], emergency[0][t], emergency[1][t]].tobytes()
        )
        if situation in seen:
            continue
        seen.add(situation)
        # A sold option cancels those bought on its path. Beyond that it frees nothing, since it may go unused.
        oversold = (paths > 0) & (by_path @ power < 0)
        power = np.where(oversold[which[1:]], 0.0, power)
        injection = by_path @ sp.diags_array(power) @ directions @ shares(weights[t], book.matrix).T
        flows = np.hstack(transfer.flows(injection.toarray()))
        flows[np.abs(flows) < 1e-9] = 0.0
        rights = Rights(flows[0], flows[1:], circulations, lower[t], upper[t])
        after = AfterOutages(study.outages, load[t], emergency[0][t], emergency[1][t]) if study else None
        rights, verdict = check_rights(rights, after)
        scale = min(scale, verdict.scale)
        limit = np.where(verdict.flow > 0, rights.upper, rights.lower)
        places = [(*element, "") for element in elements]
        places += [(*elements[k], study.labels[outage]) for outage, k in after.added] if study and after else []
        rows += [
            (*places[k], view.scenario, snapshot, verdict.flow[k], limit[k], verdict.overload[k])
            for k in np.flatnonzero(verdict.overload > 10 * SLACK)
        ]
    return scale, rows


def _emergency_limits(study: Contingencies) -> tuple[Array, Array]:
    """By snapshot and quantity. As before an outage, only flows count, and no flow is always allowed."""
    lower, upper = study.limits_as_built(committed=False)
    is_flow = np.arange(lower.shape[1]) < study.outages.intact.elements
    return np.where(is_flow, np.minimum(lower, 0), -np.inf), np.where(is_flow, np.maximum(upper, 0), np.inf)
