"""From a MATPOWER or MatACDC case to a network. docs/files.md lists how each column is read."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from ..core.arrays import Array
from ..errors import InputError, listing
from .mfile import Table, read_tables

logger = logging.getLogger(__name__)

# Each table's columns in their standard order. Those that must be there are marked with a star.
_LAYOUTS = {
    "bus": "bus_i* type* pd* qd gs* bs area vm va basekv* zone vmax vmin",
    "gen": "bus* pg qg qmax qmin vg mbase status* pmax* pmin*",
    "branch": "fbus* tbus* r* x* b ratea* rateb ratec ratio* angle* status* angmin angmax",
    "gencost": "model* startup* shutdown* n*",
    "dcline": "fbus* tbus* status* pf* pt qf qt vf vt pmin* pmax* qminf qmaxf qmint qmaxt loss0* loss1*",
    "busdc": "busdc_i* grid pdc* vdc basekvdc* vdcmax vdcmin cdc",
    "convdc": "busdc_i* busac_i* type_dc type_ac p_g q_g islcc vtar rtf xtf transformer tm bf filter rc xc reactor "
    "basekvac* vmmax vmmin imax status* lossa* lossb* losscrec* losscinv* droop pdcset vdcset dvdcset pacmax* "
    "pacmin* qacmax qacmin",
    "branchdc": "fbusdc* tbusdc* r* l c ratea* rateb ratec status*",
    "basemva": "value*",
    "dcpol": "value*",
}
_SPELLINGS = {"busdc": "dcbus", "convdc": "dcconv", "branchdc": "dcbranch"}
_ALIASES = {"f_bus": "fbus", "t_bus": "tbus", "br_status": "status", "gen_status": "status", "gen_bus": "bus"}
_ALIASES |= {"br_r": "r", "br_x": "x", "br_b": "b", "rate_a": "ratea", "tap": "ratio", "shift": "angle"}
_ALIASES |= {"bus_type": "type", "base_kv": "basekv", "ncost": "n"}
_MAY_BE_INFINITE = {"pmax", "pmin", "qmax", "qmin", "ratea", "rateb", "ratec", "angmin", "angmax", "vdcmax", "vdcmin"}


def read_matacdc(path: str | PathLike[str], controls: bool = False) -> pypsa.Network:
    """Read a MATPOWER or MatACDC ``.m`` file as a network that is ready to optimise.

    AC buses are named by their number, DC buses "dc <number>", and everything else by its table and row,
    such as "gen 3" or "conv 1". The file is never executed.

    Parameters
    ----------
    controls
        Keep the file's control modes and set-points. By default every converter is free.
    """
    case = _Case(Path(path))
    n = pypsa.Network(name=Path(path).stem)
    n.add("Carrier", ["AC", "DC"])
    for step in (_add_buses, _add_generators, _add_branches, _add_dc_grid):
        step(n, case)
    _add_converters(n, case, controls)
    _add_dc_lines(n, case, controls)
    if case.tables:
        logger.warning(
            "%s: these tables are not modelled: %s.", case.file, listing([t.name for t in case.tables.values()], 50)
        )
    return n


class _Case:
    """The file's tables as frames, indexed by the name that each row's component gets."""

    def __init__(self, path: Path) -> None:
        self.file, self.tables, self._read = path.name, read_tables(path), dict[str, Table]()
        self.tables.pop("version", None)
        if missing := [name for name in ("basemva", "bus", "gen", "branch") if name not in self.tables]:
            raise InputError(f"{self.file}: the tables {', '.join(missing)} are missing. Is it a MATPOWER case?")
        self.base, self.poles = self._scalar("basemva", np.nan), self._scalar("dcpol", 2)
        self.buses = pd.DataFrame(columns=["kv", "alive", "voltage"])

    def _scalar(self, name: str, default: float) -> float:
        table = self.take(name)
        self.refuse(name, table, table.value <= 0, "it must be above 0.")
        return table.value.iloc[0] if len(table) else default

    def take(self, name: str, prefix: str = "") -> pd.DataFrame:
        found = [self.tables.pop(key) for key in (name, _SPELLINGS.get(name)) if key in self.tables]
        if len(found) > 1:
            raise found[1].error(found[1].line, f"it is also given as {found[0].name}.")
        table = self._read[name] = found[0] if found else Table(self.file, name, 0)
        table.names = table.names and [_ALIASES.get(column.lower(), column) for column in table.names]
        if name == "gencost" or not table.rows:
            table.names = None
        columns = _LAYOUTS[name].split()
        standard, required = [c.rstrip("*") for c in columns], [c[:-1] for c in columns if c.endswith("*")]
        frame = table.frame(standard, required, ragged=name == "gencost").reset_index()
        for column in set(required) - _MAY_BE_INFINITE:
            self.refuse(name, frame, ~np.isfinite(frame[column]), f"{column} must be finite.")
        frame = frame.assign(**{column: 0.0 for column in standard if column not in frame})
        return frame.set_axis(pd.Index([f"{prefix or name} {k + 1}" for k in range(len(frame))], dtype=object))

    def refuse(self, name: str, frame: pd.DataFrame, broken: Any, message: str) -> None:
        if np.any(broken):
            raise self._read[name].error(frame.line[broken].iloc[0], message)

    def register(self, name: str, frame: pd.DataFrame, number: pd.Series, prefix: str, **columns: Any) -> pd.Index:
        self.refuse(name, frame, (number % 1 != 0) | number.duplicated(), "the bus number is not whole, or not unique.")
        names = pd.Index(_bus_names(number, prefix))
        new = pd.DataFrame({key: np.broadcast_to(value, len(names)) for key, value in columns.items()}, names)
        self.buses = pd.concat([self.buses, new]) if len(self.buses) else new
        return names

    def at(self, name: str, frame: pd.DataFrame, column: str, prefix: str = "") -> pd.DataFrame:
        """The buses that a column refers to."""
        names = _bus_names(frame[column], prefix)
        self.refuse(
            name, frame, ~pd.Index(names).isin(self.buses.index), f"{column} is a bus that the file does not have."
        )
        return self.buses.loc[names].astype({"kv": float, "alive": bool, "voltage": float})

    def edges(self, name: str, prefix: str, *ends: tuple[str, str]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """A table and the buses at its two ends. A row that is out of service and leads nowhere is left out."""
        frame = self.take(name, prefix)
        known = [pd.Index(_bus_names(frame[column], kind)).isin(self.buses.index) for column, kind in ends]
        frame = frame[(frame.status > 0) | (known[0] & known[1])]
        return frame, self.at(name, frame, *ends[0]), self.at(name, frame, *ends[1])


def _bus_names(numbers: pd.Series, prefix: str) -> list[str]:
    return [f"{prefix}{number:.15g}" for number in numbers]


def _add(n: pypsa.Network, component: str, names: pd.Index, keep: Any = True, **attributes: Any) -> None:
    keep = np.broadcast_to(keep, len(names))
    if keep.any():
        chosen: dict[str, Any] = {k: v if np.isscalar(v) else np.asarray(v)[keep] for k, v in attributes.items()}
        n.add(component, names[keep], **chosen)


def _ends(frame: pd.DataFrame, one: pd.DataFrame, other: pd.DataFrame) -> dict[str, Any]:
    return {
        "bus0": one.index,
        "bus1": other.index,
        "active": (frame.status > 0).to_numpy() & one.alive.to_numpy() & other.alive.to_numpy(),
    }


def _range(low: pd.Series, high: pd.Series, fallback: float) -> dict[str, Array]:
    """``p_nom`` and the per-unit limits for a range in MW."""
    ends = np.abs([low, high])
    p_nom = np.where(np.isfinite(ends), ends, fallback).max(axis=0, initial=0)
    unit = np.where(p_nom > 0, p_nom, 1.0)
    return {"p_nom": p_nom, "p_min_pu": low.to_numpy() / unit, "p_max_pu": high.to_numpy() / unit}


def _rating(frame: pd.DataFrame) -> Array:
    return np.where(frame.ratea > 0, frame.ratea, np.inf)


def _add_buses(n: pypsa.Network, case: _Case) -> None:
    bus = case.take("bus")
    kv, alive = np.where(bus.basekv > 0, bus.basekv, 1.0), (bus["type"] != 4).to_numpy()
    names = case.register("bus", bus, bus.bus_i, "", kv=kv, alive=alive, voltage=1.0)
    _add(n, "Bus", names, v_nom=kv, carrier="AC")
    for prefix, column in (("load ", "pd"), ("shunt ", "gs")):
        _add(n, "Load", prefix + names, bus[column] != 0, bus=names, p_set=bus[column], active=alive)


def _add_generators(n: pypsa.Network, case: _Case) -> None:
    gen, cost = case.take("gen"), case.take("gencost")
    bus = case.at("gen", gen, "bus")
    case.refuse("gen", gen, (gen.pmin > gen.pmax) & (gen.status > 0), "Pmin is above Pmax.")
    limits = _range(gen.pmin, gen.pmax, case.base)
    attributes = {"bus": bus.index, "active": (gen.status > 0).to_numpy() & bus.alive.to_numpy(), **limits}
    if cost.empty:
        logger.warning("%s has no generator costs. Set marginal_cost before optimising.", case.file)
        _add(n, "Generator", gen.index, **attributes)
        return
    wrong = len(cost) not in (len(gen), 2 * len(gen))  # a second set of rows is for reactive power
    case.refuse("gencost", cost, np.full(len(cost), wrong), f"it has {len(cost)} rows for {len(gen)} generators.")
    cost = cost.iloc[: len(gen)].set_axis(gen.index)
    terms, stepped = cost.filter(like="column ").to_numpy(), (cost.model == 1).to_numpy()
    case.refuse("gencost", cost, ~cost.model.isin([1, 2]), "the model is neither 1 (piecewise) nor 2 (polynomial).")
    short = (cost.n % 1 != 0) | (cost.n < 2 * stepped) | (cost.n * (1 + stepped) > np.isfinite(terms).sum(axis=1))
    case.refuse("gencost", cost, short, "n does not fit the values that follow.")

    power = cost.n.to_numpy()[:, None] - 1 - np.arange(terms.shape[1])
    terms_of = np.where(stepped[:, None], 0.0, np.nan_to_num(terms))
    case.refuse(
        "gencost", cost, (terms_of * (power > 2)).any(axis=1), "a cost above the second degree is not modelled."
    )
    fixed, linear, quadratic = ((terms_of * (power == degree)).sum(axis=1) for degree in range(3))
    curves = {}
    for k in np.flatnonzero(stepped):
        x, y = terms[k, : 2 * int(cost.n.iloc[k])].reshape(-1, 2).T
        case.refuse("gencost", cost.iloc[[k]], [(np.diff(x) <= 0).any()], "the points' outputs do not rise.")
        unlimited = np.isinf([gen.pmin.iloc[k], gen.pmax.iloc[k]]).any()
        case.refuse("gencost", cost.iloc[[k]], [unlimited], "a piecewise cost needs finite Pmin and Pmax.")
        fixed[k], curve = _piecewise(x, y, min(gen.pmin.iloc[k], 0), limits["p_nom"][k])
        if limits["p_nom"][k] > 0:
            curves[gen.index[k]] = curve
    attributes |= {"marginal_cost": linear, "marginal_cost_quadratic": quadratic, "stand_by_cost": fixed}
    attributes |= {"start_up_cost": cost.startup, "shut_down_cost": cost.shutdown}
    curved = gen.index.isin(list(curves))
    _add(n, "Generator", gen.index, ~curved, **attributes)
    for name, curve in curves.items():
        own: dict[str, Any] = {key: np.asarray(values)[gen.index.get_loc(name)] for key, values in attributes.items()}
        own["marginal_cost"] = curve
        n.add("Generator", name, **own)
    n.c.generators.static = n.c.generators.static.loc[gen.index].rename_axis("name")


def _piecewise(x: Array, y: Array, low: float, p_nom: float) -> tuple[float, dict[float, float]]:
    """The cost at ``low``, and PyPSA's curve from there to ``p_nom``. The outer segments are carried on."""
    slopes = np.diff(y) / np.diff(x)
    points = np.r_[low, x[1:-1][(x[1:-1] > low) & (x[1:-1] < p_nom)], p_nom]
    segment = np.searchsorted(x[1:-1], points[:-1], "right")
    start = y[segment[0]] + slopes[segment[0]] * (low - x[segment[0]])
    return start, dict(zip(points / (p_nom or 1), np.r_[0, slopes[segment]], strict=True))


