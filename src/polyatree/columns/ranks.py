"""`base="ranks"`: any kind of column, placed by its share of the rows."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from polyatree._types import Bools, Floats, Ints
from polyatree.columns.categories import order_categories
from polyatree.columns.cube import Scale
from polyatree.columns.searching import count_below
from polyatree.columns.table import is_date, is_number

_MAX_CELLS = 2**13  # Past this many distinct values, neighbours share a cell.
_PILE = 1 / 256  # A repeated value with this share of the rows is an atom.


@dataclass(frozen=True, eq=False)
class RankScale(Scale):
    """Values fall into ordered cells, each as wide as its share of the rows, and sit at their cell's middle.

    Equal values share a cell. Categories go from commonest to rarest unless they have an order of their own.
    Missing values have the last cell.
    """

    kind: str  # "number", "date", "duration" or "category"
    least: Any  # (cells,) each cell's smallest value; for categories their number
    greatest: Any  # (cells,)
    edges: Floats  # (cells + 1,), and one more if values were missing
    is_atom: Bools
    categories: tuple[Any, ...] = ()
    time_zone: str | None = None

    @classmethod
    def fit(cls, column: pd.Series) -> "RankScale":
        present = column.dropna() if column.hasnans else column
        kind = _kind_of(column)
        categories = _order_categories(present) if kind == "category" else ()
        values = np.sort(_comparable(present, kind, categories))
        starts: Ints = np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])
        if len(starts) > _MAX_CELLS and kind != "category":
            starts = _thin(starts, values)
        stops = np.append(starts, len(values))[1:]
        least, greatest = values[starts], values[stops - 1]
        is_atom = (least == greatest) & (stops - starts >= max(2, _PILE * len(column))) | (kind == "category")
        if len(present) < len(column):
            stops, is_atom = np.append(stops, len(column)), np.append(is_atom, True)
        zone = getattr(column.dtype, "tz", None)
        return cls(
            kind, least, greatest, np.r_[0, stops] / len(column), is_atom, categories, zone and str(zone)
        )

    @property
    def n_cells(self) -> int:
        return len(self.edges) - 1

    @property
    def has_missing(self) -> bool:
        return self.n_cells > len(self.least)

    @property
    def middles(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def cells(self, column: pd.Series) -> Ints:
        """Each value's cell, or -1 for a new category, or for a missing value where there were none."""
        missing, found = self._present(column)
        result = np.full(len(column), self.n_cells - 1 if self.has_missing else -1)
        result[~missing] = found if self.kind == "category" else self._search(found)
        return result

    def known_cells(self, column: pd.Series) -> Ints:
        """Quicker, where no label or gap is new. A new value between two cells goes to the upper."""
        missing, found = self._present(column)
        if self.kind != "category":
            found = count_below(self.greatest[:-1], found) if len(found) else found
        if not missing.any():
            return found.astype(np.uint16, copy=False)
        result = np.full(len(column), self.n_cells - 1, np.uint16)
        result[~missing] = found
        return result

    def _present(self, column: pd.Series) -> tuple[Bools, Any]:
        """Which values are missing, and the others in a form that sorts."""
        missing = column.isna().to_numpy()
        present = column[~missing] if missing.any() else column
        if len(present) and _kind_of(present) != self.kind and self.kind != "category":
            raise ValueError(f"column {column.name!r} held {self.kind}s, but now has {present.iloc[0]!r}")
        return missing, _comparable(present, self.kind, self.categories) if len(present) else np.empty(0, int)

    def _search(self, values: Any) -> Ints:
        """A new value between two cells goes where the printed rule between them sends it."""
        if len(self.least) < 2:
            return np.zeros(len(values), int)
        cell = self.greatest[:-1].searchsorted(values)
        between = np.flatnonzero((cell > 0) & (values < self.least[cell]))
        gaps, gap = np.unique(cell[between], return_inverse=True)
        cell[between] -= values[between] <= np.array([self.boundary(i) for i in gaps], self.least.dtype)[gap]
        return cell

    def to_unit(self, column: pd.Series) -> Floats:
        cell = self.cells(column)
        if (cell < 0).any():
            row = int(cell.argmin())
            what = "missing (NaN)" if pd.isna(column.iloc[row]) else repr(column.iloc[row])
            raise ValueError(
                f"column {column.name!r} is {what} in row {row}, which it never was in the fitted rows"
            )
        return self.middles[cell]

    def from_unit(self, points: Floats) -> Any:
        cell = np.minimum(self.edges.searchsorted(points, side="right") - 1, self.n_cells - 1)
        values = pd.Series(self.categories if self.kind == "category" else self.least)
        return values.reindex(cell).to_numpy()

    def atoms(self) -> Floats:
        return np.c_[self.edges[:-1], self.edges[1:]][self.is_atom]

    def edge(self, points: Floats) -> Any:
        """For numbers, a short value that the left side does not exceed and the right side does."""
        if self.kind != "number":
            return np.full(len(points), np.nan)
        cells, n = self.middles.searchsorted(points), len(self.least)
        return np.array([self.boundary(i) if 0 < i < n else np.inf if i else -np.inf for i in cells], float)

    def describe(self, name: str, low: float, high: float) -> str:
        start, stop = self.middles.searchsorted([low, high])
        chosen = np.zeros(self.n_cells, bool)
        chosen[start:stop] = True
        return self.describe_cells(name, chosen)

    def describe_cells(self, name: str, chosen: Bools, most: int | None = None) -> str:
        """Some cells in words, naming at `most` so many labels.

        Leaving aside the missing values, the cells of an ordered column must be a run.
        """
        present, with_missing = chosen[: len(self.least)], self.has_missing and chosen[-1]
        if not present.any():
            return f"{name} is missing" if with_missing else f"{name} in {{}}"
        if present.all():
            return f"{name} is not missing" if self.has_missing and not with_missing else f"any {name}"
        text = (
            self._name_categories(name, present, most)
            if self.kind == "category"
            else self._name_range(name, present)
        )
        return f"({text} or {name} is missing)" if with_missing else text

    def admits(self, chosen: Bools, column: pd.Series) -> Bools:
        """Whether each value meets the condition that `describe_cells` states."""
        (missing, found), present = self._present(column), chosen[: len(self.least)]
        result = np.full(len(column), self.has_missing and chosen[-1])
        if self.kind == "category":
            result[~missing] = np.append(present, _by_exclusion(present))[found]
        else:
            result[~missing] = present.any() and len(found) > 0 and self._in_range(present, found)
        return result

    def _in_range(self, present: Bools, values: Any) -> Bools:
        start, stop = _run_of(present)
        if stop - start == 1 < len(present) and self.is_atom[start]:
            return values == self.least[start]
        is_above = values > self.boundary(start) if start else np.ones(len(values), bool)
        return is_above & (values <= self.boundary(stop)) if stop < len(present) else is_above

    def _name_categories(self, name: str, present: Bools, most: int | None) -> str:
        negate = _by_exclusion(present)
        labels = [str(self.categories[i]) for i in np.flatnonzero(present != negate)]
        is_long = most is not None and len(labels) > most
        labels = [*labels[:3], f"and {len(labels) - 3:,} more"] if is_long else sorted(labels)
        if len(labels) == 1:
            return f"{name} {'!=' if negate else '='} {labels[0]}"
        return f"{name} {'not in' if negate else 'in'} {{{', '.join(labels)}}}"

    def _name_range(self, name: str, present: Bools) -> str:
        start, stop = _run_of(present)
        if stop - start == 1 and self.is_atom[start]:
            return f"{name} = {self._show(self.least[start])}"
        if stop == len(present):
            return f"{name} > {self._show(self.boundary(start))}"
        upper = f"{name} <= {self._show(self.boundary(stop))}"
        return f"{self._show(self.boundary(start))} < {upper}" if start else upper

    def boundary(self, cell: int) -> Any:
        """The value with fewest digits from the cell before's greatest up to just under this one's least."""
        below, above = self.greatest[cell - 1], self.least[cell]
        if self.least.dtype.kind != "f":
            return below
        if below <= 0 < above:
            return 0.0
        shortest = Decimal(repr(float(below)))
        rounded = (float(Context(digits, ROUND_CEILING).plus(shortest)) for digits in range(1, 18))
        return next(value for value in rounded if value < above)

    @cached_property
    def roundness(self) -> Floats:
        """(cells - 1,) for numbers: the power of ten of each boundary's last digit."""
        return _roundest(self.greatest[:-1].astype(float), self.least[1:].astype(float))[1]

    def _show(self, value: Any) -> str:
        if self.kind == "number":
            return repr(value.item() if isinstance(value, np.generic) else value).removesuffix(".0")
        if self.kind == "duration":
            return str(pd.Timedelta(value))
        moment = pd.Timestamp(value)
        return str(
            moment.tz_localize("UTC").tz_convert(self.time_zone) if self.time_zone else moment
        ).removesuffix(" 00:00:00")


