"""Turn a column of text cells into numbers, booleans, dates or text."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from polyatree.io._source import FilePath, warn
from polyatree.io._spelling import ANY_NUMBER, GROUPING, MISSING_NUMBER, MISSING_TEXT, NUMBER, OTHER_MARK

Cells: TypeAlias = pa.ChunkedArray  # Of trimmed strings.

_PROBE = 500  # A failed cast is slow, so it is tried on this many cells first.
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[-+]\d\d(:?\d\d)?)?)?$"
_LOCAL_DATE = r"^(\d{1,2}[-./ ](\d{1,2}|[A-Za-z]{3})[-./ ]\d{4}|\d{4}/\d\d?/\d\d?)( \d\d?:\d\d(:\d\d)?)?$"
_DATE_FORMATS = (
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
)
_AMOUNT = r"^-?[$€£] ?-?[0-9][0-9.,]*$|^-?[0-9][0-9.,]*[\s\x{a0}]?[%$€£]$"


class Column(NamedTuple):
    """A column's cells, with what a message needs to point at one of them."""

    name: str
    cells: Cells
    path: FilePath
    place: Callable[[int], str]  # From a cell's index to words such as "line 12".

    def first(self, chosen: Cells) -> str:
        """The place and value of the first chosen cell."""
        index = pc.index(chosen, True).as_py()
        return f"{self.place(index)}, column {self.name!r}: {self.cells[index].as_py()[:60]!r}"


def decimal_mark(columns: Sequence[Column], *, points_are_safe: bool) -> str:
    """The mark that most numbers show. 1,234 shows neither; nor does 1.234, unless points are safe."""
    for n_rows in (_PROBE, None):
        numeric = [
            c for c in columns if _has_marks(c.cells[:n_rows]) and _is_mostly_numbers(c.cells[:n_rows])
        ]
        cells = pa.chunked_array([chunk for c in numeric for chunk in c.cells[:n_rows].chunks], pa.string())
        point, comma = (_matches(cells, NUMBER[mark]) for mark in ".,")
        n_points, n_commas = _count(pc.and_not(point, comma)), _count(pc.and_not(comma, point))
        if n_points or n_commas:
            return "," if n_commas > n_points else "."
    for column in numeric:
        doubtful = _matches(column.cells, r"^\S?[0-9]+" + ("," if points_are_safe else "[.,]") + "[0-9]{3}$")
        if _count(doubtful):
            raise ValueError(
                f"{column.first(doubtful)} may have a decimal mark or a thousands separator; "
                "set the decimal option to '.' or ','"
            )
    return "."


def convert(column: Column, decimal: str) -> pd.Series:
    """The column as the one type that all its cells have. Text among numbers is an error."""
    cells = _without(column.cells, pc.is_in(column.cells, pa.array(MISSING_TEXT)))
    if (numbers := _plain_numbers(cells, decimal)) is not None:
        return _narrowest(numbers, column._replace(cells=cells))
    cells = _without(cells, pc.is_in(pc.ascii_lower(cells), pa.array(MISSING_NUMBER)))
    if cells.null_count == len(cells):
        return as_text(column.cells, MISSING_TEXT)
    if _all(_matches(cells, NUMBER[decimal])):
        plain = _respelled(cells, decimal)
        return _narrowest(plain.cast(pa.float64()), column._replace(cells=plain))
    if _all(_matches(cells, "^(?i:true|false)$")):
        return (
            pc.equal(pc.ascii_lower(cells), "true")
            .to_pandas()
            .astype("boolean" if cells.null_count else bool)
        )
    if (dates := _dates(column._replace(cells=cells))) is not None:
        return dates
    _check_text(column._replace(cells=cells), decimal)
    return as_text(column.cells, MISSING_TEXT)


def as_text(cells: Cells, missing: Sequence[str] = ("",)) -> pd.Series:
    """The cells as they are written."""
    return _without(cells, pc.is_in(cells, pa.array(missing))).to_pandas()


def _matches(cells: Cells, pattern: str) -> Cells:
    """Which cells match. Where values repeat, each is tried once."""
    if len(cells) <= _PROBE or 2 * len(pc.unique(cells[:_PROBE])) > _PROBE:
        return pc.match_substring_regex(cells, pattern)
    distinct = pc.unique(cells)
    return pc.match_substring_regex(distinct, pattern).take(pc.index_in(cells, distinct))


def _count(chosen: Cells) -> int:
    return pc.sum(chosen).as_py() or 0


def _all(chosen: Cells) -> bool:
    return _count(chosen) == len(chosen) - chosen.null_count


def _without(cells: Cells, chosen: Cells) -> Cells:
    return pc.if_else(chosen, None, cells)


def _has_marks(cells: Cells) -> bool:
    return bool(_count(_matches(cells, "[.,]")))


def _is_mostly_numbers(cells: Cells) -> bool:
    n_missing = _count(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING_NUMBER)))
    return 2 * _count(_matches(cells, ANY_NUMBER)) >= len(cells) - n_missing