def _add_branches(n: pypsa.Network, case: _Case) -> None:
    branch, one, other = case.edges("branch", "branch", ("fbus", ""), ("tbus", ""))
    tap, rating = np.where(branch.ratio == 0, 1.0, branch.ratio), _rating(branch)
    transformer = (tap != 1) | (branch.angle != 0).to_numpy() | (one.kv.to_numpy() != other.kv.to_numpy())

    # PyPSA's limit is the same both ways, and needs a positive reactance.
    low, high = (
        np.where((angle != 0) & (angle.abs() < 360), angle, bound)
        for angle, bound in ((branch.angmin, -np.inf), (branch.angmax, np.inf))
    )
    kept = (low == -high) & (branch.x > 0).to_numpy()
    if (lost := ~kept & (np.isfinite(low) | np.isfinite(high))).any():
        message = "%s: angle limits that differ by direction, or on a reactance of 0 or less, are not modelled: %s."
        logger.warning(message, case.file, listing(branch.index[lost]))
    shared = _ends(branch, one, other) | {"v_ang_max": np.where(kept, high, np.inf)}

    ohm = one.kv.to_numpy() ** 2 / case.base
    impedances = {"r": branch.r * ohm, "x": branch.x * ohm, "b": branch.b / ohm}
    _add(n, "Line", branch.index, ~transformer, s_nom=rating, carrier="AC", **impedances, **shared)
    # A transformer's impedance is per unit of s_nom, so an unrated one is unlimited through s_max_pu.
    s_nom = np.where(np.isfinite(rating), rating, case.base)
    unit = s_nom / case.base
    impedances = {"r": branch.r * unit / tap, "x": branch.x * unit, "b": branch.b / unit}
    settings = {
        "s_nom": s_nom,
        "s_max_pu": rating / s_nom,
        "tap_ratio": tap,
        "phase_shift": branch.angle,
        "model": "pi",
    }
    _add(n, "Transformer", branch.index, transformer, **settings, **impedances, **shared)


