"""The whole formulation, as a list of steps on PyPSA's model."""

import logging
from dataclasses import dataclass

import linopy
import numpy as np
import pypsa
import scipy.sparse as sp

from .. import internals
from ..core.arrays import Array, picker
from ..core.bgvsc import Bgvsc
from ..core.curves import Curves
from ..core.grid import Grid
from ..core.topology import Topology
from ..errors import listing
from ..network.checks import DISPATCHED
from ..network.expansion import resistance_as_built
from ..network.reading import FLOWS
from ..network.stage import Stage
from ..network.view import View
from ..options import Options
from . import flows, piecewise
from .costs import add_operating_cost, define_reverse_cost, last_resort_price
from .linear import Sheet, edit_rows
from .previous import keep_stored_points
from .refusals import checked_stages
from .security import SecuredStage, secure

logger = logging.getLogger(__name__)

Terms = tuple[Array, Array, Array]
"""Row labels, variable labels and coefficients."""


@dataclass(frozen=True)
class Layout:
    """Where one stage is in the model. Label arrays have a row per snapshot."""

    where: tuple[Array, str | None, int | None]
    """The arguments of its `View`, after the network."""
    steps: Array
    grid: Grid
    topology: Topology
    bgvsc: Bgvsc
    flow: Array
    balance: Array
    unserved: Array
    unserved_name: str
    control: flows.Duals
    voltage: tuple[flows.Duals, flows.Duals]
    dc_voltage: Array
    """The labels of the voltages of the DC buses that have limits."""
    resistance: Array
    """By branch: the resistance of its loss curve, before any scaling by a capacity that is being optimised."""

    def view(self, n: pypsa.Network) -> View:
        return View(n, *self.where)


@dataclass(frozen=True)
class Statement:
    """What was added to the model. It refers to neither the model nor the network."""

    layouts: list[Layout]
    curves: Curves
    formulation: str
    owned: list[str]
    unserved_cost: Array
    secured: list[SecuredStage]
    """One for each layout, or none if there are no outages."""


def build(n: pypsa.Network, options: Options) -> Statement:
    m = n.model
    stages, outages = checked_stages(n, options)
    formulation = choose_formulation(stages, options)
    if formulation == "ptdf" and internals.CYCLES in m.constraints:
        m.remove_constraints(internals.CYCLES)
    steps = internals.solved_snapshots(n)
    sheets = [Sheet(m, stage.view, steps.get_indexer(stage.view.snapshots)) for stage in stages]
    balance = Balance(m)

    layouts, parts, groups = [], [], 0
    for sheet, stage in zip(sheets, stages, strict=True):
        layouts.append(define_network(sheet, stage, balance, formulation, options))
        zones = len(stage.topology.zones)
        group = groups + zones * np.arange(len(sheet.steps))[:, None] + stage.topology.zone[stage.grid.bus1]
        groups += zones * len(sheet.steps)
        tie_break = 2e-4 * piecewise.typical_price(stage.view) * stage.view.weights[:, None]
        flow, k = layouts[-1].flow, stage.grid.is_branch
        parts += [
            piecewise.branch_curves(
                sheet, stage, flow[:, k], layouts[-1].resistance, options, group=group[:, k], tie_break=tie_break
            ),
            piecewise.converter_curves(sheet, stage, flow[:, ~k], options, group=group[:, ~k], tie_break=tie_break),
        ]
    losses, loss_names = piecewise.define_values(
        m, Curves.join(parts), {f"{c}-{v}": f"{c}-loss" for c, v in FLOWS.items()}
    )
    for sheet, layout in zip(sheets, layouts, strict=True):
        define_loss_loads(sheet, layout, balance)
        define_reverse_cost(sheet, layout.grid, layout.flow)
    balance.apply()

    parts = [curves for sheet in sheets for curves in piecewise.cost_curves(sheet, options.segments)]
    names = {f"{c}-{v}": f"{c}-quadratic_cost" for c, v in DISPATCHED.items()}
    costs, cost_names = piecewise.define_values(m, Curves.join(parts), names)
    piecewise.linearise_objective(m, costs)
    unserved_cost = define_unserved_cost(n, layouts, options)

    curves = keep_stored_points(Curves.join([losses, costs]), sheets, stages, options.tolerance)
    piecewise.define_segments(m, curves)
    secured = [secure(sheets[k], k, each, layouts[k].flow, layouts[k].dc_voltage) for k, each in enumerate(outages)]
    report_input(stages)
    return Statement(layouts, curves, formulation, loss_names + cost_names, unserved_cost, secured)


def choose_formulation(stages: list[Stage], options: Options) -> str:
    if options.formulation != "auto":
        return options.formulation
    return "ptdf" if max(map(flows.ptdf_entries, stages)) <= flows.PTDF_ENTRIES else "sparse"


