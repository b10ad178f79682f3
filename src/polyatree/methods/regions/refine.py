"""Improving one box: moving its edges, dropping needless conditions and adding telling ones.

With its effect held fixed, a box's log likelihood is a sum over the rows inside, so the best range of one
column is a maximum subarray. Each condition pays for the search behind it.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from polyatree._arrays import offsets
from polyatree._jit import kernel
from polyatree._types import Bools, Floats, Ints
from polyatree.columns.ranks import RankScale
from polyatree.methods.scan.bins import Ranked
from polyatree.methods.scan.boxes import Conditions

_EDGES = 32  # Neighbouring edges give nearly the same box, so a column counts as having this many.
_LEAST_PART = 0.04  # For short rules, a condition must also bring this share of the box's log likelihood.
_ROUNDING, _MOST_MOVED = 1.0, 0.1  # A rounder edge may lose so many standard errors, and move this share.
MAX_STEPS = 16
_FEW_EDGES = 8


class Grid(NamedTuple):
    """Rows as cells of their columns. A box is a mask over all the columns' cells, laid end to end."""

    cells: Ints  # (columns, rows)
    first: Ints  # (columns + 1,) where each column's cells start in a mask
    has_missing: Bools  # (columns,) in the last cell
    is_category: Bools

    @classmethod
    def of(cls, ranked: Ranked) -> "Grid":
        has_missing = np.array([scale.has_missing for scale in ranked.scales], bool)
        is_category = np.array([scale.kind == "category" for scale in ranked.scales], bool)
        return cls(
            ranked.cells, offsets([scale.n_cells for scale in ranked.scales]), has_missing, is_category
        )

    def span(self, column: int) -> slice:
        return slice(self.first[column], self.first[column + 1])

    def conditions(self, box: Bools) -> Conditions:
        narrowed = np.flatnonzero(~np.logical_and.reduceat(box, self.first[:-1]))
        return {j: box[self.span(j)].copy() for j in narrowed.tolist()}

    def box(self, conditions: Conditions) -> Bools:
        box = np.ones(self.first[-1], bool)
        for j, allowed in conditions.items():
            box[self.span(j)] = allowed
        return box

    def misses(self, conditions: Conditions) -> Ints:
        """(rows,): how many of the conditions each row fails."""
        result = np.zeros(self.cells.shape[1], np.int8)
        for j, allowed in conditions.items():
            _add_to_rows(result, self.cells[j], (~allowed).view(np.int8))
        return result

    def inside(self, conditions: Conditions) -> Bools:
        return self.misses(conditions) == 0

    def cost(self, conditions: Conditions) -> float:
        """Minus a box's log prior: the length of its description, with each edge named exactly."""
        total = 0.0
        for j, allowed in conditions.items():
            total += math.log(2 * len(self.cells)) + self.has_missing[j]
            if self.is_category[j]:
                total += _set_cost(len(allowed), int(allowed.sum()))
            else:
                present = allowed[: len(allowed) - self.has_missing[j]]
                total += (present[1:] != present[:-1]).sum() * math.log(min(len(allowed), 4 * _EDGES))
        return float(total)


class Step(NamedTuple):
    column: int
    allowed: Bools  # Its new cells.
    cost: float
    gain: float  # As a share of the box's log likelihood.


class Climb:
    """A box that changes one of `columns` at a time, with what each of its conditions has cost."""

    def __init__(self, grid: Grid, start: Conditions, columns: Ints) -> None:
        every = np.arange(len(grid.cells))
        self.grid, self.columns, self.box = grid, columns, grid.box(start)
        self.unpriced, self.frozen = np.isin(every, list(start)), ~np.isin(every, columns)
        self.cost = self.unpriced * math.log(2 * len(every) * _EDGES**2)

    def steps(self, scores: Floats, exact: int | None = None) -> Iterator[Step]:
        """Those worth taking, best first, from the `scores` of `score_cells`.

        Those of the column `exact` say what the box is worth.
        """
        grid, box, cost = self.grid, self.box, self.cost
        own = grid.span(self.columns[0] if exact is None else exact)
        worth = max(float(scores[own] @ box[own]), 0.0)
        penalty = _LEAST_PART * worth
        best, gain, best_cost = _best_conditions(grid, self.columns, scores, box, penalty)
        net = gain - (best_cost + penalty * (best_cost > 0)) + (cost + penalty * (cost > 0)) - penalty / 8
        net = np.where(self.frozen, -np.inf, np.where(self.unpriced, np.maximum(net, 0.05), net))
        for j in np.argsort(-net)[: (net >= 0.05).sum()].tolist():
            yield Step(j, best[grid.span(j)], best_cost[j], gain[j] / (worth + 1e-9))

    def take(self, step: Step) -> None:
        j = step.column
        self.box[self.grid.span(j)], self.cost[j], self.unpriced[j] = step.allowed, step.cost, False


