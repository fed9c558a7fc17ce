"""The simultaneous feasibility test: whether a set of rights could all flow at once."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .arrays import Array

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

    def extremes(self, scale: float, steering: Array) -> tuple[Array, Array]:
        """The least and the most flow on each element. ``steering`` has a row for the obligations, then the options."""
        flows = scale * np.vstack([self.obligations, self.options]) + steering @ self.circulations
        return flows[0] + np.minimum(flows[1:], 0).sum(axis=0), flows[0] + np.maximum(flows[1:], 0).sum(axis=0)

    def overload(self, scale: float, steering: Array) -> Array:
        least, most = self.extremes(scale, steering)
        return np.maximum(np.maximum(self.lower - least, most - self.upper), 0)

    @property
    def unsteered(self) -> Array:
        return np.zeros((1 + len(self.options), len(self.circulations)))


def largest_scale(rights: Rights) -> float:
    """The largest multiple of the rights that overloads nothing."""
    if len(rights.circulations):
        scale = _steer(rights, maximise=True)[0]
        return np.inf if scale >= UNLIMITED * 0.999 else max(scale, 0.0)
    least, most = rights.extremes(1.0, rights.unsteered)
    flows, limits = np.r_[-least, most], np.r_[-rights.lower, rights.upper]
    return float(np.min(limits[flows > SLACK] / flows[flows > SLACK], initial=np.inf))


def least_overload(rights: Rights) -> tuple[Array, Array]:
    """Each element's most critical flow and its overload, when steering makes the sum of overloads least."""
    steering = _steer(rights, maximise=False)[1] if len(rights.circulations) else rights.unsteered
    least, most = rights.extremes(1.0, steering)
    return np.where(rights.lower - least > most - rights.upper, least, most), rights.overload(1.0, steering)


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
