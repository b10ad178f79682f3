"""Tests where samples are the replicates: each box's log odds in the samples is regressed on the design."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtrit

from polyatree._jit import kernel
from polyatree._run import RunContext
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.adjustment import Basis
from polyatree.methods.designs.design import Contrast, Effect, Layout, block_means
from polyatree.methods.designs.moderated import (
    Fits,
    Nuisance,
    VariancePrior,
    fit_nuisance,
    typical_variance,
)
from polyatree.methods.designs.rows import predicted_label, require_overlap
from polyatree.methods.scan.scan import Scan, Sums

_ENOUGH_SHUFFLES = 30  # With fewer, only the most extreme of all could be under 0.05, or none.
_LISTED_SHUFFLES = 1000  # Up to this many, each is tried once.
_UNPAIRED = 4.0  # A judgement: how many times more a subject varies from others than from itself.
_PRIOR_ROWS = 0.5  # Added inside and outside, in a sample of the usual size.
_SPARSE = 2.0  # With so many rows inside, a sample's log odds are nearly unbiased; with half, far from it.


class _Part(NamedTuple):
    """The fits of all the boxes, or of all the directions."""

    fits: Fits
    between: Floats  # (samples,)
    prior: VariancePrior  # Fitted without the labels, so that shuffles need not refit it.


@dataclass(frozen=True, eq=False)
class _Model:
    """One contrast on the samples that take part in it."""

    used: Ints
    nuisance: Nuisance
    x: Floats
    residual: Floats  # of `x` on the nuisance
    free: Floats  # 1 less each sample's leverage
    parts: tuple[_Part, ...] = ()
    full_prior: VariancePrior | None = None  # Of the boxes' variances once the labels are fitted.

    def explained(self, fits: Fits, x: Floats) -> Floats:
        """(tests, n): the signed root of the sum of squares that regressors (samples, n) explain.

        They must be orthogonal to the nuisance. Its leverage under each test's weights is exact for pairs.
        """
        squared = x**2 / np.maximum(self.free, 1e-9)[:, None]
        explained = (
            fits.scores @ x / np.sqrt(fits.information @ squared + 1e-18 * squared.sum(axis=0) + 1e-300)
        )
        explained[fits.df < 1.5] = 0
        return explained

    def z(self, x: Floats) -> Floats:
        parts = [prior.z(fits, self.explained(fits, x)) for fits, _, prior in self.parts]
        return np.concatenate(parts, dtype=np.float32)

    def own_z(self, fits: Fits) -> Floats:
        prior = self.full_prior or self.parts[0].prior
        return prior.z(fits, self.explained(fits, self.residual[:, None]))[:, 0]

    def count_shuffles(self) -> float:
        """How many different statistics shuffles within blocks can give."""
        log_count, is_symmetric = 0.0, True
        for block in range(self.nuisance.block.max() + 1):
            x = np.sort(self.x[self.nuisance.block == block])
            log_count += gammaln(len(x) + 1) - gammaln(np.unique(x, return_counts=True)[1] + 1).sum()
            is_symmetric &= np.allclose(x + x[::-1], 2 * x.mean())
        return round(np.exp(min(log_count, 50))) / (1 + is_symmetric)


class SampleTests:
    """Whole samples are shuffled within blocks.

    Where that gives too few arrangements, the labels are rotated at random instead (Langsrud 2005), which
    is exact if the samples' log odds are normal.
    """

    batch, rounds = 64, (1, 1, 2, 4)  # How many batches are weighed together, at first and from then on.

    def __init__(self, layout: Layout, basis: Basis | None, counts: Ints | int = 1) -> None:
        """Each of the layout's rows may stand for `counts` of them."""
        self.layout, self.contrasts = layout, layout.design.contrasts
        self.weight = (
            np.ones(len(layout.unit)) * counts if basis is None else _balancing_weights(layout, basis)
        )
        self._models = {contrast: _model(layout, contrast) for contrast in self.contrasts}
        self.n_arrangements = max(model.count_shuffles() for model in self._models.values())
        is_enough = self.n_arrangements / len(self.contrasts) >= _ENOUGH_SHUFFLES
        self.method = "permutations" if is_enough else "rotations"

    def observe(self, scan: Scan, run: RunContext) -> Floats:
        """(contrasts, tests) z statistics."""
        sums = scan.sum_weights(self.layout.unit, self.weight, len(self.layout.group), run)
        return self.fit(sums, scan.n_boxes)

    def fit(self, sums: Sums, n_boxes: int) -> Floats:
        """The same, from each sample's sums."""
        self._models = dict(zip(self.contrasts, self._refit(sums, n_boxes), strict=True))
        return np.array([model.z(model.residual[:, None])[:, 0] for model in self._models.values()])

    def box_z(self, scan: Scan, kept: Bools | None, run: RunContext) -> Floats:
        """(contrasts, boxes) on the rows `kept`, or on all. Here the variances' prior does see the labels."""
        models = list(self._models.values())
        if kept is not None:
            sums = scan.sum_weights(self.layout.unit, self.weight * kept, len(self.layout.group), run)
            models = self._refit(sums, scan.n_boxes)
        return np.array([model.own_z(model.parts[0].fits) for model in models])

    def _refit(self, sums: Sums, n_boxes: int) -> list[_Model]:
        shared: dict[bytes, tuple[_Part, ...]] = {}
        models = []
        for model in self._models.values():
            if (parts := shared.get(model.used.tobytes())) is None:
                parts = shared[model.used.tobytes()] = self._fit_parts(sums, n_boxes, model)
            fits = parts[0].fits
            left = fits.squares - model.explained(fits, model.residual[:, None])[:, 0] ** 2
            models.append(
                replace(model, parts=parts, full_prior=VariancePrior.fit(left, fits.df - 1, fits.counting))
            )
        return models

    def _fit_parts(self, sums: Sums, n_boxes: int, model: _Model) -> tuple[_Part, ...]:
        inside, among = sums.inside[:, model.used], sums.among[:, model.used]
        expected = None if sums.expected is None else sums.expected[:n_boxes, model.used]
        boxes = _log_odds(inside[:n_boxes], among[:n_boxes], expected, model.nuisance)
        parts = []
        rows = np.maximum(among[n_boxes:], 1e-9)
        for y, noise in (boxes, (inside[n_boxes:] / rows, 1 / rows)):
            if len(y):
                between = typical_variance(y, noise, model.nuisance) * self._variability(model)
                fits = fit_nuisance(y, noise, between, model.nuisance)
                parts.append(_Part(fits, between, VariancePrior.fit(fits.squares, fits.df, fits.counting)))
        return tuple(parts)

    def _variability(self, model: _Model) -> Floats:
        return np.where(self.layout.is_unpaired[model.used], _UNPAIRED, 1)

    def shuffled(self, n: int, run: RunContext) -> Iterator[Floats]:
        """Each contrast's z statistics (tests, n), under shuffles that the contrasts share.

        The shuffles are drawn at once, so any thread may take the statistics later.
        """
        keys, models = run.rng.random((n, len(self.layout.group))), self._models.values()
        drawn: list[Floats]
        if self.method == "rotations":
            drawn = [run.rng.normal(size=(n, len(model.used))) for model in models]
        else:
            drawn = [
                _within_blocks(each.residual, each.nuisance.block, keys[:, each.used]) for each in models
            ]
        run.advance(1)
        return map(self._z, models, drawn)

    def relabelled(self, n: int, rng: np.random.Generator) -> Iterator[Floats]:
        """As `shuffled`, for the few arrangements of the labels themselves."""
        keys = rng.random((n, len(self.layout.group)))
        for model in self._models.values():
            yield self._z(model, _within_blocks(model.x, model.nuisance.block, keys[:, model.used]))

    def every_shuffle(self, rng: np.random.Generator) -> list[Iterator[Floats]] | None:
        """Batches as from `shuffled`, with each arrangement but the observed one, if they are few enough."""
        model = self._models[self.contrasts[0]]
        is_plain = len(self.contrasts) == 1 and not model.nuisance.covariates.size
        if not is_plain or self.method == "rotations" or self.n_arrangements > _LISTED_SHUFFLES:
            return None
        keys = rng.random((int(30 * self.n_arrangements), len(model.used)))  # Each is missed once in e^30.
        x = np.r_[[model.residual], _within_blocks(model.residual, model.nuisance.block, keys)]
        x *= np.sign(x @ rng.normal(size=x.shape[1]))[:, None]  # The tests are two-sided.
        x = x[np.sort(np.unique((x / np.abs(x).max()).round(9) + 0.0, axis=0, return_index=True)[1])[1:]]
        return [
            map(self._z, [model], [x[start : start + self.batch]]) for start in range(0, len(x), self.batch)
        ]

    def _z(self, model: _Model, x: Floats) -> Floats:
        return model.z(model.nuisance.remove(x, np.ones(x.shape[1]))[0].T)

    def residuals(self, contrast: Contrast) -> Floats:
        """(rows,) the label less its fit, weighted so that a large sample counts little more than a small."""
        model, sizes = self._model(contrast), np.bincount(self.layout.unit, self.weight)
        weight = 1 / (sizes + np.median(sizes) / 4)[model.used] / self._variability(model)
        by_unit = np.zeros(len(sizes))
        by_unit[model.used] = weight * model.nuisance.remove(model.x, weight * sizes[model.used])[0]
        by_unit[np.abs(by_unit) < 1e-9 * np.abs(by_unit).max()] = 0
        return (by_unit[self.layout.unit] * self.weight * np.median(sizes)).astype(np.float32)

    def _model(self, contrast: Contrast) -> _Model:
        return self._models.get(contrast) or _model(self.layout, contrast)

    def _totals(self, values: Floats | Bools) -> Floats:
        return _sum_by_unit(self.layout.unit, self.weight, values, len(self.layout.group))

    def measure(self, contrast: Contrast, inside: Bools, among: Bools, chance: Floats | None) -> Effect:
        """The effect on being `inside`, for the rows `among`. `chance` is what the given columns predict."""
        expected = None if chance is None else self._totals(chance * among)
        return self.measure_counts(contrast, self._totals(inside & among), self._totals(among), expected)

    def measure_counts(
        self, contrast: Contrast, inside: Floats, among: Floats, expected: Floats | None = None
    ) -> Effect:
        """The same, from each sample's sums."""
        model = self._models[contrast]
        expected = None if expected is None else expected[None, model.used]
        y, noise = _log_odds(inside[None, model.used], among[None, model.used], expected, model.nuisance)
        between, full_prior = model.parts[0].between, model.full_prior or model.parts[0].prior
        fits = fit_nuisance(y, noise, between, model.nuisance)
        z = model.own_z(fits).item()
        weight = 1 / (noise[0] + between)
        x = model.nuisance.remove(model.x, weight)[0]
        information = float(weight @ x**2)
        if not information > 1e-9 * (weight @ model.residual**2):
            return Effect(0.0, np.inf, 1.96, 0.0)
        size = float(fits.scores[0] @ model.x) / information
        variance, df = full_prior.moderate(fits.squares - size**2 * information, fits.df - 1, fits.counting)
        sd, quantile = float(np.sqrt(variance[0] / information)), float(stdtrit(max(df[0], 1), 0.975))
        if expected is not None:
            return Effect(size, sd, quantile, z)
        counts = inside[model.used], among[model.used], self.layout.group[model.used]
        return Effect(size, sd, quantile, z, *_shrinkage(*counts, y[0], weight * x / information))

    def folds(self, contrast: Contrast, n_folds: int, rng: np.random.Generator) -> Ints:
        """(rows,) Whole blocks are held out where there are many, and otherwise whole samples."""
        model, fold = self._model(contrast), np.zeros(len(self.layout.group), np.int8)
        block, sides = model.nuisance.block, np.sign(model.residual.round(9))
        n_blocks = len(np.unique(block[sides != 0]))
        if n_blocks >= max(len(block) / 4, 3):
            fold[model.used] = rng.permutation(block.max() + 1)[block] % min(n_folds, n_blocks)
        elif (n_folds := min(n_folds, (sides > 0).sum(), (sides < 0).sum())) >= 2:
            fold[model.used[np.lexsort([rng.random(len(block)), block, sides])]] = (
                np.arange(len(block)) % n_folds
            )
        else:
            return rng.integers(2, size=len(self.layout.unit), dtype=np.int8)
        return fold[self.layout.unit]

    def difference(self, contrast: Contrast, values: Floats, fold: Ints) -> Effect:
        """The contrast in the mean of `values` (rows,), within folds. For a trend, the upper half's."""
        model, residual = self._model(contrast), self.residuals(contrast)
        values = values - block_means(values, fold, np.abs(residual))
        sizes = self._totals(np.ones(len(values)))[model.used]
        y, weight = self._totals(values)[model.used] / sizes, sizes / (sizes + np.median(sizes) / 4)
        weight /= self._variability(model)
        x, y = model.nuisance.remove(np.array([model.x, y]), weight)[0]
        information = float(weight @ x**2)
        size, df = float(weight @ (x * y)) / information, max(model.free.sum() - 1, 1)
        counting = np.var(values) * (weight**2 * x**2 / sizes).sum() / information**2
        sd = np.sqrt(max(weight @ (y - size * x) ** 2 / df / information, counting))
        reach = 2 * information / float(weight @ np.abs(x)) if self.layout.design.trend else 1
        return Effect(size * reach, float(sd * reach), float(stdtrit(df, 0.975)), size / max(sd, 1e-300))


