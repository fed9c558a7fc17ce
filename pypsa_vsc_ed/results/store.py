"""Writing a solution into PyPSA's tables. This stands in for PyPSA's post-processing."""

import re

import numpy as np
import pandas as pd
import pypsa

from ..core.arrays import Array
from ..model.build import Layout, Statement, loss_labels
from ..model.linear import Sheet
from ..model.solving import Solved
from ..network.checks import DISPATCHED
from ..network.expansion import forget_resistances, store_resistances
from ..network.reading import FLOWS, injections, port_injections, read_shifts, read_targets
from ..network.view import ONE_PORTS, View
from ..options import Options
from .messages import report_solution
from .outage_duals import store_outage_duals
from .record import accuracy_of, add_to_record, note_price_weights, read_record


def store(n: pypsa.Network, statement: Statement, solved: Solved, options: Options) -> None:
    for layout in statement.layouts:
        sheet = Sheet(n.model, layout.view(n), layout.steps)
        _clear_inactive(sheet.view)
        _store_edges(sheet, layout, solved)
        _store_potentials(sheet, layout, solved)
        _store_buses(sheet, layout, solved)
        _store_shadow_prices(sheet, layout, solved)
        for component in DISPATCHED:
            names = sheet.view.static(component).index
            for attr, variable in (("quadratic_cost", "quadratic_cost"), ("piecewise_cost", "marginal_cost_piecewise")):
                labels = sheet.variables(f"{component}-{variable}", names)
                used = (labels >= 0).any(axis=0)
                sheet.view.write(component, attr, names[used], solved.primal[labels[:, used]])
        if options.scale_resistance:
            store_resistances(sheet.view, layout.grid, layout.resistance)
    for layout, secured in zip(statement.layouts, statement.secured, strict=False):
        assert options.security is not None
        view, slacks = layout.view(n), layout.grid.buses[layout.topology.slacks]
        view.write("Bus", "security", slacks, np.full(1, options.security.number), fill=np.nan)
        store_outage_duals(view, secured, solved.security_keys, solved.security_duals)
    if not options.scale_resistance and not read_record(n)["accuracy"]:
        forget_resistances(n)
    note_price_weights(n)
    rounding = max(solved.rounding[layout.flow].sum(axis=1).max() for layout in statement.layouts)
    this_solve = {"accuracy": [accuracy_of(options)], "repaired": solved.repaired, "premium": float(solved.premium)}
    this_solve |= {"residual": float(solved.residual), "rounding": float(rounding)}
    add_to_record(n, this_solve | {"security": [options.security.to_json()] if options.security else []})
    report_solution(n, statement, solved, options)


def _clear_inactive(view: View) -> None:
    """PyPSA leaves an earlier solve's power on components that have since been deactivated."""
    for c in view.n.components[[*ONE_PORTS, *FLOWS, "Process"]]:
        idle = view.own(c.static).index.get_level_values(-1).difference(view.static(c.name).index)
        for attr in list(c.dynamic) if len(idle) else []:
            if re.fullmatch(r"p\d*|p_dispatch|p_store", attr):
                view.write(c.name, attr, idle, np.zeros(1))


def _store_edges(sheet: Sheet, layout: Layout, solved: Solved) -> None:
    grid, labels = layout.grid, loss_labels(sheet, layout.grid)
    flow, loss = solved.primal[layout.flow], solved.primal[labels]
    p0 = flow + loss * np.where(grid.is_branch, 0.5, 0.0)
    for attr, values in {"p0": p0, "p1": loss - p0, "loss": loss, "marginal_loss": solved.slope[labels]}.items():
        for c in FLOWS:
            sheet.view.write(c, attr, grid.names[grid.of(c)], values[:, grid.of(c)])


def _store_potentials(sheet: Sheet, layout: Layout, solved: Solved) -> None:
    """Angles and voltages, from the one sparse factorisation."""
    view, grid, flow = sheet.view, layout.grid, solved.primal[layout.flow]
    injection = (flow * layout.bgvsc.governed) @ grid.incidence
    potential = layout.bgvsc.state(injection, read_targets(view, grid), read_shifts(view, grid, "phase_shift_opt"))[0]
    buses = view.static("Bus").index
    angle = np.zeros((len(flow), len(buses)))
    angle[:, buses.get_indexer(grid.buses[~grid.is_dc])] = potential[:, ~grid.is_dc]
    view.write("Bus", "v_ang", buses, angle)
    view.write("Bus", "v_mag_pu", grid.buses[grid.is_dc], 1 + potential[:, grid.is_dc], fill=1.0)
    phi = potential[:, grid.ac_bus] - grid.z * grid.rectifying * flow
    view.write("Link", "phi", grid.names[~grid.is_branch], phi[:, ~grid.is_branch])


def _store_buses(sheet: Sheet, layout: Layout, solved: Solved) -> None:
    view = sheet.view
    buses, loads = view.static("Bus").index, view.static("Load").index
    weights = (view.hours * view.period_weight)[:, None]
    prices = view.series("Bus", "marginal_price")
    view.write(
        "Bus",
        "marginal_price",
        buses,
        np.divide(prices, weights, out=np.full(prices.shape, np.nan), where=weights != 0),
    )
    view.write("Load", "p", loads, view.series("Load", "p_set"))
    unserved = np.zeros((len(view.rows), len(buses)))
    unserved[:, buses.get_indexer(layout.grid.buses[layout.topology.hosts])] = solved.primal[layout.unserved]
    view.write("Bus", "unserved", buses, unserved, fill=np.nan)
    view.write("Bus", "p", buses, injections(view, buses) + port_injections(view, buses) + unserved)


def _store_shadow_prices(sheet: Sheet, layout: Layout, solved: Solved) -> None:
    """Duals as PyPSA stores them: signed, and not divided by the weightings."""
    view, grid = sheet.view, layout.grid

    def total(pattern: str, names: pd.Index) -> Array:
        rows = [sheet.constraints(name, names) for name in sheet.m.constraints if re.fullmatch(pattern, name)]
        return sum((solved.dual[labels] for labels in rows), np.zeros((len(view.rows), len(names))))

    for c, attr in FLOWS.items():
        names = view.static(c).index
        for side in ("lower", "upper"):
            limits = rf"{c}-((fix|ext|com|com-ext|com-mod)-{attr}|v_ang(-var)?)-{side}(-cap|-bigM|-nonneg)?"
            view.write(c, f"mu_{side}", names, total(limits, names))
    links = view.static("Link").index
    view.write("Link", "mu_p_set", links, total("Link-p_set", links))

    # The target of a droop equation moves by `droop` MW for each per unit of `v_set`.
    per_target = np.where(grid.mode == "droop", grid.droop, 1.0)[grid.is_controlled] * layout.control.factor
    view.write("Link", "mu_control", grid.names[grid.is_controlled], solved.dual[layout.control.rows] * per_target)
    for attr, duals in zip(("mu_v_lower", "mu_v_upper"), layout.voltage, strict=True):
        view.write("Bus", attr, grid.buses[grid.limited], solved.dual[duals.rows] * duals.factor)