def refine(
    grid: Grid,
    values_of: Callable[[Bools], Floats],
    start: Conditions,
    columns: Ints,
    accepts: Callable[[Bools], bool],
) -> Conditions:
    """The best box near `start` that differs from it only in `columns`.

    `values_of` gives each row's log likelihood ratio from the rows now inside. `accepts` can refuse a step.
    """
    climb, misses = Climb(grid, start, columns), grid.misses(start)
    box, scores = climb.box, np.empty(len(climb.box))
    for _ in range(MAX_STEPS):
        score_cells(grid, box, columns, misses, values_of(misses == 0), scores)
        for step in islice(climb.steps(scores), 4):
            j, moved = step.column, misses.copy()
            _add_to_rows(moved, grid.cells[j], box[grid.span(j)].view(np.int8) - step.allowed.view(np.int8))
            climb.frozen[j] = moved.all() or not accepts(moved == 0)
            if not climb.frozen[j]:
                climb.take(step)
                misses = moved
                break
        else:
            break
    return grid.conditions(box)


def round_edges(
    grid: Grid, scales: tuple[RankScale, ...], values: Floats, conditions: Conditions, columns: Ints
) -> Conditions:
    conditions, scores = dict(conditions), np.empty((2, grid.first[-1]))
    for j in sorted(conditions.keys() & set(columns.tolist())):
        if scales[j].kind == "number":
            box, misses = grid.box(conditions), grid.misses(conditions)
            for each, out in zip((values, values * values), scores, strict=True):
                score_cells(grid, box, np.array([j]), misses, each, out)
            conditions[j] = round_range(scales[j], conditions[j], scores[:, grid.span(j)])
    return conditions


def round_range(scale: RankScale, allowed: Bools, sums: Floats) -> Bools:
    """Move each edge to the value with the fewest digits that fits about as well.

    `sums` (2, cells) are the scores of the rows' values, and of their squares.
    """
    n = len(scale.least)
    run = np.flatnonzero(allowed[:n])
    if scale.kind != "number" or len(run) < 2:
        return allowed
    below, roundness = np.c_[np.zeros(2), sums[:, :n].cumsum(axis=1)], scale.roundness
    start, stop = int(run[0]), int(run[-1]) + 1
    own = below[1, stop] - below[1, start]
    if start > 0:
        start = 1 + _roundest(below[:, 1:stop] - below[:, [start]], own, roundness[: stop - 1])
    if stop < n:
        stop = start + 1 + _roundest(below[:, start + 1 : n] - below[:, [stop]], own, roundness[start:])
    return np.r_[(np.arange(n) >= start) & (np.arange(n) < stop), allowed[n:]]


def _roundest(moved: Floats, own: float, roundness: Floats) -> int:
    """`moved` has the sum and the sum of squares of the values that each border would take in or give up.

    `own` is the box's sum of squares.
    """
    loss, noise = np.abs(moved[0]), np.sqrt(np.abs(moved[1]))
    is_near = (loss <= 1 + _ROUNDING * noise) & (noise**2 <= _MOST_MOVED * own)
    return int(np.lexsort([noise, -roundness, ~is_near])[0])


@kernel
def _add_to_rows(out: Ints, cells: Ints, by_cell: Ints) -> None:
    """A range has few edges, and a vectorised pass for each is far quicker than looking every row up."""
    n_edges = 0
    for cell in range(1, len(by_cell)):
        n_edges += by_cell[cell] != by_cell[cell - 1]
    if n_edges > _FEW_EDGES:
        for row in range(len(out)):
            out[row] += by_cell[cells[row]]
        return
    before = 0
    for cell in range(len(by_cell)):
        if by_cell[cell] != before:
            edge, step, before = np.uint16(cell), np.int8(by_cell[cell] - before), by_cell[cell]
            for row in range(len(out)):
                out[row] += step if cells[row] >= edge else np.int8(0)


def score_cells(grid: Grid, box: Bools, columns: Ints, misses: Ints, values: Floats, out: Floats) -> None:
    """Sum, in each cell of each of `columns`, the values of the rows that pass the other conditions."""
    rows, kept = np.empty(len(misses) + 1, np.uint32), np.empty(len(misses) + 1, np.float32)
    _sum_in_cells(grid, box, columns, misses, values, rows, kept, out)