@kernel
def _sum_by_unit(unit: Ints, weight: Floats, values: Floats | Bools, n_units: int) -> Floats:
    """Quick where a unit's rows lie together, as they mostly do."""
    sums, current, running = np.zeros(n_units), unit[0], 0.0
    for row in range(len(unit)):
        if unit[row] != current:
            sums[current] += running
            current, running = unit[row], 0.0
        running += weight[row] * values[row]
    sums[current] += running
    return sums


def _model(layout: Layout, contrast: Contrast) -> _Model:
    x, is_used = layout.regressor(contrast)
    varies = (
        block_means((x - block_means(x, layout.block, 1.0 * is_used)) ** 2, layout.block, 1.0 * is_used) > 0
    )
    used = np.flatnonzero(is_used & (varies | ~layout.is_unpaired))  # Those would only add noise.
    nuisance = Nuisance.of(layout.block[used], layout.covariates[used])
    residual, leverage = nuisance.remove(x[used], np.ones(len(used)))
    return _Model(used, nuisance, x[used], residual, 1 - leverage)


def _within_blocks(values: Floats, block: Ints, keys: Floats) -> Floats:
    """(shuffles, samples) from uniform `keys` of that shape."""
    shuffled = np.empty(keys.shape)
    shuffled[:, np.argsort(block, kind="stable")] = values[np.argsort(block + keys, axis=1)]
    return shuffled


