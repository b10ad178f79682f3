"""The `bounds` option."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from polyatree._types import Floats
from polyatree.columns.table import as_floats, is_date, is_number

Span = tuple[float, float]
OPEN: Span = (-math.inf, math.inf)


def column_bounds(bounds: Any, frame: pd.DataFrame, option: str = "bounds") -> list[Span]:
    """One (low, high) a column, with open ends infinite, checked against the values in `frame`.

    `bounds` is None, a pair for every numeric column, a pair a column, or {name: pair}.
    """
    names = list(frame.columns)
    if bounds is None:
        return [OPEN] * len(names)
    if isinstance(bounds, Mapping):
        by_name = {str(name): pair for name, pair in bounds.items()}
        if unknown := [name for name in by_name if name not in names]:
            raise ValueError(f"{option} names {unknown[0]!r}, which is not among the columns {names}")
        pairs = [by_name.get(name) for name in names]
    elif _is_pair(bounds):
        pairs = [bounds if is_number(frame[name]) else None for name in names]
    elif (
        isinstance(bounds, Sequence | np.ndarray)
        and not isinstance(bounds, str)
        and len(bounds) == len(names)
    ):
        pairs = list(bounds)
    else:
        raise ValueError(
            f"{option} must be (low, high), one such pair for each of the {len(names)} columns, or "
            f"{{name: pair}}, not {bounds!r}"
        )
    return [_span(pair, frame[name], option) for pair, name in zip(pairs, names, strict=True)]


def as_days(column: pd.Series) -> Floats:
    """Durations in days, and dates in days since 1970 (UTC, if they have a time zone). NaN where missing."""
    values = pd.DatetimeIndex(column) if column.dtype.kind == "M" else pd.TimedeltaIndex(column)
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    stored = values.to_numpy()
    return (stored - np.zeros(1, stored.dtype)) / np.timedelta64(1, "D")


def end_in_days(end: Any, column: pd.Series, option: str) -> float:
    """One end of a range of a column's dates or durations. One without a time zone is in the column's."""
    is_moment = column.dtype.kind == "M"
    try:
        if pd.api.types.is_number(end) and not isinstance(end, np.timedelta64):
            raise ValueError
        value = pd.Timestamp(end) if is_moment else pd.Timedelta(end)
        if (zone := getattr(column.dtype, "tz", None)) is not None and value.tz is None:
            value = value.tz_localize(zone)
        if value is pd.NaT:
            raise ValueError
    except (TypeError, ValueError):
        what = "date" if is_moment else "duration"
        raise ValueError(
            f"{option} for column {column.name!r} must be a {what} or None, not {end!r}"
        ) from None
    return float(as_days(pd.Series([value]))[0])


def _is_pair(value: Any, kind: Any = Real) -> bool:
    is_sequence = isinstance(value, Sequence | np.ndarray) and len(value) == 2
    return is_sequence and all(end is None or isinstance(end, kind) for end in value)


def _span(pair: Any, column: pd.Series, option: str) -> Span:
    if pair is None:
        return OPEN
    if is_date(column) and _is_pair(pair, object):
        pair = [None if end is None else end_in_days(end, column, option) for end in pair]
    if not _is_pair(pair):
        raise ValueError(f"{option} for column {column.name!r} must be (low, high), not {pair!r}")
    low, high = (open_end if end is None else float(end) for end, open_end in zip(pair, OPEN, strict=True))
    if not low < high:
        raise ValueError(f"{option} for column {column.name!r} must have low < high, not {pair!r}")
    if (low, high) == OPEN:
        return OPEN
    if not is_number(column) and not is_date(column):
        raise ValueError(f"{option} is given for column {column.name!r}, which does not hold numbers")
    values = as_days(column) if is_date(column) else as_floats(column)
    outside = (values < low) | (values > high)
    if outside.any() and is_date(column):
        row = int(outside.argmax())
        raise ValueError(f"column {column.name!r} is {column.iloc[row]} in row {row}, outside its {option}")
    if outside.any():
        raise ValueError(
            f"column {column.name!r} is {float(values[outside][0])} in row {outside.argmax()}, "
            f"outside its {option} ({low:g}, {high:g})"
        )
    return low, high
