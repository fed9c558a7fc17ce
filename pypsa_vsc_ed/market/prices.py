"""Nodal prices, and their averages over zones and other groups of buses."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from ..core.arrays import Array
from ..errors import InputError, NoResultsError, Problems, listing
from ..network.reading import injections
from ..network.stage import Stage, read_stages
from ..network.view import stack_series
from ..results.record import read_record, solved_rows
from ..results.tables import SOLVE, zone_of_bus

WEIGHTS = ("load", "generation", "equal")
Groups: TypeAlias = str | pd.Series | Mapping[str, Any] | None
"""A column of the buses' table, a Series from bus to group, or a mapping from group to buses or from bus to group."""


def check_prices(n: pypsa.Network) -> None:
    if n.has_risk_preference or n.c.buses.static.get("price_weight", pd.Series([1.0])).isna().all():
        raise InputError("With a risk preference the duals are not market prices. Solve without one.")
    if solved_rows(n).any() and read_record(n)["priced"] and n.c.buses.dynamic["marginal_price"].empty:
        raise NoResultsError(f"The network's prices have been removed. {SOLVE}")


def priced_stages(n: pypsa.Network) -> list[Stage]:
    """The stages, over the snapshots that have our prices; without any, over those that have other prices."""
    check_prices(n)
    rows = solved_rows(n)
    if not rows.any():
        rows = np.nan_to_num(n.c.buses.dynamic["marginal_price"].reindex(n.snapshots).to_numpy(float)).any(axis=1)
    if not rows.any():
        raise NoResultsError(f"The network has no prices. {SOLVE}")
    return read_stages(n, n.snapshots[rows])


def nodal_prices(stage: Stage, buses: pd.Index | None = None) -> Array:
    """Prices per MWh by snapshot and bus. PyPSA stores a scenario's prices times its probability."""
    view = stage.view
    # A file leaves out the buses whose price is always 0; without a solve, a missing bus has no price.
    missing = 0.0 if view.n.is_solved else np.nan
    return (
        view.series("Bus", "marginal_price", stage.grid.buses if buses is None else buses, missing) / view.price_weight
    )


def money_prices(stage: Stage, prices: Array, names: pd.Index) -> Array:
    """Prices that can be multiplied by energy: a snapshot of no weight has none and needs none."""
    prices = np.where(stage.view.hours[:, None] == 0, 0.0, prices)
    if np.isnan(prices).any():
        raise NoResultsError(f"Some prices of {listing(names[np.isnan(prices).any(axis=0)])} are missing. {SOLVE}")
    return prices


def _memberships(stage: Stage, groups: Groups) -> pd.Series:
    """From bus to group. A bus may be in several groups, or in none."""
    every = stage.view.static("Bus")
    if groups is None:
        return zone_of_bus(stage).iloc[np.argsort(stage.topology.zone, kind="stable")]
    if isinstance(groups, str):
        if groups not in every:
            raise InputError(f"The buses have no column '{groups}'. They have {listing(every.columns, 30)}.")
        return every[groups].reindex(stage.grid.buses)
    if isinstance(groups, pd.Series) or all(np.isscalar(v) and k in every.index for k, v in groups.items()):
        return pd.Series(groups, dtype=object)
    buses = pd.Series(groups, dtype=object).explode()
    return pd.Series(buses.index, buses.to_numpy())


def members(stage: Stage, groups: Groups) -> tuple[pd.Index, sp.csr_array]:
    """The groups' names, and a matrix of AC and DC buses by groups. None stands for the dispatch zones."""
    buses, group = stage.grid.buses, _memberships(stage, groups)
    group = group[group.notna() & (group != "")]
    position = buses.get_indexer(group.index.astype(str))
    problems = Problems()
    problems.flag("Bus", group.index[position < 0], "is in a group, but is not one of the AC or DC buses.")
    problems.raise_any()
    code, names = pd.factorize(group)
    matrix = sp.csr_array((np.ones(len(code)), (position, code)), shape=(len(buses), len(names)))
    return pd.Index(names, name="zone"), matrix.sign()


def check_weights(weights: str) -> None:
    if weights not in WEIGHTS:
        raise InputError(f"weights={weights!r}: use one of {listing(WEIGHTS)}.")


def bus_weights(stage: Stage, weights: str) -> Array:
    """By snapshot and bus, and never negative."""
    view, buses = stage.view, stage.grid.buses
    check_weights(weights)
    if weights == "equal":
        return np.ones((len(view.rows), len(buses)))
    if weights == "generation" and not view.n.is_solved:
        raise NoResultsError(f"Generation weights need a dispatch. {SOLVE}")
    if weights == "generation":
        return np.maximum(injections(view, buses, ("Generator",)), 0)
    served, planned = (np.maximum(-injections(view, buses, ("Load",), attr), 0) for attr in ("p", "p_set"))
    return np.where(served.any(axis=1, keepdims=True), served, planned)


def average(values: Array, weights: Array, matrix: sp.csr_array) -> Array:
    """Weighted means by snapshot and group; the plain mean where a group has no weight."""
    total = weights @ matrix
    return np.divide((values * weights) @ matrix, total, out=values @ matrix / matrix.sum(axis=0), where=total > 1e-9)


def shares(weights: Array, matrix: sp.csr_array) -> sp.csr_array:
    """For one snapshot's weights, each bus's share in the `average` of each group."""
    weighted = sp.diags_array(weights) @ matrix + matrix * (weights @ matrix <= 1e-9)
    return sp.csr_array(weighted / weighted.sum(axis=0))


def zone_prices(n: pypsa.Network, weights: str, groups: Groups) -> pd.DataFrame:
    stages, tables = priced_stages(n), []
    for stage in stages:
        names, matrix = members(stage, groups)
        tables.append(
            pd.DataFrame(average(nodal_prices(stage), bus_weights(stage, weights), matrix), stage.view.snapshots, names)
        )
    return stack_series([stage.view for stage in stages], tables)