def _log_odds(
    inside: Floats, among: Floats, expected: Floats | None, nuisance: Nuisance
) -> tuple[Floats, Floats]:
    """Shrunken log odds (tests, samples), and their variances from counting.

    What is added grows with the sample's size, so that a count of 0 reads the same in every sample.
    """
    among = np.where(among > 1e-6, among, 0)
    added = _PRIOR_ROWS / np.maximum(among.mean(axis=1, keepdims=True), 1e-6)

    def log_odds(counts: Floats) -> Floats:
        share = np.clip(counts / np.maximum(among, 1e-6), 0, 1)
        return np.log((share + added) / (1 - share + added))

    usual = np.clip(nuisance.block_sums(inside) / np.maximum(nuisance.block_sums(among), 1e-6), 0, 1)
    share = (usual + np.clip(inside / np.maximum(among, 1e-6), 0, 1)) / 2
    with np.errstate(divide="ignore"):  # A block with no row inside says nothing of a change.
        noise = 1 / (among * np.where(usual * (1 - usual) > 1e-9, share * (1 - share) + added, 0))
    is_fixed = np.isin(np.round(inside.sum(axis=1) / np.maximum(among.sum(axis=1), 1e-6), 9), (0, 1))
    y = log_odds(inside) - (0 if expected is None else log_odds(expected))
    return np.where(is_fixed[:, None], 0, y), noise


