"""Where the curves' breakpoints go: the paper's equal segments, or placed to meet a tolerance."""

import numpy as np

from .arrays import Array, largest_in_groups, rank_in_groups, spans
from .curves import Curves

LOSS_LEVELS = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4])
"""The marginal losses at a loss curve's first breakpoints. They owe nothing to the rating."""

COST_LEVELS = np.array([1 / 64, 1 / 16, 1 / 4, 1])
"""The rise in marginal cost, as a share of the marginal cost, at a cost curve's first breakpoints."""

NEST = np.array([-3, -1, 0, 1, 2, 4])
"""New breakpoints around an operating point, in widths of the segment that holds it."""

AIM = 0.6
"""Refinement aims at this share of the tolerance, since the operating point moves afterwards."""

UNIT = np.pi / 3
"""Placed breakpoints are this times a binary fraction. So new ones never crowd old ones, and a round
number of MW never falls on one, where its price would be ambiguous."""


def _on_grid(width: Array) -> Array:
    return UNIT * 2 ** np.floor(np.log2(width / UNIT))


def place(curves: Curves, width: Array) -> Curves:
    """The first breakpoints: ``width`` apart over the range, or by slope for an adaptive curve."""
    c = np.maximum(curves.c_neg, curves.c_pos)
    equal, placed = np.flatnonzero(~curves.adaptive & (c > 0)), np.flatnonzero(curves.adaptive & (c > 0))
    straight = np.flatnonzero(c == 0)

    step = width[equal]
    below, above = (np.maximum(np.ceil(v[equal] / step - 1e-9), 1).astype(int) for v in (-curves.lo, curves.hi))
    steps = spans(-below, below + above + 1) * np.repeat(step, below + above + 1)

    slopes = np.where(curves.is_loss[placed, None], LOSS_LEVELS, COST_LEVELS * curves.price[placed, None])
    side = _on_grid(slopes / (2 * c[placed, None]))
    levels = np.hstack([-side, np.zeros((len(placed), 1)), side])

    owner = np.r_[equal.repeat(below + above + 1), placed.repeat(levels.shape[1]), straight.repeat(3)]
    curves = curves.with_knots(owner, np.r_[steps, levels.ravel(), np.tile([-1.0, 0, 1], len(straight))])
    # Nothing shows where an unbuilt or idle converter would run, so its curve is fine from the start.
    return subdivide(curves, curves.scaled)


def subdivide(curves: Curves, which: Array) -> Curves:
    """Cut every piece of the chosen adaptive curves in four."""
    pieces = curves.chords.where((which & curves.adaptive)[curves.chords.owner]) if which.any() else None
    if pieces is None:
        return curves
    cuts = pieces.left[:, None] + (pieces.right - pieces.left)[:, None] * [0.25, 0.5, 0.75]
    return curves.add_knots(pieces.owner.repeat(3), cuts.ravel())


def refine(curves: Curves, u: Array, s: Array, tolerance: float) -> tuple[Curves, Array]:
    """Add breakpoints near the operating points where ``tolerance`` is not met; also return where.

    The test is on the largest gap of the segments that touch the point, not on the gap at the point. An
    optimum likes to sit on a breakpoint, where the gap is nil however coarse the segments are.
    """
    near = curves.in_use.touching(u)
    at = u[near.owner]
    worst = np.maximum((near.right - near.left) ** 2 / 4, (at - near.left) * (at - near.right))
    gap = largest_in_groups(near.owner, near.c * worst, len(curves)) * curves.adaptive
    c = np.maximum(curves.c_neg, curves.c_pos)

    # A group of losses shares its allowance equally, which puts the breakpoints where the MW are.
    group = np.unique(curves.group, return_inverse=True)[1]
    counted = curves.is_loss & curves.adaptive
    allowed = tolerance * np.bincount(group, counted * s * curves.quadratic(u)) + 1e-7
    failing = np.bincount(group, counted * s * gap) > allowed
    share = (AIM * allowed / np.maximum(np.bincount(group, counted), 1))[group] / np.maximum(s, 1e-9)

    # A cost curve is refined until its marginal cost is right to a quarter of the tolerance.
    price_error = tolerance / 4 * (curves.price + 2 * c * np.abs(u))
    cost_gap = price_error**2 / (4 * np.where(c > 0, c, 1))
    coarse = np.where(curves.is_loss, failing[group] & (gap > share), gap > cost_gap)
    if not coarse.any():
        return curves, coarse

    aim = np.where(curves.is_loss, share, AIM * cost_gap)[coarse]
    # The point may move by half of its old segment, so the new ones shrink by a limited factor.
    width = _on_grid(2 * np.sqrt(np.maximum(aim, gap[coarse] / 64) / c[coarse]))[:, None]
    knots = (np.floor(u[coarse, None] / width) + NEST) * width
    return curves.add_knots(np.flatnonzero(coarse).repeat(len(NEST)), knots.ravel()), coarse


def nearest_columns(curves: Curves, u: Array) -> Array:
    """Rank each curve's columns by their distance from its operating point."""
    columns = curves.columns
    at = u[columns.owner]
    order = np.lexsort((np.maximum(columns.start - at, at - columns.end), columns.owner))
    rank = np.empty(len(order), int)
    rank[order] = rank_in_groups(columns.owner[order])
    return rank
