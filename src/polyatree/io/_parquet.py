"""Parquet, whose columns have their types already."""

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from polyatree.io._names import NameFilter, unique_names
from polyatree.io._source import check_width

MAX_PARQUET_CELLS = 250_000_000


def read_parquet(data: bytes, pick_text: NameFilter) -> pd.DataFrame:
    """The table, with the types that a text file of it would give. A named index becomes a column."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_width(file.metadata.num_columns)
        if file.metadata.num_rows * file.metadata.num_columns > MAX_PARQUET_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_PARQUET_CELLS:,} cells")
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is truncated or damaged ({error})") from error
    if not table.num_rows:
        raise ValueError("it has column names but no rows")
    names = unique_names([name.strip() for name in table.column_names])
    text_names = pick_text(names)
    return pd.DataFrame(
        {
            name: _series(name, values, name in text_names)
            for name, values in zip(names, table.columns, strict=True)
            if not name.startswith("__index_level_")
        }
    )


def _series(name: str, values: pa.ChunkedArray, is_text: bool) -> pd.Series:
    if pa.types.is_nested(values.type):
        if not is_text:
            raise ValueError(
                f"column {name!r} holds lists or records; exclude it, or name it in the text option"
            )
        return pd.Series([None if value is None else str(value) for value in values.to_pylist()])
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())  # Through text, for the nearest float.
    elif pa.types.is_null(values.type):
        values = values.cast(pa.float64())
    series = values.to_pandas(date_as_object=False).rename(None)
    return series.astype("boolean") if pa.types.is_boolean(values.type) and values.null_count else series
