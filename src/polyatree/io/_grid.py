"""From a grid of text cells, as a text file or a sheet holds them, to a DataFrame."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from polyatree._checks import check_choice, check_count, check_kind
from polyatree.io._cells import Cells, Column, as_text, convert
from polyatree.io._names import NameFilter, listed, unique_names
from polyatree.io._source import FilePath, warn
from polyatree.io._spelling import is_number

PADDING = " \t\n\0\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What settles an ambiguous file. `read_table` describes each option; None means "detect it"."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        check_kind("encoding", self.encoding, str, "'cp1252'")
        check_kind("separator", self.separator, str, "';'")
        check_choice("decimal", self.decimal, (".", ",", None))
        check_kind("sheet", self.sheet, (str, int), "'Sheet1' or 1")
        if self.header is not None:
            check_count("header", self.header, 0)


def name_columns(
    names: list[str], cells: list[Cells], path: FilePath, place: Callable[[int], str]
) -> list[Column]:
    """Columns with unique names. A first column without a heading is named "": it may hold row names."""
    names = ["" if name == "Unnamed: 0" else unicodedata.normalize("NFC", name) for name in names]
    kept = [i for i, name in enumerate(names) if name or pc.any(pc.not_equal(cells[i], "")).as_py()]
    may_name_rows = kept[0] if len(kept) > 1 and names[kept[1]] else None
    given = [names[i] or ("" if i == may_name_rows else f"column_{i + 1}") for i in kept]
    unique = unique_names(given)
    if renamed := [new for old, new in zip(given, unique, strict=True) if new != old]:
        warn(path, f"column names are repeated; the repeats are called {listed(renamed)}")
    columns = [Column(name, _composed(cells[i]), path, place) for name, i in zip(unique, kept, strict=True)]
    return _without_summaries(columns)


def to_frame(columns: list[Column], decimal: str, pick_text: NameFilter) -> pd.DataFrame:
    """Give each column its type. Empties `columns`, so that the text is freed as it goes."""
    index = _row_names(columns[0]) if not columns[0].name else None
    if index is not None:
        del columns[0]
    names = unique_names([column.name or "column_1" for column in columns])
    text_names, values = pick_text(names), {}
    for name in names:
        column = columns.pop(0)._replace(name=name)
        values[name] = as_text(column.cells) if name in text_names else convert(column, decimal)
    frame = pd.DataFrame(values)
    return frame if index is None else frame.set_axis(index)


def _row_names(column: Column) -> pd.Index | None:
    """The index that pandas or R wrote as a first column: whole numbers, or distinct labels."""
    labels = as_text(column.cells)
    if labels.str.fullmatch("0|[1-9][0-9]{0,17}", na=False).all():
        index, counting = pd.Index(labels.astype("int64")), pd.RangeIndex(len(labels))
        return counting if index.equals(counting) or index.equals(counting + 1) else index
    is_measured = any(map(is_number, labels.dropna()[:100]))
    return pd.Index(labels) if labels.is_unique and not is_measured else None


def _composed(cells: Cells) -> Cells:
    """Accents in one form, so that labels typed on different systems are equal."""
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.chunked_array([pa.array(cells.to_pandas().str.normalize("NFC"), pa.string())])


def _without_summaries(columns: list[Column]) -> list[Column]:
    """Leave out closing rows such as "Total", with a warning: they are not observations."""
    first, n_rows = columns[0], len(columns[0].cells)
    for index in reversed(range(max(n_rows - 4, 2), n_rows)):
        label = first.cells[index].as_py()
        is_summary = _SUMMARY.fullmatch(label) and pc.index(first.cells, label).as_py() == index
        if is_summary and any(is_number(column.cells[index].as_py()) for column in columns):
            n_rows = index
        elif label.lower() not in ("sd", "median", "min", "max"):  # These count only below a total or mean.
            break
    if n_rows < len(first.cells):
        label = first.cells[n_rows].as_py()
        warn(
            first.path,
            f"the summary from {first.place(n_rows)} on ({label!r}) was left out; rename it to keep it",
        )
    return [column._replace(cells=column.cells[:n_rows]) for column in columns]