def _plain_numbers(cells: Cells, decimal: str) -> Cells | None:
    """The fast path: numbers that Arrow reads as they are."""
    if decimal == "." or not _has_marks(cells):
        with suppress(pa.ArrowInvalid):
            cells[:_PROBE].cast(pa.float64())
            return cells.cast(pa.float64())
    return None


def _respelled(cells: Cells, decimal: str) -> Cells:
    """Numbers with a decimal point and no thousands separators."""
    cells = pc.replace_substring_regex(cells, f"[{OTHER_MARK[decimal]}{GROUPING}]", "")
    return pc.replace_substring(pc.replace_substring(cells, "\N{MINUS SIGN}", "-"), ",", ".")


def _narrowest(numbers: Cells, column: Column) -> pd.Series:
    """Floats or integers; or text, where numbers would lose leading zeros or the last digits of an id."""
    cells, whole = column.cells, "^[-+]?[0-9]+$"
    is_whole = _all(_matches(cells[:_PROBE], whole)) and _all(_matches(cells, whole))
    if not is_whole or cells.null_count == len(cells):
        return numbers.to_pandas()
    if _count(padded := _matches(cells, "^0[0-9]")):
        if not _is_code(cells):
            warn(column.path, f"{column.first(padded)} has a leading zero, so the column was read as text")
        return cells.to_pandas()
    if pc.max(pc.abs(numbers)).as_py() < 2**53:
        return numbers.cast(pa.int64()).to_pandas()
    with suppress(pa.ArrowInvalid):
        if not cells.null_count:
            return cells.cast(pa.int64()).to_pandas()
    return cells.to_pandas()


def _is_code(cells: Cells) -> bool:
    """Whether the digits are padded with zeros to one width, as ids are."""
    digits = cells.filter(_matches(cells, "^[0-9]+$"))
    return bool(_count(_matches(digits, "^0.")) and len(pc.unique(pc.binary_length(digits))) == 1)


def _dates(column: Column) -> pd.Series | None:
    """Dates, if every cell is one and they can be read in just one way."""
    if 2 * _count(_matches(column.cells, _ISO_DATE)) > len(column.cells) - column.cells.null_count:
        return _iso_dates(column)
    if not _all(_matches(column.cells, _LOCAL_DATE)):
        return None
    text = column.cells.to_pandas()
    clock = ("", " %H:%M", " %H:%M:%S")[text.dropna().iloc[0].count(":")]
    readings = []
    for date_format in _DATE_FORMATS:
        with suppress(ValueError):
            readings.append(pd.to_datetime(text, format=date_format + clock))
    if readings and all(reading.equals(readings[0]) for reading in readings):
        return readings[0]
    example = column.first(pc.is_valid(column.cells))
    warn(
        column.path, f"{example} stays text, as day and month cannot be told apart; write dates as 2024-01-31"
    )
    return None


def _iso_dates(column: Column) -> pd.Series:
    has_zone = bool(_count(_matches(column.cells, r":\d\d.*[-+Z]")))
    text = _without(column.cells, pc.invert(_matches(column.cells, _ISO_DATE))).to_pandas()
    dates = pd.to_datetime(text, format="ISO8601", utc=has_zone, errors="coerce")
    stray = pc.and_(pc.is_valid(column.cells), pa.array(dates.isna()))
    if _count(stray):
        raise ValueError(
            f"{column.first(stray)} is not a date; correct it, or name the column in the text option"
        )
    return dates


def _check_text(column: Column, decimal: str) -> None:
    """Refuse a column that is mostly numbers, and warn of one that may be meant as numbers."""
    cells = column.cells
    is_number = _matches(cells, ANY_NUMBER)
    stray = pc.invert(_matches(cells, NUMBER[decimal]))
    is_code = _is_code(cells) and not _has_marks(cells)
    if not is_code and 2 * _count(is_number) >= len(cells) - cells.null_count:
        raise ValueError(_stray_message(column, stray, decimal))
    n_numbers = pc.count_distinct(cells.filter(is_number)).as_py()
    if (not is_code and 2 * n_numbers > pc.count_distinct(cells).as_py()) or _all(_matches(cells, _AMOUNT)):
        warn(column.path, f"{column.first(stray)} is not a plain number, so the column was read as text")


def _stray_message(column: Column, stray: Cells, decimal: str) -> str:
    index = pc.index(stray, True).as_py()
    start = f"{column.first(stray)} is not a number"
    if re.match(ANY_NUMBER, column.cells[index].as_py()):
        return f"{start} with the decimal mark {decimal!r}; correct it, or set the decimal or text option"
    others = f" (nor are {_count(stray) - 1:,} more cells)" if _count(stray) > 1 else ""
    units = "; a row of units or of more names must be deleted" if index == 0 else ""
    return f"{start}{others}; correct or empty it, or name the column in the text option{units}"
