"""What prices are made of: energy, loss and congestion, and the constraints that bind."""

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from ..core.arrays import Array, picker
from ..core.transfer import Transfer, marginal_losses
from ..errors import InputError
from ..network.reading import FLOWS, edge_series
from ..network.stage import Stage
from ..network.view import stack_series, stack_static
from ..results.outage_duals import stored_outage_duals
from ..results.tables import solved_stages
from .prices import bus_weights, check_prices, nodal_prices

PARTS = ("energy", "loss", "congestion")


def market_stages(n: pypsa.Network) -> list[Stage]:
    """The stages that have both our dispatch and its prices."""
    stages = solved_stages(n)
    check_prices(n)
    return stages


def split_prices(stage: Stage, reference: str | None) -> dict[str, Array]:
    """The three parts by snapshot and bus."""
    view, grid, zone = stage.view, stage.grid, stage.topology.zone
    members = picker(zone, len(stage.topology.zones))
    weights = bus_weights(stage, "load")
    weights += ((weights @ members) <= 1e-9)[:, zone]
    if reference is not None:
        if reference not in grid.buses:
            raise InputError(f"reference={reference!r} is not one of the AC or DC buses.")
        bus = grid.buses.get_loc(reference)
        weights[:, zone == zone[bus]] = 0.0
        weights[:, bus] = 1.0
    weights /= (weights @ members)[:, zone]

    prices = nodal_prices(stage)
    energy = ((prices * weights) @ members)[:, zone] if reference is None else prices[:, [bus] * len(zone)]
    slope = np.hstack([edge_series(view, grid, "marginal_loss"), 1 - view.series("Link", "efficiency", grid.links)])
    share = sp.vstack([grid.loss_share, picker(grid.link_bus1, len(zone))], format="csr")
    steered = ~stage.bgvsc.governed & (grid.mode != "P")
    transfer = Transfer(stage.bgvsc, stage.topology.slacks, steered, by_targets=True)
    loss = energy * marginal_losses(transfer, slope, share, zone, weights)
    return dict(zip(PARTS, (energy, loss, prices - energy - loss), strict=True))


def price_components(n: pypsa.Network, reference: str | None) -> xr.Dataset:
    stages = market_stages(n)
    parts = [split_prices(stage, reference) for stage in stages]
    buses, snapshots = stages[0].grid.buses.rename("bus"), stages[0].view.snapshots[:0]
    scenarios = list(dict.fromkeys(stage.view.scenario for stage in stages))
    snapshots = snapshots.append([s.view.snapshots for s in stages if s.view.scenario == scenarios[0]])
    shape = (len(scenarios), len(snapshots), len(buses))
    data = {
        name: (("scenario", "snapshot", "bus"), np.vstack([p[name] for p in parts]).reshape(shape)) for name in PARTS
    }
    dataset = xr.Dataset(data, {"scenario": scenarios, "bus": buses.to_numpy(object)})
    if isinstance(snapshots, pd.MultiIndex):
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(snapshots, "snapshot"))
    else:
        dataset = dataset.assign_coords(snapshot=snapshots)
    return dataset if n.has_scenarios else dataset.isel(scenario=0, drop=True)


def _savings(stage: Stage, component: str, attr: str, names: pd.Index | None = None) -> Array:
    """What an hour costs less when a constraint's bound rises by one."""
    weights = (stage.view.hours * stage.view.period_weight * stage.view.price_weight)[:, None]
    duals = np.nan_to_num(stage.view.series(component, attr, names))
    return np.divide(-duals, weights, out=np.zeros(duals.shape), where=weights != 0)


def _schedule_values(stage: Stage) -> pd.DataFrame:
    names = stage.grid.names[stage.grid.mode == "P"]
    direction = np.where(stage.view.series("Link", "p_set", names) < 0, -1, 1)
    return pd.DataFrame(direction * _savings(stage, "Link", "mu_p_set", names), stage.view.snapshots, names)


def schedule_values(n: pypsa.Network) -> pd.DataFrame:
    stages = market_stages(n)
    return stack_series([stage.view for stage in stages], list(map(_schedule_values, stages)))


def binding_constraints(n: pypsa.Network) -> pd.DataFrame:
    stages = market_stages(n)
    table = stack_static([stage.view for stage in stages], list(map(_binding, stages)), ("scenario",))
    return table.reset_index("scenario").reset_index(drop=True) if n.has_scenarios else table.reset_index(drop=True)


def _binding(stage: Stage) -> pd.DataFrame:
    view, grid = stage.view, stage.grid
    kinds = []
    for c in FLOWS:
        names = grid.names[grid.of(c)].append(grid.links) if c == "Link" else grid.names[grid.of(c)]
        kinds += [(c, names, "upper limit", "MW", _savings(stage, c, "mu_upper", names))]
        kinds += [(c, names, "lower limit", "MW", -_savings(stage, c, "mu_lower", names))]
    schedules = _schedule_values(stage)
    kinds += [("Link", schedules.columns, "schedule", "MW", schedules.to_numpy())]
    for modes, constraint, unit in ((["E", "droop"], "v_set", "pu"), (["phi"], "phi_set", "rad")):
        names = grid.names[np.isin(grid.mode, modes)]
        kinds += [("Link", names, constraint, unit, _savings(stage, "Link", "mu_control", names))]
    names = grid.buses[grid.limited]
    kinds += [("Bus", names, "upper voltage", "pu", _savings(stage, "Bus", "mu_v_upper", names))]
    kinds += [("Bus", names, "lower voltage", "pu", -_savings(stage, "Bus", "mu_v_lower", names))]

    tables = []
    for c, names, constraint, unit, values in kinds:
        row, column = np.nonzero(np.abs(values) > (1e-6 if unit == "MW" else 1e-3))
        where = {"snapshot": view.snapshots.to_flat_index()[row], "component": c, "name": names[column]}
        found = {"constraint": constraint, "shadow_price": values[row, column], "per": unit, "outage": ""}
        tables.append(pd.DataFrame(where | found, row))
    tables += _binding_after_outages(stage)
    return pd.concat(tables).sort_index(kind="stable")


def _binding_after_outages(stage: Stage) -> list[pd.DataFrame]:
    view, tables = stage.view, []
    for c, names, attr, outages in stored_outage_duals(view):
        savings = _savings(stage, c, attr, names)
        row, column = np.nonzero(np.abs(savings) > 1e-6)
        on_dc = (c == "Bus") & names[column].isin(stage.grid.buses[stage.grid.is_dc])
        kind = np.where(on_dc, "voltage", "imbalance" if c == "Bus" else "limit").astype(object)
        found = {
            "snapshot": view.snapshots.to_flat_index()[row],
            "component": c,
            "name": names[column],
            "constraint": np.where(savings[row, column] > 0, "upper ", "lower ").astype(object) + kind,
            "shadow_price": np.abs(savings[row, column]),
            "per": np.where(on_dc, "pu", "MW"),
            "outage": outages[row, column],
        }
        tables.append(pd.DataFrame(found, row))
    return tables