@kernel
def _sum_in_cells(
    grid: Grid, box: Bools, columns: Ints, misses: Ints, values: Floats, rows: Ints, kept: Floats, out: Floats
) -> None:
    n_inside, n = 0, 0
    for n_misses in range(2):  # The rows inside come first, and then those that fail one condition.
        n_inside = n
        for row in range(len(misses)):
            rows[n], kept[n] = row, values[row]
            n += (misses[row] == n_misses) & (values[row] != 0)
    for j in columns:
        cells, scores = grid.cells[j], out[grid.first[j] : grid.first[j + 1]]
        allowed, is_narrowed = box[grid.first[j] : grid.first[j + 1]], False
        for cell in range(len(scores)):
            scores[cell] = 0.0
            is_narrowed |= not allowed[cell]
        for i in range(n_inside):
            scores[cells[rows[i]]] += kept[i]
        if is_narrowed:
            for i in range(np.uint64(n_inside), np.uint64(n)):
                scores[cells[rows[i]]] += kept[i] * (not allowed[cells[rows[i]]])


def _best_conditions(
    grid: Grid, columns: Ints, scores: Floats, box: Bools, penalty: float
) -> tuple[Bools, Floats, Floats]:
    """The best cells of each column, their gain in score over the box's, and their cost."""
    best, (gain, cost) = box.copy(), np.zeros((2, len(grid.cells)))
    column_cost = math.log(2 * len(gain))
    for j in columns[grid.is_category[columns]]:
        cost[j] = column_cost + _best_set(scores[grid.span(j)], best[grid.span(j)])
    _best_ranges(grid, columns, scores, box, column_cost, penalty, best, gain, cost)
    return best, gain, cost


@kernel
def _best_ranges(
    grid: Grid,
    columns: Ints,
    scores: Floats,
    box: Bools,
    column_cost: float,
    penalty: float,
    best: Bools,
    gain: Floats,
    cost: Floats,
) -> None:
    """Fill in `best` and `cost` for the ordered `columns`, and `gain` for all of them."""
    for j in columns:
        start, stop = grid.first[j], grid.first[j + 1]
        if not grid.is_category[j]:
            cost[j] = column_cost + _best_range(
                scores[start:stop], box[start:stop], grid.has_missing[j], penalty, best[start:stop]
            )
        total, change = 0.0, 0.0
        for cell in range(start, stop):
            total += scores[cell] * (not best[cell])
            change += scores[cell] * (np.int8(best[cell]) - np.int8(box[cell]))
        if -total <= cost[j] + penalty:  # No condition does as well.
            cost[j], change = 0.0, change + total
            for cell in range(start, stop):
                best[cell] = True
        gain[j] = change


def _set_cost(n: int, k: Any) -> Any:
    """Of naming `k` labels out of `n`."""
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + np.log(np.maximum(np.minimum(k, n - k), 1))


def _best_set(scores: Floats, out: Bools) -> float:
    """Keep the labels that score most, or leave out those that score least. Returns the cost."""
    order, n = np.argsort(-scores, kind="stable"), len(scores)
    n_kept = 1 + int((scores[order].cumsum()[:-1] - _set_cost(n, np.arange(1, n))).argmax()) if n > 1 else 1
    out[order] = np.arange(n) < n_kept
    return float(_set_cost(n, n_kept))


@kernel
def _best_range(scores: Floats, now: Bools, has_missing: bool, penalty: float, out: Bools) -> float:
    """Choose a run of cells, empty or touching those allowed `now`, and whether the missing values join it.

    Returns the cost.
    """
    n = len(scores) - has_missing
    edge_cost = math.log(min(max(n - 1, 1), _EDGES))
    first_now, last_now = n, -1
    for cell in range(n):
        if now[cell]:
            first_now, last_now = min(first_now, cell), cell
    price = edge_cost + penalty / 4
    best, start, stop = 0.0, 0, 0
    running, running_start = 0.0, 0
    for cell in range(n):
        if running < -price and cell <= last_now:
            running, running_start = -price, cell
        running += scores[cell]
        value = running - price * (cell < n - 1)
        if value > best and cell >= first_now:
            best, start, stop = value, running_start, cell + 1
    for cell in range(n):
        out[cell] = start <= cell < stop
    if has_missing:
        out[n] = scores[n] > 1
    return edge_cost * (int(start > 0) + int(0 < stop < n)) + (has_missing and out[n])
