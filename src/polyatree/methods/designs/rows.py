"""Tests where the rows are independent. A test's statistic sums the rows' residual labels in a box."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from polyatree._arrays import keep_used, offsets
from polyatree._jit import kernel
from polyatree._run import RunContext
from polyatree._threads import in_parallel
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.adjustment import Basis
from polyatree.methods.designs.design import Contrast, Effect, Layout, block_means
from polyatree.methods.scan.scan import Scan, Sums

_LANE_BYTES = 2**28
_LANES_A_TASK = 16  # A row's then fill one line of the processor's cache.
_ROWS_A_STRATUM, _MOST_STRATA = 40, 30
_CALIBRATION = 64  # Shuffles that estimate an adjusted statistic's variance, to about 18%,
_MARGIN = 1.3  # so the estimate is raised by this much.
_MISFIT = 0.003  # A correlation this small is put down to the adjustment, whose error outlasts the noise.
_LEAST_OVERLAP = 0.02
_MOST_CLASSES = 2000


class _Regressor(NamedTuple):
    residual: Floats  # (rows,) the label, less what blocks and adjusting columns predict
    variance: Floats  # (rows,) of the residual, were the labels shuffled
    stratum: Ints  # (rows,) among which they may be
    skew: float  # The third moment over the second.


class _Scale(NamedTuple):
    """(tests, 1) each: what turns a contrast's sums into z statistics."""

    share: Floats
    variance: Floats
    skew: Floats