class Balance:
    """PyPSA's nodal balance, which is several constraints. Changes are collected and made at once."""

    def __init__(self, m: linopy.Model) -> None:
        self.m = m
        self.names = [name for name in m.constraints if name.startswith("Bus") and name.endswith("-nodal_balance")]
        self._added: list[Terms] = []
        self._dropped = [np.empty(0, int)]

    def rows(self, sheet: Sheet, grid: Grid) -> Array:
        return np.max([sheet.constraints(name, grid.buses) for name in self.names], axis=0)

    def add(self, rows: Array, labels: Array, shares: sp.sparray, factor: Array | float) -> None:
        """Feed ``factor`` times each variable into the buses, split by ``shares`` (variables by buses)."""
        shares = shares.tocoo()
        coeffs = np.broadcast_to(factor, labels.shape)[:, shares.row] * shares.data
        rows, labels = rows[:, shares.col], labels[:, shares.row]
        keep = (rows >= 0) & (labels >= 0) & (coeffs != 0)
        self._added.append((rows[keep], labels[keep], coeffs[keep]))

    def drop(self, labels: Array) -> None:
        self._dropped.append(labels.ravel())

    def apply(self) -> None:
        rows, labels, coeffs = map(np.concatenate, zip(*self._added, strict=True))
        edit_rows(self.m, self.names, (rows, labels, coeffs), np.concatenate(self._dropped))


def define_network(sheet: Sheet, stage: Stage, balance: Balance, formulation: str, options: Options) -> Layout:
    """Control equations, flow equations, voltage limits and virtual generators."""
    view, grid, size = stage.view, stage.grid, len(stage.grid.buses)
    rows = balance.rows(sheet, grid)
    equations = flows.FlowEquations(sheet, stage)
    target, control = equations.define_set_points()
    # Converters go back in with all of their power, since `efficiency` is part of their loss curve.
    balance.drop(equations.flow[:, ~grid.is_branch])
    direct = ~grid.is_branch
    if formulation == "ptdf":
        injection, voltage = equations.define_ptdf_rows(target, rows)
        balance.drop(equations.flow[:, stage.bgvsc.governed])
        balance.add(rows, injection, sp.eye_array(size), -1.0)
        direct = direct & ~stage.bgvsc.governed
    else:
        voltage = equations.define_sparse_rows(target)
    balance.add(rows, equations.flow[:, direct], grid.incidence[direct], -1.0)
    limits = equations.define_voltage_limits(voltage)

    hosts = stage.topology.hosts
    reach = np.where((rows[:, hosts] >= 0) & (options.voll is not None), np.inf, 0.0)
    unserved = sheet.add_variables("unserved", stage.topology.zones, 0.0, reach)
    balance.add(rows, unserved, picker(hosts, size), 1.0)
    return Layout(
        where=(view.rows, view.scenario, view.period),
        steps=sheet.steps,
        grid=grid,
        topology=stage.topology,
        bgvsc=stage.bgvsc,
        flow=equations.flow,
        balance=rows,
        unserved=unserved,
        unserved_name=sheet.name("unserved"),
        control=control,
        voltage=limits,
        dc_voltage=voltage,
        resistance=resistance_as_built(view, grid) if options.scale_resistance else grid.r[grid.is_branch],
    )


def loss_labels(sheet: Sheet, grid: Grid) -> Array:
    return np.hstack([sheet.variables(f"{c}-loss", grid.names[grid.of(c)]) for c in FLOWS])


def define_loss_loads(sheet: Sheet, layout: Layout, balance: Balance) -> None:
    """Losses as loads at the ends of their edges (eq. 38-40)."""
    balance.add(layout.balance, loss_labels(sheet, layout.grid), layout.grid.loss_share, -1.0)


def define_unserved_cost(n: pypsa.Network, layouts: list[Layout], options: Options) -> Array:
    """The virtual generators' cost (eq. 35), as an operating cost like any other. Returns their coefficients."""
    price = options.voll or last_resort_price(n)
    return np.concatenate([add_operating_cost(layout.view(n), layout.unserved, price) for layout in layouts])


def report_input(stages: list[Stage]) -> None:
    """Input that is valid but may not do what was meant."""
    negative: dict[str, None] = {}
    fixed: dict[str, None] = {}
    for stage in stages:
        negative |= dict.fromkeys(stage.grid.names[stage.grid.r < 0])
        names = stage.grid.names[~stage.grid.is_branch & (stage.grid.mode != "P")]
        fixed |= dict.fromkeys(names[~np.isnan(stage.view.series("Link", "p_set", names)).all(axis=0)])
    if negative:
        logger.warning("%d branches have a negative resistance and lose nothing: %s.", len(negative), listing(negative))
    if fixed:
        logger.warning("Converters %s are not in mode P, but p_set fixes their power all the same.", listing(fixed))
