"""The simultaneous feasibility test: whether a set of rights could all flow at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .arrays import Array
from .outages import Chunk, Outages, worst_violations

SLACK = 1e-6
"""MW by which a flow may pass its limit."""
UNLIMITED = 1e9


@dataclass(frozen=True)
class Rights:
    """Flows by element. Each row of ``circulations`` is a change that steerable elements can make to any of them."""

    obligations: Array
    options: Array
    """A row for each option, which may or may not be used and so gives no counter-flow."""
    circulations: Array
    lower: Array
    upper: Array

    def flows(self, scale: float, steering: Array) -> Array:
        """As in ``steering``, there is a row for the obligations and then one for each option."""
        return scale * np.vstack([self.obligations, self.options]) + steering @ self.circulations

    def with_elements(self, weights: sp.csr_array, lower: Array, upper: Array) -> "Rights":
        """With more elements, whose flows are weighted sums of those of the first ones."""
        flows = (self.obligations, self.options, self.circulations)
        obligations, options, circulations = (np.hstack([v, v[..., : weights.shape[1]] @ weights.T]) for v in flows)
        return Rights(obligations, options, circulations, np.r_[self.lower, lower], np.r_[self.upper, upper])

    def extremes(self, scale: float, steering: Array) -> tuple[Array, Array]:
        """The least and the most flow on each element."""
        flows = self.flows(scale, steering)
        return flows[0] + np.minimum(flows[1:], 0).sum(axis=0), flows[0] + np.maximum(flows[1:], 0).sum(axis=0)

    def overload(self, scale: float, steering: Array) -> Array:
        least, most = self.extremes(scale, steering)
        return np.maximum(np.maximum(self.lower - least, most - self.upper), 0)

    @property
    def unsteered(self) -> Array:
        return np.zeros((1 + len(self.options), len(self.circulations)))


@dataclass(frozen=True)
class Verdict:
    """The largest multiple of the rights that fits and, if that is below 1, each element's flow and overload."""

    scale: float
    flow: Array
    overload: Array


MoreLimits = Callable[[Rights, Array, float], Rights]
"""Given the flows of the obligations and of each option, and the MW that count as no overload: the rights with the
limits that these flows break as more elements. The same rights if they break none."""


def check_rights(rights: Rights, more_limits: MoreLimits | None = None) -> tuple[Rights, Verdict]:
    """Also returns the rights with all the limits that came into play."""

    def settled(find: Callable[[Rights], tuple[float, Array]]) -> tuple[float, Array]:
        nonlocal rights
        while True:
            scale, steering = find(rights)
            known = rights
            if more_limits:
                rights = more_limits(rights, rights.flows(scale, steering), SLACK * max(scale, 1))
            if rights is known:
                return scale, steering

    scale = settled(_largest_scale)[0]
    if scale >= 1:
        return rights, Verdict(np.inf if scale >= UNLIMITED * 0.999 else scale, *np.zeros((2, len(rights.upper))))
    steering = settled(_least_overload)[1]
    least, most = rights.extremes(1.0, steering)
    flow = np.where(rights.lower - least > most - rights.upper, least, most)
    return rights, Verdict(max(scale, 0.0), flow, rights.overload(1.0, steering))


def _largest_scale(rights: Rights) -> tuple[float, Array]:
    if len(rights.circulations):
        return _steer(rights, maximise=True)
    least, most = rights.extremes(1.0, rights.unsteered)
    flows, limits = np.r_[-least, most], np.r_[-rights.lower, rights.upper]
    return float(np.min(limits[flows > SLACK] / flows[flows > SLACK], initial=UNLIMITED)), rights.unsteered


def _least_overload(rights: Rights) -> tuple[float, Array]:
    return _steer(rights, maximise=False) if len(rights.circulations) else (1.0, rights.unsteered)


def _steer(rights: Rights, maximise: bool) -> tuple[float, Array]:
    """Solve with only the elements that have been overloaded so far, until no other is."""
    scale, steering = UNLIMITED if maximise else 1.0, rights.unsteered
    watched = np.zeros(len(rights.upper), bool)
    while (new := (rights.overload(scale, steering) > SLACK * max(scale, 1)) & ~watched).any():
        watched |= new
        scale, steering = _solve(rights, watched, maximise)
    return scale, steering


