"""Arrays and data frames in; a pandas frame with named, typed columns out."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import no_default
from scipy import sparse

from polyatree._checks import MAX_COLUMNS
from polyatree._types import Floats, Ints
from polyatree.io.h5ad import anndata_frame, is_anndata
from polyatree.io.parts import is_dask

MAX_ROWS = 2**31 - 1
MAX_CATEGORIES = 10_000


def as_table(data: Any, name: str = "X", *, allow_empty: bool = False) -> pd.DataFrame:
    """`data` as a frame indexed by position, without a copy where possible.

    Columns have distinct text names (x0, x1, ... for an array called X) and are numbers, dates, booleans or
    categories. A one-dimensional input is one column.
    """
    frame = _as_frame(data, name)
    n_rows, n_columns = frame.shape
    if n_columns == 0:
        raise ValueError(
            f"{name} has no columns: 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required."
        )
    if n_rows == 0 and not allow_empty:
        raise ValueError(f"{name} has no rows")
    if n_columns > MAX_COLUMNS or n_rows > MAX_ROWS:
        raise ValueError(
            f"{name} has {n_rows:,} rows and {n_columns:,} columns; "
            f"the limits are {MAX_ROWS:,} and {MAX_COLUMNS:,}"
        )
    if isinstance(data, np.ndarray) and _is_all_finite(data):
        return frame
    names = pd.Index([str(label) for label in frame.columns])
    if names.has_duplicates:
        raise ValueError(f"{name} has more than one column named {names[names.duplicated()][0]!r}")
    columns = {label: _typed(column, label) for label, (_, column) in zip(names, frame.items(), strict=True)}
    return pd.DataFrame(columns, copy=False)


def _is_all_finite(array: np.ndarray) -> bool:
    """One pass over a plain array is quicker than one for each of its columns."""
    is_plain = type(array) is np.ndarray and array.dtype.kind in "fiu" and array.size > 0
    return is_plain and bool(np.isfinite([array.min(), array.max()]).all())


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_bool_dtype(column)


def is_date(column: pd.Series) -> bool:
    return column.dtype.kind in "Mm"


def has_units(column: pd.Series) -> bool:
    return is_number(column) or is_date(column) or types.is_bool_dtype(column)


def in_own_units(column: pd.Series, origin: Any = None) -> Floats:
    """Less `origin`. Dates and durations count in days, by default from the first, and a flag is 0 or 1."""
    if is_date(column):
        days = (column - (column.min() if origin is None else origin)) / pd.Timedelta(days=1)
        return days.to_numpy(float, na_value=np.nan)
    return column.to_numpy(float, na_value=np.nan) - float(origin or 0)


def numbers(column: pd.Series) -> Floats:
    """A column as floats, refusing anything else and any missing value."""
    if not is_number(column):
        raise ValueError(f"column {column.name!r} must hold numbers, but row 0 is {column.iloc[0]!r}")
    values = as_floats(column)
    if np.isnan(values).any():
        require_complete(column)
    return values


def as_floats(column: pd.Series) -> Floats:
    """Numbers side by side in memory, with NaN for the missing. They may be the column's own."""
    is_plain = isinstance(column.dtype, np.dtype)
    return np.ascontiguousarray(column.to_numpy(float, na_value=no_default if is_plain else np.nan))


def require_complete(column: pd.Series) -> None:
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"column {column.name!r} is missing (NaN) in {missing.sum():,} of {len(missing):,} rows, "
            f"first in row {missing.argmax()}; fill or remove them, or leave the column out"
        )


def as_labels(labels: Any, n_rows: int, name: str) -> tuple[Ints, pd.Index]:
    """Each row's number among the distinct `labels`, and those labels, sorted where they can be."""
    if labels is None or np.ndim(labels) == 0:
        raise ValueError(f"{name} must have one label a row, not {labels!r}")
    frame = _as_frame(labels, name)
    if frame.shape[1] != 1:
        raise ValueError(f"{name} must have one label a row, but has {frame.shape[1]} columns")
    if len(frame) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows, but {name} has {len(frame):,}: their lengths must match")
    codes, distinct = pd.factorize(frame.iloc[:, 0], sort=True)
    if (codes < 0).any():
        raise ValueError(f"{name} is missing (NaN) in row {codes.argmin()}; every row needs a label")
    return codes.astype(np.int32), pd.Index(distinct.tolist(), tupleize_cols=False)


def as_weights(weights: Any, n_rows: int) -> Floats:
    """`sample_weight` as floats; ones if it is None."""
    if weights is None:
        return np.ones(n_rows)
    try:
        result = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}") from None
    if result.shape != (n_rows,):
        raise ValueError(f"X has {n_rows:,} rows, but sample_weight has shape {result.shape}")
    bad = ~np.isfinite(result) | (result < 0)
    if bad.any():
        raise ValueError(
            f"sample_weight is {result[bad][0]} in row {bad.argmax()}; it must be finite and not negative"
        )
    if not result.any():
        raise ValueError("sample_weight is zero in every row")
    return result


def _as_frame(data: Any, name: str) -> pd.DataFrame:
    if sparse.issparse(data):
        raise ValueError(f"{name} is a sparse matrix; convert it with .toarray()")
    if is_anndata(data):
        data = anndata_frame(data, None)
    if is_dask(data):
        data = data.compute()
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        data = data.to_pandas()
    if isinstance(data, pd.Series | pd.Index | pd.Categorical):
        data = pd.Series(data)
        data = data.to_frame(f"{name.lower()}0" if data.name is None else data.name)
    if isinstance(data, dict):
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        return data.set_axis(pd.RangeIndex(len(data)))
    if np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    array = np.asarray(data)
    if array.dtype.kind == "U" and not isinstance(data, np.ndarray):  # Numbers beside text stay numbers.
        array = np.asarray(data, dtype=object)
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a table of rows by columns, but has {array.ndim} dimensions")
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"{name.lower()}{j}" for j in range(array.shape[1])], copy=False)


def _typed(column: pd.Series, name: str) -> pd.Series:
    """Settle the type of an object column, and refuse values that no task can use."""
    if column.dtype == object:
        content = types.infer_dtype(column, skipna=True)
        if content in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
            column = pd.to_numeric(column.where(column.notna(), np.nan))
        elif content in ("date", "datetime", "datetime64"):
            column = pd.to_datetime(column)
        elif content not in ("string", "boolean", "bytes"):
            _refuse_mixture(column, name)
    if types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported: column {name!r} holds complex numbers")
    if types.is_float_dtype(column):
        infinite = np.isinf(column.to_numpy() if isinstance(column.dtype, np.dtype) else as_floats(column))
        if infinite.any():
            raise ValueError(f"column {name!r} is infinite (inf) in row {infinite.argmax()}")
    return column


def _refuse_mixture(column: pd.Series, name: str) -> None:
    if any(isinstance(value, complex) for value in column):
        raise ValueError(f"Complex data not supported: column {name!r} holds complex numbers")
    kinds = column.dropna().map(lambda value: "number" if types.is_number(value) else type(value).__name__)
    usual = kinds.mode().iloc[0]
    row = (kinds != usual).idxmax()
    error = ValueError if isinstance(column[row], str) or types.is_number(column[row]) else TypeError
    raise error(
        f"column {name!r} has {column[row]!r} in row {row} among values of type {usual}: "
        "each argument must be a string throughout, or a number, a boolean or a date throughout"
    )
