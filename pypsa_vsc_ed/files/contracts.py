"""Reading and checking a table of contracts."""

import difflib
import re
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, Problems
from .cells import Numbers, Times, is_empty, text
from .sheets import Table, read_table

Contracts: TypeAlias = pd.DataFrame | str | PathLike[str]
COLUMNS = ("source", "sink", "p", "price", "kind", "start", "end")
LABELS = ("contract", "name", "id")
KINDS = ("obligation", "option")


def read_contracts(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read contracts from a CSV or Excel file.

    ``n.vsc.settle`` and its kin take a path directly. Use this for a file that is ambiguous without help.

    Parameters
    ----------
    decimal
        "." or ",", for numbers such as 1,250.
    dayfirst
        Whether 03/04/2030 is in April.
    encoding
        The code page of a CSV file that is not Unicode.
    sheet
        The sheet of a workbook that has contracts on several.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r}: use '.' or ','.")
    return load_contracts(path, (), decimal, dayfirst, encoding, sheet)[0]


def _title(cell: Any) -> str:
    """A header in lower case, less a unit that is the expected one."""
    return re.sub(r"^(?:(p) ?[(\[]mw|(price) ?[(\[].*/ ?mwh)[)\]]$", r"\1\2", text(cell).lower())


def load_contracts(
    contracts: Contracts,
    known: Iterable[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """The contracts with every column of `COLUMNS`, and how to refer to each one's row in a message."""
    if isinstance(contracts, pd.DataFrame):
        origin = "Contracts"
        table = Table(list(contracts.columns), list(enumerate(contracts.to_numpy(object).tolist())), True)
        table = Table(table.header, [row for row in table.rows if any(map(text, row[1]))], True)
        index = contracts.index[[number for number, _ in table.rows]]
        rows = np.array([f"Contract '{label}'" for label in index], object)
    elif isinstance(contracts, str | PathLike):
        origin = Path(contracts).name
        found = read_table(
            Path(contracts), lambda cells: {"source", "sink"} <= set(map(_title, cells)), known, encoding, sheet
        )
        if found is None:
            raise InputError(f"{origin}: no row has the headers source and sink.")
        table, index = found, pd.RangeIndex(len(found.rows), name="contract")
        rows = np.array([f"{origin}, row {number}" for number, _ in table.rows], object)
    else:
        raise InputError(f"Contracts must be a DataFrame or a path, not a {type(contracts).__name__}.")

    problems = Problems()
    cells = _columns(table, rows, origin, problems)
    label = next((name for name in (*LABELS, "") if any(map(text, cells.get(name, [])))), None)
    if label is not None and isinstance(index, pd.RangeIndex):
        index = pd.Index(list(map(text, cells[label])), name="contract")
    numbers = Numbers([*cells["p"], *cells["price"]], decimal, table.commas_separate)
    times = Times([*cells["start"], *cells["end"]], dayfirst)
    readers: dict[str, Callable[[Any], Any]] = {
        "source": _name,
        "sink": _name,
        "p": numbers.read,
        "price": numbers.read,
    }
    readers |= {
        "kind": _kind,
        "start": lambda cell: times.read(cell, False),
        "end": lambda cell: times.read(cell, True),
    }
    values: dict[str, list[Any]] = {column: [] for column in COLUMNS}
    for column, read in readers.items():
        for row, cell in zip(rows, cells[column], strict=True):
            try:
                values[column].append(read(cell))
            except ValueError as error:
                problems.add(f"{row}: {column} '{text(cell)}' {error}")
    problems.raise_any()
    return pd.DataFrame(values, index).astype({"p": float, "price": float}), rows


def _columns(table: Table, rows: Array, origin: str, problems: Problems) -> dict[str, list[Any]]:
    """The cells under each header. An unnamed first column is under "", and a missing column is empty."""
    titles = list(map(_title, table.header))
    for title in dict.fromkeys(titles):
        begins = [c for c in COLUMNS[3:] if re.match(rf"{c}(s?$|[\W_])", title)]
        near = begins or difflib.get_close_matches(title, COLUMNS, 1, 0.75) or ["kind"] * (title == "type")
        if title in COLUMNS and titles.count(title) > 1:
            problems.add(f"{origin}: there are two columns '{title}'. Keep one.")
        elif near and near[0] not in titles:
            problems.add(f"{origin}: the column '{title}' would be ignored. If it is '{near[0]}', call it so.")
    for title in COLUMNS[:3]:
        if title not in titles:
            problems.add(f"{origin}: the column '{title}' is missing.")
    problems.raise_any()
    width = max(k for k, title in enumerate(titles) if title) + 1
    for row, (_, cells) in zip(rows, table.rows, strict=True):
        if any(map(text, cells[width:])):
            problems.add(f"{row}: there are more cells than headers. Quote any value that contains the separator.")
    columns = {
        title: [cells[k] if k < len(cells) else "" for _, cells in table.rows]
        for k, title in enumerate(titles)
        if title or not k
    }
    return {title: [""] * len(rows) for title in COLUMNS} | columns


def _name(cell: Any) -> str:
    if not text(cell):
        raise ValueError("is empty. Note that pandas reads a bus called NA as empty; pass the file's path instead.")
    return text(cell)


def _kind(cell: Any) -> str:
    kind = KINDS[0] if is_empty(cell) else text(cell).lower()
    if kind not in KINDS:
        raise ValueError("is neither obligation nor option.")
    return kind


class Names:
    """Finds buses and zones by name: as written, or else whatever the letter case."""

    def __init__(self, names: pd.Index) -> None:
        self._names = list(map(text, names))
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            self._exact.setdefault(name, []).append(position)
            self._folded.setdefault(name.casefold(), []).append(position)

    def find(self, wanted: Iterable[str], rows: Array, what: str, problems: Problems) -> Array:
        positions = []
        hints: dict[str, str] = {}
        for row, name in zip(rows, wanted, strict=True):
            found = self._exact.get(name) or self._folded.get(name.casefold(), [])
            positions.append(found[0] if found else 0)
            if len(found) > 1:
                problems.add(f"{row}: {what} '{name}' is the name of several buses or groups. Rename one.")
            elif not found:
                if name not in hints:
                    hints[name] = f" The nearest name is '{self._nearest(name)}'." if len(hints) < 50 else ""
                problems.add(f"{row}: {what} '{name}' is no AC or DC bus and no zone.{hints[name]}")
        return np.array(positions, int)

    def _nearest(self, name: str) -> str:
        """A spreadsheet drops leading zeros, so a name that differs only by them comes first."""
        padded = [own for own in self._names if own.lstrip("0") == name.lstrip("0")]
        return (padded or difflib.get_close_matches(name, self._names, 1, 0))[0]
