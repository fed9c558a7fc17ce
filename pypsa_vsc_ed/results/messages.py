"""What the user is told after a solve."""

import logging
from typing import Any

import numpy as np
import pypsa

from .. import internals
from ..core.arrays import Array
from ..core.curves import Curves
from ..errors import listing
from ..model.build import Layout, Statement
from ..model.solving import Solved
from ..network.expansion import warn_if_overstated
from ..network.view import View
from ..options import Options
from ..solve.engine import Failure
from ..solve.search import INFEASIBLE

logger = logging.getLogger(__name__)


def _when(view: View, which: Any) -> str:
    scenario = "" if view.scenario is None else f" of scenario '{view.scenario}'"
    return f"snapshots {listing(view.snapshots[which], 5)}{scenario}"


def report_solution(n: pypsa.Network, statement: Statement, solved: Solved, options: Options) -> None:
    if solved.condition != "optimal":
        logger.warning(
            "The search for integers stopped early (%s). The results are not proven optimal.", solved.condition
        )
    if solved.repaired:
        message = "Put %d inflated losses back on their curves. The cost is %.6g above the plain LP's, its lower bound."
        logger.info(message, solved.repaired, solved.premium)
    for layout in statement.layouts:
        view, unserved = layout.view(n), solved.primal[layout.unserved]
        for zone in np.flatnonzero((unserved > 1e-6).any(axis=0)):
            logger.warning(
                "The virtual generator of '%s' supplies %.6g MWh of unserved energy in %s.",
                layout.topology.zones[zone],
                view.hours @ unserved[:, zone],
                _when(view, unserved[:, zone] > 1e-6),
            )
        if not (options.scale_resistance or internals.expanding_iteratively.get()):
            warn_if_overstated(view, layout.grid)
        if options.segments is not None or not options.physical_losses:
            _report_losses(view, layout, solved)


def _report_losses(view: View, layout: Layout, solved: Solved) -> None:
    """Warn of losses that are inflated, or that equal segments fit badly."""
    flow = layout.flow

    def by_edge(values: Array) -> Array:
        lookup = np.zeros(len(solved.primal))
        lookup[curves.x[curves.is_loss]] = values[curves.is_loss]
        return lookup[flow]

    curves: Curves = solved.curves
    s = np.where(curves.scaled, solved.primal[curves.scale], 1.0)
    u = np.divide(solved.primal[curves.x], s, out=np.zeros(len(s)), where=s > 1e-9)
    stored, on_curve, true = map(by_edge, (solved.primal[curves.y], s * curves.piecewise(u), s * curves.quadratic(u)))
    confined = by_edge(curves.confined) > 0  # and so within the tolerance
    inflated = (stored - on_curve - solved.rounding[flow] > 1e-5 + 10 * solved.residual + 1e-5 * on_curve) & ~confined
    if inflated.any():
        logger.warning(
            "The losses of %s are inflated, by %.6g MWh in all, in %s. physical_losses=True repairs this.",
            listing(layout.grid.names[inflated.any(axis=0)]),
            view.hours @ ((stored - on_curve) * inflated).sum(axis=1),
            _when(view, inflated.any(axis=1)),
        )
    error = (on_curve - true).sum(axis=1)
    coarse = error > 0.1 * true.sum(axis=1) + 1e-6
    if coarse.any():
        logger.warning(
            "Equal segments overstate losses by more than 10 %% (up to %.6g MW, most on '%s') in %s. "
            "Use more segments, or segments=None.",
            error.max(),
            layout.grid.names[(on_curve - true).sum(axis=0).argmax()],
            _when(view, coarse),
        )


def explain_failure(n: pypsa.Network, statement: Statement, failure: Failure) -> str:
    """Why there is no solution, and where."""
    if failure.condition not in INFEASIBLE:
        return f"No results are stored: {failure.reason or f'the solver ended with {failure.condition}'}."
    lines = []
    for layout in statement.layouts if failure.imbalance is not None else []:
        assert failure.imbalance is not None
        lines += _imbalances(layout.view(n), layout, failure.imbalance[layout.balance])
    if lines:
        return "\n- ".join(["The study is infeasible:", *lines])
    controlled = {name: None for layout in statement.layouts for name in layout.grid.names[layout.grid.is_controlled]}
    suspects = f"the set-points of {listing(controlled)} against ratings and voltage limits, and " * bool(controlled)
    return f"The study is infeasible, whatever is fed in at any bus. Check {suspects}the other constraints."


def _imbalances(view: View, layout: Layout, imbalance: Array) -> list[str]:
    grid, topology, lines = layout.grid, layout.topology, []
    for sign, trouble in ((1, "cannot absorb"), (-1, "cannot be brought")):
        found = sign * imbalance > 1e-6
        for zone in np.unique(topology.zone[found.any(axis=0)]):
            inside = topology.zone == zone
            own = found & inside
            scheduled = grid.names[(grid.mode == "P") & (inside[grid.bus0] | inside[grid.bus1])]
            causes = f"the schedules of converters {listing(scheduled)}, " * bool(len(scheduled))
            lines.append(
                f"'{topology.zones[zone]}' {trouble} up to {(sign * imbalance * own).sum(axis=1).max():.6g} MW "
                f"at bus {listing(grid.buses[own.any(axis=0)])} in {_when(view, own.any(axis=1))}. "
                f"Check {causes}{'must-run output' if sign > 0 else 'loads'} and ratings there."
            )
    return lines