def _run_of(chosen: Bools) -> tuple[int, int]:
    return int(chosen.argmax()), len(chosen) - int(chosen[::-1].argmax())


def _by_exclusion(chosen: Bools) -> bool:
    """Whether a set of categories is shorter to name by those it leaves out."""
    return bool(chosen.all() or chosen.sum() > max(len(chosen) / 2, 3))


def _roundest(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """From each `low` to just under its `high`: the roundest value, and its last digit's power of ten."""
    with np.errstate(all="ignore"):
        power = np.floor(np.log10(high - low))  # Some multiple of this power of ten always lies between.
        value, rising = low.copy(), np.arange(len(low))
        for _ in range(18):
            step = 10.0 ** power[rising]
            multiple = np.ceil(low[rising] / step - 1e-9) * step
            fits = multiple < high[rising] - 1e-9 * step
            rising = rising[fits]
            value[rising] = multiple[fits]
            power[rising] += 1
    return value, power - 1


def _thin(starts: Ints, values: Any) -> Ints:
    """Keep the borders of piles, and quantiles that crowd towards the ends, where rare populations lie.

    Between two quantiles the border is at the roundest number, so that rules can be short.
    """
    n_rows = len(values)
    quantiles = n_rows * np.sin(np.linspace(0, np.pi / 2, _MAX_CELLS // 2, endpoint=False)) ** 2
    holder = starts.searchsorted(quantiles, side="right") - 1
    stops = np.append(starts, n_rows)[holder + 1]
    after_piles = stops[(stops - starts[holder] > n_rows / _MAX_CELLS) & (stops < n_rows)]
    kept = np.unique(starts[holder])
    if values.dtype.kind == "f":
        borders = values.searchsorted(_roundest(values[kept[:-1]], values[kept[1:]])[0], side="right")
        piles = starts[holder][stops - starts[holder] > n_rows / _MAX_CELLS]
        kept = np.r_[0, borders[borders < n_rows], piles]
    return np.union1d(kept, after_piles)


def _kind_of(column: pd.Series) -> str:
    if is_date(column):
        return "date" if column.dtype.kind == "M" else "duration"
    return "number" if is_number(column) else "category"


def _order_categories(present: pd.Series) -> tuple[Any, ...]:
    counts = present.value_counts(sort=False)
    counts = counts[counts > 0]
    labels = counts.index.tolist()
    # A hash breaks ties: in sorted order, ids given out group by group would look like a difference.
    hashes = [sha256(ascii(str(label)).encode()).hexdigest() for label in labels]
    return tuple(labels[i] for i in order_categories(present, counts.to_numpy(float), hashes))


def _comparable(present: pd.Series, kind: str, categories: tuple[Any, ...]) -> Any:
    """Values as a NumPy array that sorts exactly: large whole numbers do not pass through floats."""
    if kind == "category":
        return pd.Index(categories, dtype=object).get_indexer(present.astype(object))
    if kind == "number":
        is_huge = (
            present.dtype.kind in "iu" and len(present) and max(present.max(), -int(present.min())) > 2**53
        )
        return present.to_numpy(f"{present.dtype.kind}8" if is_huge else float)
    if getattr(present.dtype, "tz", None):
        present = present.dt.tz_convert(None)
    return present.to_numpy()
