"""CSV, TSV and their kin. Arrow splits a regular file; the csv module takes over for an untidy one."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import islice, takewhile
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from polyatree.io._cells import Cells, decimal_mark
from polyatree.io._grid import PADDING, ReadOptions, name_columns, to_frame
from polyatree.io._header import ROWS_EXAMINED, Header, Row, find_header
from polyatree.io._names import NameFilter
from polyatree.io._source import FilePath, as_utf8, check_width, warn
from polyatree.io._spelling import is_number, is_word

_SEPARATORS = "\t;|,"  # Of two that fit equally well, the earlier is less likely to be part of a cell.
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_BATCH_CELLS = 200_000


class _Text(NamedTuple):
    """UTF-8 text with "\\n" line ends, and the separator of its cells."""

    data: bytes
    separator: str

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        """The rows that are not blank, from a line on."""
        stream = io.BytesIO(self.data)
        stream.seek(self.offset(first_line))
        record: list[str] = []
        reader = csv.reader(self._lines(stream, record), delimiter=self.separator, skipinitialspace=True)
        line = first_line
        try:
            for cells in reader:
                if len(record) > 1 or (cells and cells[-1].endswith("\n")):
                    list(csv.reader(record, reader.dialect, strict=True))  # A stray quote swallows rows.
                cells = [cell.strip(PADDING) for cell in cells]
                if any(cells) and not record[0].startswith("```"):
                    yield Row(line, cells)
                line += len(record)
                record.clear()
        except csv.Error as error:
            raise ValueError(
                f"line {line} has a quote that is not closed, or a huge cell ({error})"
            ) from error

    def offset(self, line: int) -> int:
        """Where a line starts."""
        return sum(map(len, islice(io.BytesIO(self.data), line - 1)))

    def _lines(self, stream: io.BytesIO, record: list[str]) -> Iterator[str]:
        for line in stream:
            record.append(line.decode().strip() + "\n" if self.separator == " " else line.decode())
            yield record[-1]


def read_delimited(data: bytes, path: FilePath, options: ReadOptions, pick_text: NameFilter) -> pd.DataFrame:
    """The table in a text file."""
    data = as_utf8(data, options.encoding, path)
    for line in islice(io.BytesIO(data), ROWS_EXAMINED):
        check_width(max(map(line.count, _SEPARATORS.encode())) + 1)
    text = _separated(data, options)
    first_rows = list(islice(text.rows(), ROWS_EXAMINED + (options.header or 0)))
    header = find_header(first_rows, options.header, path)
    check_width(len(header.names))

    def place(index: int) -> str:
        return f"line {next(islice(_body(text, header), index, None)).line}"

    columns = name_columns(header.names, _split_fast(text, header) or _split(text, header), path, place)
    if len(columns) == 1 and re.search(rb'\n[ "]*\n[ "]*[^\s"]', text.data[text.offset(header.first_line) :]):
        warn(path, "blank lines in its one column were skipped; write NA where a value is missing")
    text_names = pick_text([column.name for column in columns])
    decimal = options.decimal or decimal_mark(
        [column for column in columns if column.name not in text_names], points_are_safe=text.separator != ";"
    )
    return to_frame(columns, decimal, pick_text)


def _separated(data: bytes, options: ReadOptions) -> _Text:
    """The text with its separator: the user's, that of a first line such as "sep=;", or the best."""
    separator = options.separator
    if stated := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t ]*(?=\n)', data):
        data, separator = data[stated.end() :], separator or stated[1].decode()
    if separator is None:
        return _Text(data, _detect_separator(data))
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise ValueError(f"separator must be one character, 'tab' or 'space', not {separator!r}")
    return _Text(data, separator)


def _detect_separator(data: bytes) -> str:
    """The separator that gives the most rows the same number of cells."""
    samples = {separator: _sample(_Text(data, separator)) for separator in _SEPARATORS}
    if _is_number_column([",".join(row.cells) for row in samples[","]]):
        return "\t"  # Any but the comma, which is a decimal mark.
    best = max(samples, key=lambda separator: _n_agreeing(samples[separator]))
    below_titles = samples[best][len(samples[best]) // 2 :]
    if 2 * _n_agreeing(below_titles) >= len(below_titles) > 0:
        return best
    return " " if _is_spaced(_sample(_Text(data, " "))) else ","


def _is_number_column(lines: list[str]) -> bool:
    """Whether one number a line follows a heading that has no separator."""
    words = list(takewhile(is_word, lines))
    numbers = lines[len(words) :]
    return (
        bool(words and numbers) and not set(words[-1]) & set(_SEPARATORS) and not any(map(is_word, numbers))
    )


def _is_spaced(rows: list[Row]) -> bool:
    """Whether rows split at spaces are a table, rather than one column of phrases."""
    return (
        2 * _n_agreeing(rows) > len(rows) and len(rows[0].cells) > 1 and any(map(is_number, rows[-1].cells))
    )


def _sample(text: _Text) -> list[Row]:
    """The first rows, as far as this separator can make sense of them."""
    rows: list[Row] = []
    with suppress(ValueError):
        rows.extend(islice(text.rows(), ROWS_EXAMINED))
    return rows


def _n_agreeing(rows: list[Row]) -> int:
    return max(Counter(len(row.cells) for row in rows if len(row.cells) > 1).values(), default=0)


def _body(text: _Text, header: Header) -> Iterator[Row]:
    """The rows of data, each as wide as the header."""
    width = len(header.names)
    n_named = max((i + 1 for i, name in enumerate(header.names) if name), default=1)
    for row in text.rows(header.first_line):
        if len(row.cells) >= n_named and not any(row.cells[width:]):
            yield Row(row.line, row.cells[:width] + [""] * (width - len(row.cells)))
        elif not row.cells[0].startswith("# "):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where the table has {width} columns, "
                f"split at {text.separator!r}; correct the line, or set the separator or header option"
            )


def _split(text: _Text, header: Header) -> list[Cells]:
    rows = _body(text, header)
    batches = []
    while batch := [row.cells for row in islice(rows, _BATCH_CELLS // len(header.names))]:
        batches.append([pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)])
    if not batches:
        raise ValueError("it has column names but no rows")
    return [pa.chunked_array(chunks) for chunks in zip(*batches, strict=True)]


def _split_fast(text: _Text, header: Header) -> list[Cells] | None:
    """As `_split`, or None if the file has uneven rows, padded quotes or line breaks in cells."""
    data, start = text.data, text.offset(header.first_line)
    has_quotes = data.find(b'"', start) >= 0
    if text.separator == " " or data.find(b"`", start) >= 0 or (has_quotes and b' "' in data):
        return None
    keys = [str(i) for i in range(len(header.names))]
    try:
        columns = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False, block_size=4 << 20),
            arrow_csv.ParseOptions(delimiter=text.separator, newlines_in_values=has_quotes),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    if has_quotes and any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in columns):
        return None
    for i, cells in enumerate(columns):
        columns[i] = pc.utf8_trim(cells, PADDING)
    is_filled = reduce(pc.or_, (pc.not_equal(cells, "") for cells in columns))
    return columns if pc.all(is_filled).as_py() else [cells.filter(is_filled) for cells in columns]
