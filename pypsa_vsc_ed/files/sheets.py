"""Finding a table in a CSV or Excel file, below whatever stands above its header."""

import csv
import datetime as dt
import io
import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from .cells import text
from .text import decode_unicode

logger = logging.getLogger(__name__)

CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman", "cp932", "gbk")
Rows = list[tuple[int, list[Any]]]
"""Row numbers and cells."""
IsHeader = Callable[[list[Any]], bool]


@dataclass(frozen=True)
class Table:
    header: list[Any]
    rows: Rows
    commas_separate: bool = False


def read_table(
    path: Path, is_header: IsHeader, known: Iterable[str], encoding: str | None, sheet: str | None
) -> Table | None:
    """The table under the first row that ``is_header``. ``known`` words help to tell the code page."""
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is in Excel's old .xls format, or has a password. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _from_excel(path.name, data, is_header, sheet)
    content = _decode(path.name, data, known, encoding)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(content, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path.name}, row {reader.line_num}: {error}.") from error
        if table := _below_header(rows, is_header):
            return Table(table.header, table.rows, delimiter == ",")
    return None


def _below_header(rows: Rows, is_header: IsHeader) -> Table | None:
    for position, (_, cells) in enumerate(rows):
        if is_header(cells):
            return Table(cells, [row for row in rows[position + 1 :] if any(map(text, row[1])) and row[1] != cells])
    return None


def _decode(name: str, data: bytes, known: Iterable[str], encoding: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding).removeprefix("\ufeff")
        except (UnicodeDecodeError, LookupError) as error:
            raise InputError(f"{name} cannot be read with encoding={encoding!r}: {error}.") from error
    if (content := decode_unicode(data)) is not None:
        return content
    telling = {word.casefold() for word in known if not word.isascii()}
    readings = {page: data.decode(page, "replace") for page in CODE_PAGES}
    hits = {
        page: sum(word in folded for word in telling)
        for page, folded in ((p, r.casefold()) for p, r in readings.items())
    }
    page = max(hits, key=hits.__getitem__)
    if not hits[page]:
        logger.warning(
            "%s is not Unicode and is read as %s. If names look wrong, use read_contracts(path, encoding=...).",
            name,
            page,
        )
    return readings[page]


def _from_excel(name: str, data: bytes, is_header: IsHeader, sheet: str | None) -> Table | None:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Reading Excel files needs openpyxl: pip install openpyxl") from error
    try:
        values, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is not a readable .xlsx file: {error}") from error
    if sheet is not None and sheet not in values.sheetnames:
        raise InputError(f"{name} has no sheet '{sheet}'. It has {listing(values.sheetnames)}.")
    tables = {}
    for page in values.worksheets if sheet is None else [values[sheet]]:
        rows = [
            (row[0].row, [_value(cell, formulas[page.title][cell.coordinate]) for cell in row])
            for row in page.iter_rows()
        ]
        if table := _below_header(rows, is_header):
            tables[page.title] = table
    if len(tables) > 1:
        raise InputError(f"{name} has such a table on sheets {listing(tables)}. Use read_contracts(path, sheet=...).")
    return next(iter(tables.values()), None)


def _value(cell: Any, formula: Any) -> Any:
    """What the cell shows: a date without its midnight, and 7 as 007 if it is formatted so."""
    if cell.value is None and cell.data_type == "n":
        return formula.value  # a formula that was never calculated must not pass for an empty cell
    if isinstance(cell.value, dt.datetime) and cell.value.time() == dt.time() and "h" not in cell.number_format.lower():
        return cell.value.date()
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
