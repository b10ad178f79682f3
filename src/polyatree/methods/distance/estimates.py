"""Total variation: the most by which two groups' shares of any set of rows differ.

The set is learned on some rows and counted on the others, so noise adds nothing however many columns there
are. What the classifier cannot learn is left out, so the estimate is low for intricate changes.
"""

from typing import NamedTuple

import numpy as np

from polyatree._run import RunContext
from polyatree._threads import in_parallel
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.design import Contrast
from polyatree.methods.distance.ratio import LogRatio, RatioFitter
from polyatree.methods.scan.bins import Bins, Ranked, some_rows
from polyatree.methods.scan.verdict import Tests

_FOLDS = 4
_TRAINING_VALUES = 300_000  # On each side of one contrast.
_WIDENING = 1.15  # From simulation: the folds share their training rows.
_UNSEEN = 2.5  # A distance of this many standard errors can escape the classifier altogether.


class Distance(NamedTuple):
    estimate: float
    low: float
    high: float


def estimate_distance(
    tests: Tests, fitter: RatioFitter, contrast: Contrast, run: RunContext
) -> tuple[Distance, LogRatio]:
    ranked, residual = fitter.ranked, tests.residuals(contrast)
    fold = tests.folds(contrast, _FOLDS, run.rng)
    most = int(np.clip(_TRAINING_VALUES / len(ranked.scales) / np.sqrt(len(tests.contrasts)), 2000, 30_000))
    fits = run.map(_fit_fold, range(fold.max() + 1), fitter, residual, fold, most)
    is_own = np.zeros(len(fold))
    for each, (_, in_set, _) in enumerate(fits):
        is_own[fold == each] = in_set
    held_out = tests.difference(contrast, is_own, fold)

    sides = np.maximum([-residual, residual], 0).astype(float)
    counting = np.sqrt(((sides**2).sum(axis=1) / sides.sum(axis=1) ** 2).sum()) / 2
    size, reach = max(held_out.size, 0), _WIDENING * held_out.quantile * held_out.sd
    optimism = max(np.mean([fitted for *_, fitted in fits]) - size, 0)
    high = np.hypot(
        size + reach + optimism / 2, _UNSEEN * counting * (1 - size) + 2 * counting * (size < counting)
    )
    distance = Distance(min(size, 1.0), float(np.clip(size - reach, 0, 1)), float(min(high, 1)))
    return distance, LogRatio.average([ratio for ratio, *_ in fits])


def _fit_fold(
    fitter: RatioFitter, residual: Floats, fold: Ints, most: int, own: int, run: RunContext
) -> tuple[LogRatio, Bools, float]:
    """A fit without one fold, which of that fold's rows are in its set, and the distance on its own rows."""
    sides = [np.flatnonzero((fold != own) & (sign * residual > 0)) for sign in (-1, 1)]
    sides = [
        side if len(side) else np.flatnonzero(sign * residual > 0)
        for sign, side in zip((-1, 1), sides, strict=True)
    ]
    sides = [side[some_rows(len(side), most, run.rng)] for side in sides]
    rows = np.sort(np.concatenate(sides))
    ratio = fitter.fit(rows, residual[rows].astype(float))

    def at(chosen: Ints) -> Floats:
        return ratio.at(Ranked(fitter.ranked.scales, fitter.ranked.cells.take(chosen, axis=1)))

    # The best border is at a ratio of 1. Where the fit is too smooth, another does better.
    scores, signed = at(rows), residual[rows].astype(float)
    signed /= np.bincount(signed > 0, np.abs(signed))[(signed > 0).astype(int)]
    borders, place = np.unique(scores, return_inverse=True)
    above = -np.bincount(place, signed).cumsum()
    plain, noise = signed[scores > 0].sum(), np.sqrt(signed @ signed) / 2
    border, fitted = (borders[above.argmax()], above.max()) if above.max() > plain + noise / 2 else (0, plain)
    run.advance(1)
    return ratio, at(np.flatnonzero(fold == own)) > border, float(fitted)


def column_distances(ranked: Ranked, columns: list[int], residual: Floats, fold: Ints) -> Floats:
    """Of single columns. The set is the bins in which the other folds show an excess."""
    side = 2 * fold.astype(np.int32) + (residual > 0)
    weight, n_sides = np.abs(residual).astype(float), 2 * (int(fold.max()) + 1)
    n_bins = int(np.clip(np.cbrt(np.bincount(residual > 0, residual != 0).min()), 2, 32))

    def distance(j: int) -> float:
        bins = Bins.at(
            ranked.scales[j], np.arange(1, n_bins) / n_bins, 0 if ranked.scales[j].categories else 0.01
        )
        sums = np.bincount(bins.of_cell[ranked.cells[j]] + len(bins) * side, weight, n_sides * len(bins))
        sums = sums.reshape(-1, 2, len(bins))
        totals = sums.sum(axis=2, keepdims=True)
        gaps = np.diff(sums / np.maximum(totals, 1e-30), axis=1)[:, 0] * totals.min(axis=1)
        return (gaps * (gaps.sum(axis=0) - gaps > 0)).sum() / max(totals.min(axis=1).sum(), 1e-30)

    return np.clip(in_parallel(distance, columns), 0, 1)
