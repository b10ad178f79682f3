"""`base="uniform"` between two bounds: a column scaled linearly, as in the papers."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from polyatree._types import Floats
from polyatree.columns.cube import Scale
from polyatree.columns.table import numbers


class ContinuousScale(Scale):
    """A column with no steps or piles, so that a value's place is its CDF."""

    @abstractmethod
    def _place(self, values: Floats) -> Floats: ...

    def to_unit(self, column: pd.Series) -> Floats:
        return self._place(numbers(column))

    def between(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        return self._place(low), self._place(high)


@dataclass(frozen=True)
class LinearScale(ContinuousScale):
    """Linear from `low` to `high`, with no probability outside."""

    low: float
    high: float

    def _place(self, values: Floats) -> Floats:
        places = np.subtract(values, self.low, dtype=float)
        places /= self.high - self.low
        return places.clip(0, 1, out=places if places.ndim else None)

    def log_jacobian(self, column: pd.Series) -> Floats:
        values = numbers(column)
        return np.where((values < self.low) | (values > self.high), -np.inf, -math.log(self.high - self.low))

    def from_unit(self, points: Floats) -> Floats:
        return np.minimum(self.low + points * (self.high - self.low), self.high)
