"""Solving a whole program block by block, on every core."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from ..core.arrays import Array, picker
from ..core.curves import Curves
from ..options import Options
from .blocks import Block, Part, cut, find_parts
from .point import Point, Unsolved
from .program import Bounds, Program
from .search import INFEASIBLE, Answer, Search, Solver


@dataclass(frozen=True)
class Solution:
    condition: str
    x: Array
    duals: Array
    curves: Curves
    """In their final form, and in the order of what follows."""
    d: Array
    u: Array
    tie_duals: Array
    scale_duals: Array
    worth: Array
    opened: Array
    """Per column: whether it may be above zero."""
    premium: float
    blocks: int
    runs: int


@dataclass(frozen=True)
class Failure:
    condition: str
    reason: str
    imbalance: Array | None = None
    """Per row: the MW that a bus cannot get rid of (positive) or lacks, where that explains the failure."""


@dataclass(frozen=True)
class Plan:
    """How to solve: with which solver, whether in blocks, and on how many threads."""

    solver: Solver
    split: bool
    threads: int
    cancelled: Event


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solve(
    program: Program, curves: Curves, last_resort: Array, balance: Array, options: Options, plan: Plan
) -> Solution | Failure:
    """``last_resort`` marks the virtual generators' columns, and ``balance`` the buses' rows."""
    bounds = Bounds(program, spare=curves.y)
    reduced = bounds.program
    # The model's own limits set each curve's range, whatever the user has done to them.
    lo, hi = (
        np.where(curves.scaled, own, v[curves.x]) for own, v in ((curves.lo, reduced.lo), (curves.hi, reduced.hi))
    )
    n_rows, n_columns = reduced.matrix.shape
    whole = Block(reduced, replace(curves, lo=lo, hi=hi), last_resort, np.arange(n_rows), np.arange(n_columns))
    parts = find_parts(whole) if plan.split else []
    by_row = reduced.matrix.tocsr()
    failures: list[Failure] = []

    def work(chain: list[Part | None]) -> tuple[list[tuple[Block, Answer]], int]:
        search, answers = Search(plan.solver, options), []
        for part in chain:
            if failures:
                break
            block = whole if part is None else cut(whole, by_row, part)
            try:
                answers.append((block, search.solve(block)))
            except Unsolved as failure:
                imbalance = np.zeros(len(balance))
                rows = bounds.rows[block.rows]
                explained = failure.condition in INFEASIBLE and _explain(search, block, balance[rows], imbalance, rows)
                failures.append(Failure(failure.condition, failure.reason, imbalance if explained else None))
        return answers, search.runs

    with ThreadPoolExecutor(plan.threads) as pool:
        try:
            done = list(pool.map(work, _chains(parts, plan.threads)))
        except BaseException:
            failures.append(Failure("user_interrupt", ""))
            plan.cancelled.set()
            raise
    if failures:
        return failures[0]
    return _assemble(bounds, [pair for answers, _ in done for pair in answers], sum(runs for _, runs in done))


def _chains(parts: list[Part], threads: int) -> list[list[Part | None]]:
    """Equal shares of the work, with like blocks in the order of their snapshots."""
    if len(parts) < 2:
        return [[None]]
    parts = sorted(parts, key=lambda part: (len(part.rows), len(part.curves)))
    work = np.array([1.0 + len(part.rows) + len(part.curves) for part in parts])
    thread = ((np.cumsum(work) - work / 2) / work.sum() * threads).astype(int)
    return [[part for part, t in zip(parts, thread, strict=True) if t == own] for own in np.unique(thread)]


def _explain(search: Search, block: Block, balance: Array, imbalance: Array, rows: Array) -> bool:
    """Find the least that buses would have to spill or be given. False if no such help is enough."""
    program, count = block.program, int(balance.sum())
    opened = replace(program, hi=np.where(block.last_resort, np.inf, program.hi))
    helpers = picker(np.tile(np.flatnonzero(balance), 2), len(balance), np.repeat([-1.0, 1.0], count)).T
    elastic = opened.with_columns(helpers, *np.zeros((3, 2 * count)))
    try:
        point: Point = search.least(elastic, block.curves, np.arange(len(elastic.cost)) >= len(program.cost))
    except Unsolved:
        return False
    imbalance[rows[balance]] = np.subtract(*point.x[len(program.cost) :].reshape(2, count))
    return bool((np.abs(imbalance) > 1e-6).any())


def _assemble(bounds: Bounds, answers: list[tuple[Block, Answer]], runs: int) -> Solution:
    program = bounds.program
    x, duals, opened = np.zeros(len(program.cost)), np.zeros(len(program.row_lo)), program.hi > 0
    pieces, ties, scales = [], [], []
    for block, answer in answers:
        point, local = answer.point, answer.point.curves
        x[block.columns] = point.x
        opened[block.columns] |= point.program.hi > 0
        duals[block.rows], tie, scale = np.split(point.duals, np.cumsum([len(block.rows), len(local)]))
        scale_column = np.where(local.scaled, block.columns[local.scale], -1)
        pieces.append(replace(local, x=block.columns[local.x], y=block.columns[local.y], scale=scale_column))
        ties.append(tie)
        scales.append(scale)
    curves, tie, scale = Curves.join(pieces), np.concatenate(ties), np.concatenate(scales)
    reduced_costs = program.reduced_costs(x, duals)
    worth = reduced_costs[curves.y]
    reduced_costs -= np.bincount(np.r_[curves.x, curves.scale[curves.scaled]], np.r_[tie, scale], len(x))
    return Solution(
        condition=next((a.condition for _, a in answers if a.condition != "optimal"), "optimal"),
        x=x,
        duals=bounds.duals(duals, x, reduced_costs),
        curves=curves,
        d=np.concatenate([answer.point.d for _, answer in answers]),
        u=np.concatenate([answer.point.u for _, answer in answers]),
        tie_duals=tie,
        scale_duals=scale,
        worth=worth,
        opened=opened,
        premium=sum(answer.premium for _, answer in answers),
        blocks=len(answers),
        runs=runs,
    )