def _shrinkage(
    inside: Floats, among: Floats, group: Ints, y: Floats, influence: Floats
) -> tuple[float, float]:
    """The bias that `_log_odds` gives an effect where a group's samples have few rows inside, or outside.

    There the group's pooled log odds take over from its samples' `y`, with the variance that is returned.
    """
    n_samples, counts, totals = (np.bincount(group, each * (influence != 0)) for each in (1, inside, among))
    few = np.minimum(counts, totals - counts)
    sparseness = np.clip(2 - 2 * few / np.maximum(n_samples, 1) / _SPARSE, 0, 1) * (few < totals / 4)
    pooled = np.log((counts + _PRIOR_ROWS) / (totals - counts + _PRIOR_ROWS))
    pull = np.bincount(group, influence)
    bias = sparseness @ (np.bincount(group, influence * y) - pull * pooled)
    return float(bias), float((sparseness * pull) ** 2 @ (1 / (few + _PRIOR_ROWS)))


def _balancing_weights(layout: Layout, basis: Basis) -> Floats:
    """(rows,) that give the groups the same distribution of the given columns, where they overlap."""
    ones, is_trend = np.ones(len(layout.unit)), layout.dose is not None
    sides = layout.group if layout.dose is None else (layout.dose > layout.dose.mean()).astype(int)
    labels, chances = sides[layout.unit], []
    for side in range(1, 2) if sides.max() == 1 else range(sides.max() + 1):
        x = (labels == side).astype(float)
        chances.append(predicted_label(x, ones, x.mean() * ones, basis, False))
        if not is_trend:
            require_overlap(layout, x - x.mean(), x - chances[-1])
    inverse = 1 / np.clip([1 - chances[0], *chances] if len(chances) == 1 else chances, 1e-6, None)
    weight = inverse[labels, np.arange(len(labels))] / inverse.sum(axis=0)
    return weight * (np.bincount(layout.unit, weight) / np.bincount(layout.unit, weight**2))[layout.unit]
