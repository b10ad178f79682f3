"""A sheet of an xlsx workbook, read by the same rules as a text file."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date
from itertools import islice
from typing import Any, NamedTuple

import openpyxl
import pandas as pd
import pyarrow as pa

from polyatree.io._cells import Column, decimal_mark
from polyatree.io._grid import PADDING, ReadOptions, name_columns, to_frame
from polyatree.io._header import ROWS_EXAMINED, Row, find_header
from polyatree.io._names import NameFilter, find_name, listed
from polyatree.io._source import FilePath, check_width
from polyatree.io._spelling import is_number

MAX_WORKBOOK_BYTES = 256 << 20
MAX_SHEET_CELLS = 10_000_000
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    SyntaxError,
    TypeError,
    RuntimeError,
)


class _Values(NamedTuple):
    """A row that is not blank: its number and its values, up to the last that is filled."""

    line: int
    values: list[Any]


def read_workbook(data: bytes, path: FilePath, options: ReadOptions, pick_text: NameFilter) -> pd.DataFrame:
    """The table in one sheet."""
    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            rows = _read_sheet(data, options.sheet)
    except _DAMAGE as error:
        raise ValueError(f"the workbook is truncated or damaged ({error})") from error
    width = max((len(row.values) for row in rows), default=0)
    _check_cells(len(rows) * width)
    rows = [_Values(line, values + [None] * (width - len(values))) for line, values in rows]
    first_rows = rows[: ROWS_EXAMINED + (options.header or 0)]
    header = find_header(
        [Row(line, list(map(_spelled, values))) for line, values in first_rows], options.header, path
    )
    body = [row for row in rows if row.line >= header.first_line]
    values = list(zip(*(row.values for row in body), strict=True))

    def place(index: int) -> str:
        return f"row {body[index].line}"

    # Only numbers typed as text have a decimal mark. True numbers are then spelled to agree with them.
    text_names = pick_text(header.names)
    typed = [
        Column(name, pa.chunked_array([[v if isinstance(v, str) else "" for v in column]]), path, place)
        for name, column in zip(header.names, values, strict=True)
        if name not in text_names
    ]
    decimal = options.decimal or decimal_mark(typed, points_are_safe=True)
    cells = [pa.chunked_array([[_spelled(value, decimal) for value in column]]) for column in values]
    return to_frame(name_columns(header.names, cells, path, place), decimal, pick_text)


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") and member.filename.endswith(".xml") for member in members):
        raise ValueError("it is a zip archive but not an xlsx workbook; unpack it, or save it as xlsx or CSV")
    if sum(member.file_size for member in members) > MAX_WORKBOOK_BYTES:
        limit = MAX_WORKBOOK_BYTES >> 20
        raise ValueError(f"it decompresses to more than the limit of {limit:,} MiB; save the sheet as CSV")


def _check_cells(n_cells: int) -> None:
    if n_cells > MAX_SHEET_CELLS:
        raise ValueError(f"the sheet spans more than the limit of {MAX_SHEET_CELLS:,} cells; save it as CSV")


def _read_sheet(data: bytes, wanted: str | int | None) -> list[_Values]:
    """The rows of a sheet, with the results that were saved for its formulas."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
    title = _only_table(book) if wanted is None else _named_sheet(book, wanted)
    formulas: set[tuple[int, int]] = set()
    rows = list(_rows(book[title], formulas))
    if not formulas:
        return rows
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False, data_only=True)
    return list(_rows(book[title], formulas))


def _named_sheet(book: Any, wanted: str | int) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    if str(wanted) in numbered and wanted not in titles:
        return numbered[str(wanted)]
    return find_name(str(wanted), titles, "sheet")


def _only_table(book: Any) -> str:
    """The one visible sheet that looks most like a table: by having numbers, then columns, then anything."""
    ranks = {sheet.title: _rank(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if not any(ranks.values()):
        raise ValueError("it holds no table")
    if len(best) > 1:
        raise ValueError(
            f"it has several sheets with data, {listed(best)}; set the sheet option to one of them"
        )
    return best[0]


def _rank(sheet: Any) -> int:
    rows = [row.values for row in islice(_rows(sheet, set()), ROWS_EXAMINED)]
    if sum(any(is_number(_spelled(value)) for value in row) for row in rows) > 1:
        return 3
    return 2 if sum(len(row) > 1 for row in rows) > 1 else min(len(rows), 1)


def _rows(sheet: Any, formulas: set[tuple[int, int]]) -> Iterator[_Values]:
    """The rows that are not blank. Formulas are added to `formulas`; those there must have a result."""
    sheet.reset_dimensions()  # The stated size is often wrong.
    n_cells = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        n_cells += len(cells) + 1
        _check_cells(n_cells)
        values = [cell.value.strip(PADDING) if isinstance(cell.value, str) else cell.value for cell in cells]
        for column, cell in enumerate(cells):
            if cell.data_type == "f":
                formulas.add((line, column))
            elif cell.value is None and cell.data_type == "n" and (line, column) in formulas:
                raise ValueError(
                    f"cell {cell.coordinate} has a formula but no result; "
                    "open the workbook in a spreadsheet program and save it again"
                )
        while values and values[-1] in (None, ""):
            values.pop()
        if values:
            check_width(len(values))
            yield _Values(line, values)


def _spelled(value: Any, decimal: str = ".") -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)
