"""Putting inflated losses back on their curves.

Where energy at a branch is worth nothing or less, the LP fills the branch's segments out of order. Such a
curve is pinned: replaced by the straight piece at its flow, carried across its whole range. That leaves
nothing to inflate, and the flow stays free. The pin follows the flow until the flow lies on the piece.
This is the convex-concave procedure, which lowers the cost at each step and ends in a local optimum.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array
from .curves import Curves

OFF_CURVE = 1e-6
"""MW by which a loss may differ from its piecewise-linear curve."""

WORTHLESS = 1e-7
"""A loss that costs no more than this is one that the LP may inflate."""

MOVES = 8
"""A curve whose pin was set this often is held to its piece, which ends any cycle."""


def excess(curves: Curves, u: Array, s: Array, y: Array) -> Array:
    """How far each loss is above its piecewise-linear curve."""
    return np.where(curves.is_loss, y - s * curves.piecewise(u), 0.0)


def repair(
    curves: Curves, u: Array, s: Array, y: Array, worth: Array, tolerance: float, noise: float = OFF_CURVE
) -> tuple[Curves, Array]:
    """Pin, move or release the curves that are off; also return which those are.

    ``worth`` is what one more MW of each loss costs. Where that is positive the LP has no reason to
    inflate, so an excess there is the solver's rounding, and a pin is no longer needed.
    """
    above = excess(curves, u, s, y)
    slack = curves.adaptive * tolerance / 4 * s * curves.quadratic(u)
    astray = curves.pinned & ~curves.held & (-above > noise + slack)
    off = astray | (~curves.pinned & (above > noise) & (worth <= WORTHLESS + 2 * curves.nudge))
    if not off.any():
        return curves, off
    # Where more is burnt than truly lost, the flows only show how much the ratings allow to be burnt.
    # Such a group starts again from no flow at all, so that its result does not depend on idle ratings.
    group = np.unique(curves.group, return_inverse=True)[1]
    swamped = np.bincount(group, above * off) > np.bincount(group, curves.is_loss * s * curves.quadratic(u))
    restart = curves.is_loss & (swamped & (np.bincount(group, curves.moves) == 0))[group]
    off |= restart
    moves = curves.moves + off
    held = curves.held | (off & (moves >= MOVES))
    pin = np.where(restart, 0.0, np.where(off | (curves.pinned & ~curves.held), u, curves.pin))
    pin[astray & ~held & (worth > WORTHLESS)] = np.nan
    return replace(curves, pin=pin, held=held, moves=moves), off
