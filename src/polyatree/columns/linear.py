"""`base="uniform"`: a column scaled linearly."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from polyatree._types import Floats
from polyatree.columns.bounds import Span
from polyatree.columns.cube import Scale
from polyatree.columns.table import numbers


@dataclass(frozen=True)
class LinearScale(Scale):
    """Linear from `low` to `high`. Past an end that is not a bound, a heavy tail takes a little of the interval."""

    low: float
    high: float
    low_tail: float = 0.0  # The share of the unit interval that lies below `low`.
    high_tail: float = 0.0

    @classmethod
    def fit(cls, column: pd.Series, span: Span, n_rows: float) -> "LinearScale":
        """Use the bounds, and where an end is open the data's own, with a tail worth about one row."""
        values = numbers(column)
        low, high = (
            float(seen if math.isinf(end) else end)
            for end, seen in zip(span, (values.min(), values.max()), strict=True)
        )
        if low == high:
            raise ValueError(f"column {column.name!r} is constant ({low:g}); give it bounds or leave it out")
        if math.isinf(high - low):
            raise ValueError(
                f"column {column.name!r} spans {low:g} to {high:g}, too wide a range; rescale it"
            )
        return cls(low, high, *(1 / (max(n_rows, 2) + 1) if math.isinf(end) else 0.0 for end in span))

    @property
    def _per_unit(self) -> float:
        return (self.high - self.low) / (1 - self.low_tail - self.high_tail)

    def to_unit(self, column: pd.Series) -> Floats:
        values = numbers(column)
        unit = self.low_tail + (values - self.low) / self._per_unit
        below, above = values < self.low, values > self.high
        unit[below] = _squeeze((self.low - values[below]) / self._per_unit, self.low_tail)
        unit[above] = 1 - _squeeze((values[above] - self.high) / self._per_unit, self.high_tail)
        return unit

    def log_slope(self, column: pd.Series) -> Floats:
        values = numbers(column)
        result = np.full(len(values), -math.log(self._per_unit))
        for tail, excess in ((self.low_tail, self.low - values), (self.high_tail, values - self.high)):
            past = excess > 0
            result[past] -= 2 * np.log1p(excess[past] / self._per_unit / tail) if tail else np.inf
        return result

    def from_unit(self, unit: Floats) -> Floats:
        values = np.minimum(self.low + (unit - self.low_tail) * self._per_unit, self.high)
        below, above = unit < self.low_tail, 1 - unit < self.high_tail
        with np.errstate(divide="ignore"):
            values[below] = self.low - self._per_unit * self.low_tail * (self.low_tail / unit[below] - 1)
            values[above] = self.high + self._per_unit * self.high_tail * (
                self.high_tail / (1 - unit[above]) - 1
            )
        return values


def _squeeze(excess: Floats, tail: float) -> Floats:
    """Map (0, inf) onto (tail, 0), starting with slope -1."""
    return tail**2 / (tail + excess)