def _solve(rights: Rights, watched: Array, maximise: bool) -> tuple[float, Array]:
    """The variables are the scale, the steering, the options' forward and backward flows, and the overloads."""
    count, options = int(watched.sum()), len(rights.options)
    turn, one = sp.csr_array(rights.circulations[:, watched].T), sp.eye_array(count)
    split = sp.eye_array(options * count)
    summed = sp.kron(np.ones((1, options)), one)
    own = sp.hstack([turn, sp.csr_array((count, options * turn.shape[1]))])
    theirs = sp.hstack([sp.csr_array((options * count, turn.shape[1])), sp.kron(sp.eye_array(options), turn)])
    firm, optional = (sp.csr_array(v[..., watched].reshape(-1, 1)) for v in (rights.obligations, rights.options))
    rows = sp.block_array(
        [[optional, theirs, -split, split, None], [firm, own, summed, None, -one], [-firm, -own, None, summed, -one]],
        format="csr",
    )
    limits = np.r_[rights.upper[watched], -rights.lower[watched]]
    sizes = [1, own.shape[1], 2 * options * count, count]
    lower = np.repeat([0.0 if maximise else 1.0, -np.inf, 0, 0], sizes)
    upper = np.repeat([UNLIMITED if maximise else 1.0, np.inf, np.inf, 0 if maximise else np.inf], sizes)
    cost = np.repeat([-1.0 * maximise, 0, 0, 1], sizes)
    finite, equal = np.isfinite(limits), rows[: options * count]
    result = linprog(
        cost, rows[options * count :][finite], limits[finite], equal, np.zeros(equal.shape[0]), np.c_[lower, upper]
    )
    if result.status != 0:
        raise RuntimeError(f"The feasibility test's linear program failed: {result.message}")
    return result.x[0], result.x[1 : 1 + sizes[1]].reshape(1 + options, -1)


class AfterOutages:
    """The `MoreLimits` of one snapshot: flows after an outage. ``added`` lists their outages and elements."""

    def __init__(self, outages: Outages, load: Array, lower: Array, upper: Array) -> None:
        self._outages, self._load, self._lower, self._upper = outages, load[None], lower[None], upper[None]
        self.added: list[tuple[int, int]] = []

    def _extremes(self, flows: Array) -> Iterator[Chunk]:
        """The least and the most flow after each outage, as options may or may not be used."""
        intact = self._outages.intact
        values = np.pad(flows[:, : intact.elements], ((0, 0), (0, intact.quantities - intact.elements)))
        chunks = self._outages.after(values, self._load.repeat(len(values), axis=0))
        for outages, parts in groupby(chunks, key=lambda chunk: tuple(chunk[1])):
            least = most = np.zeros(1)
            for rows, _, after in parts:
                firm = (rows == 0)[:, None, None]
                least = least + np.where(firm, after, np.minimum(after, 0)).sum(axis=0)
                most = most + np.where(firm, after, np.maximum(after, 0)).sum(axis=0)
            yield np.zeros(1, int), np.tile(outages, 2), np.vstack([least, most])[None]

    def __call__(self, rights: Rights, flows: Array, slack: float) -> Rights:
        broken = worst_violations(self._extremes(flows), self._lower - slack, self._upper + slack)
        new = [pair for pair in dict.fromkeys(map(tuple, broken[:, 1:3].tolist())) if pair not in self.added]
        if not new:
            return rights
        weights = sp.lil_array((len(new), self._outages.intact.elements))
        for row, (outage, element) in enumerate(new):
            failed = self._outages.failed[outage]
            factors = self._outages.factors(outage, self._load, np.zeros(1, int), np.array([element]))
            weights[row, [element, *failed]] = [1.0, *factors[0, : len(failed)]]
        self.added += new
        elements = [element for _, element in new]
        return rights.with_elements(weights.tocsr(), self._lower[0, elements], self._upper[0, elements])