class _Classes:
    """The rows of one group in one block, which are alike in every contrast."""

    def __init__(self, layout: Layout) -> None:
        n_groups = len(layout.design.groups)
        used, self.of_row = keep_used(
            layout.block * n_groups + layout.group, (layout.block.max() + 1) * n_groups
        )
        self._counts = np.bincount(self.of_row)
        self._layout = Layout.of_rows(layout.design, used % n_groups, None, used // n_groups)

    def regressor(self, contrast: Contrast) -> _Regressor:
        return fit_regressor(self._layout, contrast, None, self._counts)

    def of_rows(self, contrast: Contrast) -> _Regressor:
        *by_class, skew = self.regressor(contrast)
        return _Regressor._make([*(each.take(self.of_row) for each in by_class), skew])

    def count(self, rows: Bools) -> Floats:
        if rows.all():
            return self._counts.astype(float)
        counts = np.zeros(len(self._counts), np.int64)
        _count_marked(self.of_row, rows, counts)
        return counts.astype(float)


@kernel
def _count_marked(labels: Ints, is_marked: Bools, out: Ints) -> None:
    for row in range(len(labels)):
        out[np.uint32(labels[row])] += is_marked[row]


class RowTests:
    """Labels are shuffled within blocks, and among rows with nearly the same predicted label."""

    method, rounds = "permutations", (1,)  # A batch is large, and is itself split between threads.

    def __init__(self, layout: Layout, basis: Basis | None) -> None:
        self.layout, self.basis, self.contrasts = layout, basis, layout.design.contrasts
        self.is_adjusted = basis is not None or bool(layout.block.any())
        self.batch = int(np.clip(_LANE_BYTES / 4 / len(layout.unit), 8, 64))
        self._regressors: dict[Contrast, _Regressor] = {}
        self._scales: list[_Scale] = []
        has_classes = layout.design.n_blocks * len(layout.design.groups) <= _MOST_CLASSES
        self._classes = _Classes(layout) if has_classes and basis is None and layout.dose is None else None

    def residuals(self, contrast: Contrast) -> Floats:
        return self._regressor(contrast).residual

    def _regressor(self, contrast: Contrast) -> _Regressor:
        if contrast not in self._regressors:
            classes = self._classes
            found = classes.of_rows(contrast) if classes else fit_regressor(self.layout, contrast, self.basis)
            if self.basis is None and len(self._regressors) * len(self.layout.unit) > 2e7:
                return found  # Quicker to redo than to keep.
            self._regressors[contrast] = found
        return self._regressors[contrast]

    def observe(self, scan: Scan, run: RunContext) -> Floats:
        """(contrasts, tests) z statistics."""
        self.scan, z, step = scan, [], self.batch // 2
        for start in range(0, len(self.contrasts), step):
            batch = [self._regressor(contrast) for contrast in self.contrasts[start : start + step]]
            lanes = np.stack([lane for each in batch for lane in (each.residual, each.variance)], axis=1)
            sums = scan.sum_lanes(lanes, run.part(len(batch) / len(self.contrasts)), squares=True)
            for i, regressor in enumerate(batch):
                weights = sums.lane(2 * i + 1)
                scale = scale_of(scan, regressor, weights)
                self._scales.append(
                    self._calibrated(regressor, scale, run.part(0)) if self.is_adjusted else scale
                )
                found = z_of(sums.lane(2 * i), self._scales[-1], self.is_adjusted)[:, 0]
                allowed = _MISFIT * np.sqrt(np.maximum(weights.among[:, 0], 0)) * (self.basis is not None)
                z.append(np.copysign(np.maximum(np.abs(found) - allowed.astype(np.float32), 0), found))
        return np.array(z)

    def shuffled(self, n: int, run: RunContext) -> Iterator[Floats]:
        """Each contrast's z statistics (tests, n), under shuffles that the contrasts share."""
        seed = run.rng.integers(2**63)
        for contrast, scale in zip(self.contrasts, self._scales, strict=True):
            lanes = _shuffles(self._regressor(contrast), n, replace(run, rng=np.random.default_rng(seed)))
            yield z_of(self.scan.sum_lanes(lanes, run.part(1 / len(self.contrasts))), scale, self.is_adjusted)

    def _calibrated(self, regressor: _Regressor, scale: _Scale, run: RunContext) -> _Scale:
        """Where the adjustment predicts a box well, shuffles move its sum far less."""
        sizes = [self.batch] * -(-_CALIBRATION // self.batch)
        null = (self.scan.sum_lanes(_shuffles(regressor, n, run), run) for n in sizes)
        found = np.mean(
            [(_excess(sums, scale.share) ** 2).mean(axis=1, keepdims=True) for sums in null], axis=0
        )
        variance = np.minimum(scale.variance, _MARGIN * found + regressor.variance.max(), dtype=np.float32)
        return scale._replace(variance=np.where(np.isinf(scale.variance), scale.variance, variance))

    def measure(self, contrast: Contrast, inside: Bools, among: Bools, chance: Floats | None) -> Effect:
        """The effect on being `inside`, for the rows `among`. `chance` is what the given columns predict."""
        if self._classes and chance is None:
            counts = self._classes.count(inside & among), self._classes.count(among)
            return measure_counts(self._classes.regressor(contrast), *counts, is_trend=False)
        rows = slice(None) if among.all() else np.flatnonzero(among)
        residual, inside = self.residuals(contrast)[rows].astype(float), inside[rows]
        if not len(residual) or residual.min() == residual.max():
            return Effect(0.0, np.inf, 1.96, 0.0)
        centred = inside - (0 if chance is None else chance[rows])
        terms = (residual - residual.mean()) * (centred - centred.mean())
        size, sd = slope(residual, inside) if self.layout.design.trend else log_odds_ratio(residual, inside)
        if chance is not None:
            return Effect(size, sd, 1.96, float(terms.sum() / np.sqrt(terms @ terms + 1e-300)))
        squares, skew = residual.var() * len(residual), self._regressor(contrast).skew
        return Effect(size, sd, 1.96, _z_of_box(terms.sum(), squares, inside.mean(), skew))

    def folds(self, contrast: Contrast, n_folds: int, rng: np.random.Generator) -> Ints:
        """(rows,) Each has about the same mix of labels."""
        order = np.argsort(np.sign(self.residuals(contrast)) + rng.random(len(self.layout.unit)) / 2)
        fold = np.empty(len(order), np.int8)
        fold[order] = np.arange(len(order)) % n_folds
        return fold

    def difference(self, contrast: Contrast, values: Floats, fold: Ints) -> Effect:
        """The contrast in the mean of `values` (rows,), within folds. For a trend, the upper half's."""
        residual = self.residuals(contrast).astype(float)
        weight = np.abs(residual)
        own, other = weight * (residual > 0), weight * (residual < 0)
        values = values - block_means(values, fold, weight)
        means = [np.average(values, weights=side) for side in (own, other)]
        terms = own * (values - means[0]) / own.sum() - other * (values - means[1]) / other.sum()
        size, sd = float(means[0] - means[1]), float(np.sqrt(terms @ terms))
        return Effect(size, sd, 1.96, size / max(sd, 1e-300))


def scale_of(scan: Scan, regressor: _Regressor, weights: Sums) -> _Scale:
    """`weights` are the sums of the regressor's variance."""
    n_boxes, among = scan.n_boxes, np.maximum(weights.among, 1e-9)
    share = weights.inside / among
    variance = np.r_[weights.inside[:n_boxes], weights.squares] - weights.inside * share
    skew = regressor.skew * np.r_[1 - 2 * share[:n_boxes], scan.directions.skew[:, None]]
    if weights.expected is not None:
        variance += weights.expected  # Where the prediction is wrong, it adds noise of its own.
        share = (weights.inside - weights.expected) / among
    is_empty = variance < 1e-3 * float(regressor.variance.mean()) + 1e-6 * among
    return _Scale._make(
        part.astype(np.float32) for part in (share, np.where(is_empty, np.inf, variance), skew)
    )


def z_of(sums: Sums, scale: _Scale, is_adjusted: bool) -> Floats:
    """The signed root of a Poisson deviance, which keeps a small group's rare rows from seeming sure."""
    excess = _excess(sums, scale.share).astype(np.float32)
    z = excess / np.sqrt(scale.variance)
    if np.abs(scale.skew).max() > 0.02:
        u = excess * (scale.skew / scale.variance)
        u = np.abs(u) if is_adjusted else np.maximum(u, -0.99)
        u[np.abs(u) < 0.01] = 0.01
        z *= np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / np.abs(u)
    return z


def measure_counts(regressor: _Regressor, inside: Floats, among: Floats, *, is_trend: bool) -> Effect:
    """Each entry of the `regressor` stands for so many rows `inside` a box, `among` so many."""
    residual, is_inside = regressor.residual.astype(float), np.arange(2 * len(inside)) < len(inside)
    if not among.any() or np.ptp(residual[among > 0]) == 0:
        return Effect(0.0, np.inf, 1.96, 0.0)
    fit = slope if is_trend else log_odds_ratio
    size, sd = fit(np.tile(residual, 2), is_inside, np.r_[inside, among - inside])
    residual -= np.average(residual, weights=among)
    share, squares = inside.sum() / among.sum(), float(residual**2 @ among)
    return Effect(size, sd, 1.96, _z_of_box(float(residual @ inside), squares, share, regressor.skew))


def _z_of_box(excess: float, squares: float, share: float, skew: float) -> float:
    """As `z_of`, for one box with a `share` of the rows, whose residual labels have that sum of `squares`."""
    variance = squares * share * (1 - share) + 1e-300
    u = max(excess * skew * (1 - 2 * share) / variance, -0.99)
    deviance = 2 * ((1 + u) * np.log1p(u) - u) / u**2 if abs(u) > 0.01 else 1
    return float(excess * np.sqrt(deviance / variance))


def _excess(sums: Sums, share: Floats) -> Floats:
    excess = sums.inside - share * sums.among
    return excess if sums.expected is None else excess - sums.expected


def predicted_label(x: Floats, weight: Floats, usual: Floats, basis: Basis, is_trend: bool) -> Floats:
    """(rows,) `x` as the adjusting columns predict it, beyond its `usual` value in the row's block."""
    if not is_trend:
        return basis.propensity(x, usual, weight)
    return usual + basis.regress((x - usual)[basis.fitted, None], weight[basis.fitted])[:, 0]


def require_overlap(layout: Layout, before: Floats, after: Floats) -> None:
    """`before` and `after` are the rows' residual labels, without and with the adjusting columns."""
    if after @ after < _LEAST_OVERLAP * (before @ before):
        design = layout.design
        names = ", ".join(map(repr, design.given or design.covariates))
        raise ValueError(
            f"{names} all but tells the groups apart, so no rows can be compared at equal values of it; "
            f"take it out of {'given' if design.given else 'covariates'}, or keep a range that they share"
        )


def fit_regressor(
    layout: Layout, contrast: Contrast, basis: Basis | None, counts: Ints | int = 1
) -> _Regressor:
    """Without a basis, each of the layout's rows may stand for `counts` of them."""
    (x, used), is_trend = layout.regressor(contrast), layout.dose is not None
    weight, copies = used.astype(float), np.ones(len(x)) * counts
    predicted = block_means(x, layout.block, weight * copies)
    stratum = np.where(used, layout.block + 1, 0)
    if basis is not None:
        usual, predicted = predicted, predicted_label(x, weight, predicted, basis, is_trend)
        require_overlap(layout, (x - usual) * weight, (x - predicted) * weight)
        stratum = _split_strata(stratum, predicted, x)
    residual = (x - predicted) * weight
    residual -= block_means(residual, stratum, copies)
    residual[np.abs(residual) < 1e-9 * np.abs(residual).max()] = 0
    rows = np.bincount(stratum, copies)[stratum]
    variance = block_means(residual**2, stratum, copies) * rows / np.maximum(rows - 1, 1)
    third = block_means(residual**2 * residual, stratum, copies)
    skew = (np.abs(third) if stratum.max() > 1 else third) @ copies / (variance @ copies)
    return _Regressor(
        residual.astype(np.float32), variance.astype(np.float32), stratum.astype(np.int32), skew
    )


def _split_strata(stratum: Ints, predicted: Floats, x: Floats) -> Ints:
    """Cut each stratum at quantiles of the predicted label.

    Tied rows with several labels stay together, or a table that is sorted by group would be cut by group.
    """
    sizes, order = np.bincount(stratum), np.lexsort([predicted, stratum])
    parts, own = np.clip(sizes // _ROWS_A_STRATUM, 1, _MOST_STRATA), stratum[order]
    is_new = np.r_[True, (np.diff(predicted[order]) != 0) | (np.diff(own) != 0)]
    starts, tie = np.flatnonzero(is_new), is_new.cumsum() - 1
    is_mixed = np.maximum.reduceat(x[order], starts) > np.minimum.reduceat(x[order], starts)
    place = np.where(is_mixed[tie], starts[tie], np.arange(len(order))) - offsets(sizes)[own]
    finer = np.empty_like(stratum)
    finer[order] = offsets(parts)[own] + place * parts[own] // sizes[own]
    return finer


def _shuffles(regressor: _Regressor, n: int, run: RunContext) -> Floats:
    """(rows, n)"""
    order, first = np.argsort(regressor.stratum, kind="stable"), offsets(np.bincount(regressor.stratum))
    lanes, starts = np.empty((len(order), n), np.float32), range(0, n, _LANES_A_TASK)

    def fill(task: tuple[int, int]) -> None:
        start, rng, values = task[0], np.random.default_rng(task[1]), regressor.residual[order]
        some = np.empty((min(_LANES_A_TASK, n - start), len(order)), np.float32)
        for lane in some:
            _shuffle(values, first, rng.random(len(order)), order, lane)
        lanes[:, start : start + len(some)] = some.T

    in_parallel(fill, list(zip(starts, run.rng.integers(2**63, size=len(starts)), strict=True)))
    return lanes


@kernel
def _shuffle(values: Floats, first: Ints, uniforms: Floats, rows: Ints, out: Floats) -> None:
    """Fisher and Yates's shuffle of each run of `values`, which are then written to their `rows`."""
    for run in range(len(first) - 1):
        for i in range(first[run], first[run + 1]):
            other = i + int(uniforms[i] * (first[run + 1] - i))
            values[i], values[other] = values[other], values[i]
            out[rows[i]] = values[i]


def log_odds_ratio(residual: Floats, inside: Bools, counts: Floats | float = 1.0) -> tuple[float, float]:
    """With overlap weights (Li, Morgan and Zaslavsky 2018), which are equal in a study with no adjustment."""
    size, variance, flags = 0.0, 0.0, np.array([~inside, inside], float)
    for sign in (1, -1):
        weight = np.maximum(sign * residual, 0)
        summed = weight * counts
        totals, squares = np.dot(flags, summed), np.dot(flags, summed * weight)
        half_row = max(squares.sum() / max(totals.sum(), 1e-300), 1e-12) / 2
        size += sign * np.log((totals[1] + half_row) / (totals[0] + half_row))
        variance += ((squares + 2 * half_row**2) / (totals + half_row) ** 2).sum()
    return float(size), float(np.sqrt(variance))


def slope(residual: Floats, inside: Bools, counts: Floats | float = 1.0) -> tuple[float, float]:
    """Logistic regression. A weak prior keeps the slope finite where a box has rows at one end only."""
    spread = residual.std() + 1e-300
    terms, prior = np.array([np.ones(len(residual)), residual / spread]), np.diag([1e-4, 0.1])
    coefficients = np.array([np.log((np.sum(inside * counts) + 0.5) / (np.sum(~inside * counts) + 0.5)), 0])
    for _ in range(50):
        chance = expit(coefficients @ terms)
        curvature = terms * (counts * chance * (1 - chance)) @ terms.T + prior
        step = np.linalg.solve(curvature, terms @ (counts * (inside - chance)) - prior @ coefficients)
        coefficients += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-6:
            break
    return float(coefficients[1] / spread), float(np.sqrt(np.linalg.inv(curvature)[1, 1]) / spread)
