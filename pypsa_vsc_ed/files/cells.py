"""Numbers and dates as people type them. What could mean two things is an error, unless the table settles it."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-"}
_DAY_MONTH = re.compile(r"(\d{1,2})([./-])\s?(\d{1,2})\2\s?(\d{4}|\d{2})\b(.*)")


def text(cell: Any) -> str:
    """A cell as text, without stray spaces. A whole number has no decimals."""
    if not isinstance(cell, str):
        if pd.isna(cell):
            return ""
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    plain = " ".join(re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", cell)).split())
    return re.sub(r'^=?"(.*)"$', r"\1", plain)


def is_empty(cell: Any) -> bool:
    return text(cell).lower() in _EMPTY


def _readings(cell: str) -> dict[str, float]:
    """The number under each decimal mark that it can have."""
    plain = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))", "", text(cell).replace("\u2212", "-"))
    readings = {}
    for mark, other in (".,", ",."):
        whole = rf"(\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)"
        if re.fullmatch(rf"[+-]?({whole}(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?", plain):
            readings[mark] = float(plain.replace(other, "").replace(mark, "."))
    return readings


class Numbers:
    """Reads a table's numbers, with the one decimal mark that they show."""

    def __init__(self, cells: Iterable[Any], decimal: str | None, commas_separate: bool) -> None:
        readings = [_readings(cell) for cell in cells if isinstance(cell, str)]
        self._shown = {decimal} if decimal else {mark for r in readings if len(r) == 1 for mark in r}
        self._point_is_usual = commas_separate and not self._shown

    def read(self, cell: Any) -> float:
        """NaN for an empty cell. Raises a ValueError with the reason."""
        if is_empty(cell):
            return np.nan
        if isinstance(cell, Real) and not isinstance(cell, bool):
            readings = {".": float(cell)}
        else:
            readings = _readings(text(cell))
            if len(self._shown) == 1:
                readings = {mark: value for mark, value in readings.items() if mark in self._shown}
            elif self._point_is_usual and "," not in text(cell):
                readings.pop(",", None)
        values = sorted(set(readings.values()))
        if len(values) > 1:
            raise ValueError(f"is ambiguous, {values[0]:g} or {values[1]:g}. Use read_contracts(path, decimal=...).")
        if not values or not np.isfinite(values[0]):
            raise ValueError("is not a finite number.")
        return values[0]


class Times:
    """Reads a table's dates, with the order of day and month that they show."""

    def __init__(self, cells: Iterable[Any], dayfirst: bool | None) -> None:
        found = [match for cell in cells if isinstance(cell, str) and (match := _DAY_MONTH.match(text(cell)))]
        shown = {int(m[1]) > 12 for m in found if max(int(m[1]), int(m[3])) > 12}
        self._dayfirst = shown.pop() if dayfirst is None and len(shown) == 1 else dayfirst

    def read(self, cell: Any, closing: bool) -> Any:
        """A Timestamp, a number or a label; None for an empty cell. A ``closing`` date covers its whole day."""
        if is_empty(cell):
            return None
        if isinstance(cell, Real):
            return float(cell)
        if isinstance(cell, dt.date | np.datetime64):
            moment, timed = pd.Timestamp(cell), isinstance(cell, dt.datetime | np.datetime64)
        else:
            written = text(cell)
            if re.fullmatch(r"-?\d{1,7}(\.\d+)?", written):
                return float(written)
            if not (_DAY_MONTH.match(written) or re.search(r"\d{4}", written)):
                return written
            moment, timed = (self._parse(written), bool(re.search(r"\d:\d|\dT\d|\d ?[ap]m", written, re.IGNORECASE)))
        if moment.tzinfo is not None:
            raise ValueError("has a time zone, and PyPSA's snapshots have none. Give it in the snapshots' time.")
        return moment + pd.Timedelta(days=1, microseconds=-1) if closing and not timed else moment

    def _parse(self, written: str) -> pd.Timestamp:
        if match := _DAY_MONTH.match(written):
            one, two, year, rest = int(match[1]), int(match[3]), match[4], match[5]
            if len(year) == 2:
                raise ValueError("is ambiguous, with two digits for the year. Write it like 2030-04-03.")
            dayfirst = True if self._dayfirst is None and match[2] == "." else self._dayfirst
            if dayfirst is None and one != two:
                raise ValueError(
                    "is ambiguous: day or month could come first. Write it like 2030-04-03, "
                    "or use read_contracts(path, dayfirst=...)."
                )
            written = f"{year}-{two:02}-{one:02}{rest}" if dayfirst else f"{year}-{one:02}-{two:02}{rest}"
        elif len(re.findall(r"\d+|[^\W\d]{3,}", written)) < 3 and not re.match(r"\d{8}", written):
            raise ValueError("has no day. Write it like 2030-04-03.")
        try:
            if (iso := re.match(r"\d{4}[./-](\d\d?)[./-]", written)) and int(iso[1]) > 12:
                raise ValueError(written)  # pandas would swap day and month
            return pd.Timestamp(written)
        except ValueError:
            raise ValueError("is not a date. Write it like 2030-04-03 or 2030-04-03 14:00.") from None
