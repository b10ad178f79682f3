"""The `bounds` option."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from polyatree.columns.table import is_number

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


def _is_pair(value: Any) -> bool:
    is_sequence = isinstance(value, Sequence | np.ndarray) and len(value) == 2
    return is_sequence and all(end is None or isinstance(end, Real) for end in value)


def _span(pair: Any, column: pd.Series, option: str) -> Span:
    if pair is None:
        return OPEN
    if not _is_pair(pair):
        raise ValueError(f"{option} for column {column.name!r} must be (low, high), not {pair!r}")
    low, high = (open_end if end is None else float(end) for end, open_end in zip(pair, OPEN, strict=True))
    if not low < high:
        raise ValueError(f"{option} for column {column.name!r} must have low < high, not {pair!r}")
    if (low, high) == OPEN:
        return OPEN
    if not is_number(column):
        raise ValueError(f"{option} is given for column {column.name!r}, which does not hold numbers")
    values = column.to_numpy(float, na_value=np.nan)
    outside = (values < low) | (values > high)
    if outside.any():
        raise ValueError(
            f"column {column.name!r} is {float(values[outside][0])} in row {outside.argmax()}, "
            f"outside its {option} ({low:g}, {high:g})"
        )
    return low, high