def _add_dc_grid(n: pypsa.Network, case: _Case) -> None:
    bus = case.take("busdc")
    kv = np.where(bus.basekvdc > 0, bus.basekvdc, 1.0)
    names = case.register(
        "busdc", bus, bus.busdc_i, "dc ", kv=kv, alive=True, voltage=np.where(bus.vdc > 0, bus.vdc, 1.0)
    )
    limits = {"v_mag_pu_min": bus.vdcmin, "v_mag_pu_max": np.where(bus.vdcmax > 0, bus.vdcmax, np.inf)}
    _add(n, "Bus", names, v_nom=kv, carrier="DC", **limits)
    _add(n, "Load", "load " + names, bus.pdc != 0, bus=names, p_set=bus.pdc)
    branch, one, other = case.edges("branchdc", "dc branch", ("fbusdc", "dc "), ("tbusdc", "dc "))
    r = branch.r / case.poles * one.kv.to_numpy() ** 2 / case.base
    _add(n, "Line", branch.index, r=r, s_nom=_rating(branch), carrier="DC", **_ends(branch, one, other))


def _add_converters(n: pypsa.Network, case: _Case, controls: bool) -> None:
    conv, ac, dc = case.edges("convdc", "conv", ("busac_i", ""), ("busdc_i", "dc "))
    case.refuse("convdc", conv, conv.pacmin > conv.pacmax, "Pacmin is above Pacmax.")
    kv = np.where(conv.basekvac > 0, conv.basekvac, ac.kv)
    case.refuse(
        "convdc", conv, (kv == 1) & (conv.lossb + conv.losscrec + conv.losscinv > 0), "the losses need basekVac."
    )
    if (conv.islcc != 0).any():
        logger.warning(
            "%s: line-commutated converters are read as VSCs: %s.", case.file, listing(conv.index[conv.islcc != 0])
        )
    limits = _range(conv.pacmin, conv.pacmax, case.base)
    p_nom = limits["p_nom"]
    r, x = (conv[f"{z}tf"] * (conv.transformer != 0) + conv[f"{z}c"] * (conv.reactor != 0) for z in "rx")
    attributes = {
        "x": x * ac.kv.to_numpy() ** 2 / case.base,
        "loss_a": conv.lossa / np.where(p_nom > 0, p_nom, np.inf),
        "loss_b": conv.lossb / (np.sqrt(3) * kv),
        "loss_c_rec": (conv.losscrec / (3 * kv**2) + r / case.base) * p_nom,
        "loss_c_inv": (conv.losscinv / (3 * kv**2) + r / case.base) * p_nom,
    }
    if controls:
        mode = conv.type_dc.map({1: "P", 2: "E", 3: "droop"})
        case.refuse("convdc", conv, mode.isna(), "type_dc is not 1 (power), 2 (voltage) or 3 (droop).")
        drooping = mode == "droop"
        case.refuse("convdc", conv, drooping & (conv.droop <= 0), "droop must be above 0.")
        case.refuse("convdc", conv, drooping & (conv.dvdcset != 0), "a dead band (dVdcset) is not modelled.")
        # The file counts power from DC to AC, and p0 is from AC to DC.
        attributes |= {
            "control_mode": mode,
            "p_set": -conv.p_g.where(mode == "P"),
            "v_set": np.where(conv.vdcset > 0, conv.vdcset, dc.voltage),
            "p_ref": -conv.pdcset.where(drooping, 0.0),
            "droop": case.base / conv.droop.where(drooping, np.inf),
        }
    _add(n, "VSC", conv.index, **limits, **attributes, **_ends(conv, ac, dc))


def _add_dc_lines(n: pypsa.Network, case: _Case, controls: bool) -> None:
    line, one, other = case.edges("dcline", "dcline", ("fbus", ""), ("tbus", ""))
    limits = _range(line.pmin, line.pmax, case.base)
    losses = {"loss_a": line.loss0 / np.where(limits["p_nom"] > 0, limits["p_nom"], np.inf), "loss_b": line.loss1}
    schedule = {"control_mode": "P", "p_set": line.pf} if controls else {}
    _add(n, "VSC", line.index, **limits, **losses, **schedule, **_ends(line, one, other))
