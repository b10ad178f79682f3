"""The later passes. What a part gives back does not grow with its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from polyatree._run import RunContext
from polyatree._types import Bools, Floats, Ints
from polyatree.columns.table import in_own_units
from polyatree.io.parts import Parts, as_it_is
from polyatree.io.pieces import memory
from polyatree.methods.scan.bins import Columns, Ranked
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.scan.scan import Scan, Sums
from polyatree.methods.scan.tabulating import Tabulator, Totals
from polyatree.methods.streaming.survey import Part, Survey
from polyatree.methods.tree import Tree

_KEPT_VALUES = 200_000_000  # As cells, they take 400 MB.
_STRATA_AT_ONCE = 64  # Their tables then stay near the processor.


class Counts(NamedTuple):
    """Each has a last axis over strata."""

    boxes: Floats  # Rows in each box,
    nodes: Floats  # and in each node of the tree.
    present: Floats  # By column: the values that are not missing,
    sums: Floats  # and their sum in its own units.


@dataclass(frozen=True, eq=False)
class Census:
    """What is counted in the last pass, or in any rows."""

    columns: Columns
    boxes: list[Conditions]
    tree: Tree
    origins: list[Any]  # Each column's values are measured from this, or not at all if it is None.

    def count(self, frame: pd.DataFrame, stratum: Ints, n_strata: int) -> Counts:
        def total(values: Bools | Floats) -> Floats:
            sums = [values.sum()] if n_strata == 1 else np.bincount(stratum, values, n_strata)
            return np.array(sums, float)

        boxes = np.array([total(self.columns.inside(frame, box)) for box in self.boxes]).reshape(-1, n_strata)
        present, sums = np.zeros((2, len(self.origins), n_strata))
        for j, origin in enumerate(self.origins):
            if origin is not None and (column := frame[self.columns.names[j]]).notna().any():
                values = in_own_units(column, origin)
                is_present = ~np.isnan(values)
                present[j], sums[j] = total(is_present), total(np.where(is_present, values, 0))
        return Counts(boxes, np.array(list(map(total, self._nodes(frame)))), present, sums)

    def _nodes(self, frame: pd.DataFrame) -> list[Bools]:
        """A cut's left child comes just before its right."""
        tree, found = self.tree, [np.ones(len(frame), bool)]
        for parent in tree.parent[1::2]:
            j = int(tree.column[parent])
            upper = self.columns.scales[j].edges[:-1] >= tree.threshold[parent]
            is_right = self.columns.inside(frame, {j: upper})
            found += [found[parent] & ~is_right, found[parent] & is_right]
        return found


class Placed(NamedTuple):
    """A part's rows, numbered as in the survey."""

    rows: Any  # A frame, or the same as `Ranked`.
    stratum: Ints  # (rows,) among its own strata,
    strata: Ints  # whose numbers in the study are these.


@dataclass(frozen=True, eq=False)
class Passes:
    parts: Parts
    place: Callable[[int, Any], Placed | None]  # None for a part without rows.

    @classmethod
    def of_frames(cls, survey: Survey) -> "Passes":
        return cls(survey.parts, partial(_place, survey.places, None))

    @classmethod
    def of_cells(cls, survey: Survey, columns: Columns, run: RunContext) -> "Passes":
        """On one machine, a small study's cells are kept, so that later passes read nothing."""
        place = partial(_place, survey.places, columns)
        if is_small(survey) and survey.parts.is_local and 16 * survey.n_values < memory():
            return cls(survey.parts.holding(survey.parts.gather(place, run)), as_it_is)
        run.advance(1)
        return cls(survey.parts, place)

    def visit(
        self, work: Callable[[Placed], Any], take: Callable[[Ints, Any], None], run: RunContext
    ) -> None:
        """`take` gets each part's strata, and the result of its `work`."""
        self.parts.visit(partial(_work, self.place, work), lambda own: take(*own) if own else None, run)


def is_small(survey: Survey) -> bool:
    return survey.n_values <= _KEPT_VALUES


def count_census(survey: Survey, census: Census, run: RunContext) -> Counts:
    totals: list[Floats] = []

    def take(strata: Ints, counts: Counts) -> None:
        totals[:] = totals or [np.zeros((len(each), len(survey.counts))) for each in counts]
        for total, each in zip(totals, counts, strict=True):
            total[:, strata] += each

    Passes.of_frames(survey).visit(partial(_census, census), take, run)
    return Counts._make(totals)


def count_scan(cells: Passes, scan: Scan, n_strata: int, lanes: Floats | None, run: RunContext) -> Sums:
    """Sum `lanes` (strata, lanes) over all the rows in every test. Without lanes, count each stratum."""
    tabulator = scan.tabulator.on(scan.ranked._replace(cells=scan.ranked.cells[:, :0].copy()))
    totals = tabulator.zeros(n_strata if lanes is None else lanes.shape[1], lanes is not None)

    def take(strata: Ints, own: Totals) -> None:
        for total, each in zip(totals, own, strict=True):
            total[:, strata if lanes is None else slice(None)] += each

    cells.visit(partial(_tabulate, tabulator, lanes), take, run)
    return scan.finish(totals)


def _place(
    places: list[tuple[Ints, Ints]], columns: Columns | None, number: int, part: Part
) -> Placed | None:
    (strata, expected), (stratum, counts) = places[number], part.strata()
    if not np.array_equal(counts, expected):
        raise ValueError(
            "its rows changed between two readings; data that are read in parts must stay the same, "
            "so save them first if they are random or still being written"
        )
    if not len(strata):
        return None
    return Placed(part.frame if columns is None else columns.rank(part.frame), stratum, strata)


def _work(
    place: Callable[[int, Any], Placed | None], work: Callable[[Placed], Any], number: int, content: Any
) -> tuple[Ints, Any] | None:
    part = place(number, content)
    return part and (part.strata, work(part))


def _census(census: Census, part: Placed) -> Counts:
    return census.count(part.rows, part.stratum, len(part.strata))


def _tabulate(tabulator: Tabulator, lanes: Floats | None, part: Placed) -> Totals:
    """Whole numbers are counted first and weighted after, so that no rounding error grows with the rows."""
    ranked, n_strata, squares = part.rows, len(part.strata), lanes is not None
    totals = tabulator.zeros(n_strata if lanes is None else lanes.shape[1], squares)
    for start in range(0, n_strata, _STRATA_AT_ONCE):
        own, some, lane = slice(start, start + _STRATA_AT_ONCE), ranked, part.stratum
        if n_strata > _STRATA_AT_ONCE:
            rows = np.flatnonzero((lane >= own.start) & (lane < own.stop))
            some, lane = Ranked(ranked.scales, ranked.cells.take(rows, axis=1)), lane[rows] - start
        run = RunContext(np.random.default_rng(0))
        counted = tabulator.on(some).sum_weights(
            lane, np.ones(len(lane)), len(part.strata[own]), squares, slice(0, len(lane)), run
        )
        for total, each in zip(totals, counted, strict=True):
            if lanes is None:
                total[:, own] = each
            else:
                total += each @ lanes[part.strata[own]]
    return totals
