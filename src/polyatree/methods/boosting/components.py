"""Fitting the base measure's components: Gaussians that are split in two for as long as held-out rows gain.

A component's covariance is shrunk towards its parent's. Every generation is kept, with the weight that the
held-out rows give it, so that wide components stand behind the narrow ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from polyatree._run import RunContext
from polyatree._types import Floats
from polyatree.methods.boosting.em import expected_sums, log_densities, log_density_terms, maximise

# Judgements, from the held-out scores and the times of the benchmark's tables.
_SHRINKAGES = np.r_[10.0 ** np.arange(-10, -1), 0.03, 0.2, 0.4, 0.7, 1]  # Of the first covariance.
_LEAST_STEPS, _MOST_STEPS = 7, 40  # Of EM in a generation: more where they are cheap, that is,
_STEP_WORK = 2e8  # until rows times products times components add up to this.
_ROWS_A_TERM = 25  # All but the last steps see only so many rows for each component and column.
_APART = 0.8  # Two children start this many of their parent's deviations from its mean,
_NARROWER = 0.7  # and are expected to have this share of its variance.
_USUAL_COMPONENTS, _MOST_COMPONENTS = 128, 512  # A line passes the first only while a generation
_GREAT_GAIN = 0.1  # gains this many nats a row.
_SMOOTHINGS = (1.5, 3)  # Bandwidths for log eigenvalues, in units of their noise,
_LOG_BIAS = 0.15  # and what a mean of logs falls short by, in units of its square.
_MOST_PRODUCTS = 2**23  # Rows times pairs of columns: 67 MB.
_MOST_ROWS = 32_000
_MOST_COLUMNS = 64  # With more, one component is all that the rows or the time allow.
_LEAST_SHARE = 0.02
_SURE_LINES = 3  # More lines of descent are added only while each gains
_LEAST_GAIN = 0.01  # this many nats a row.


class Rows(NamedTuple):
    values: Floats  # (rows, columns)
    weight: Floats  # (rows,)


class Gaussians(NamedTuple):
    shares: Floats  # (components,)
    means: Floats  # (components, columns)
    covariances: Floats  # (components, columns, columns)


class Components(NamedTuple):
    """A fitted mixture. Nearly collinear columns leave no precision in a covariance, but some in its root."""

    shares: Floats  # (components,)
    means: Floats  # (components, columns)
    roots: Floats  # (components, columns, columns) any R whose R R' is the covariance


def stack(scores: Floats, weight: Floats) -> Floats:
    """The mixture that best suits some log densities (rows, densities), with one row of prior."""
    likelihood = np.exp(scores - scores.max(axis=1, keepdims=True))
    shares = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    for _ in range(50):
        explained = shares * ((weight / (likelihood @ shares)) @ likelihood) + 1 / len(shares)
        shares = explained / explained.sum()
    return shares


def fit_components(
    train: Rows, held: Rows, n_runs: int, run: RunContext, most: int = _MOST_COMPONENTS
) -> Components:
    """The average of up to `n_runs` lines of descent, of up to `most` components. Rows come shuffled."""
    mean, root = _first_component(train, held)
    n_columns = len(mean)
    first = Gaussians(np.ones(1), np.zeros((1, n_columns)), np.eye(n_columns)[None])
    generations = [first]
    shares: Floats = np.ones(1)
    if n_columns <= _MOST_COLUMNS:
        n_rows = min(_MOST_ROWS, 2 * _MOST_PRODUCTS // (n_columns + 1) ** 2)
        inverse = np.linalg.inv(root)
        train, held = (Rows(_products((x[:n_rows] - mean) @ inverse), w[:n_rows]) for x, w in (train, held))
        lines: list[list[Gaussians]] = []
        while len(lines) < n_runs and (len(lines) < _SURE_LINES or _last_gain(lines, held) > _LEAST_GAIN):
            lines.append(_descend(first, root, train, held, most, run))
            if sum(len(line[-1].shares) for line in lines) >= n_runs * _USUAL_COMPONENTS:
                break
        generations, shares = _weigh(lines, held)
    return Components(
        shares=np.concatenate([share * each.shares for share, each in zip(shares, generations, strict=True)]),
        means=np.concatenate([each.means for each in generations]) @ root + mean,
        roots=root @ np.linalg.cholesky(np.concatenate([each.covariances for each in generations])),
    )


def _first_component(train: Rows, held: Rows) -> tuple[Floats, Floats]:
    """The mean, and the root of the covariance, shrunk towards the identity as held-out rows advise."""
    mean = np.average(train.values, axis=0, weights=train.weight)
    centred = train.values - mean
    variances, axes = np.linalg.eigh((centred.T * train.weight) @ centred / train.weight.sum())
    shrunk = np.maximum(variances, 0) * (1 - _SHRINKAGES[:, None]) + _SHRINKAGES[:, None]
    seen = held.weight @ ((held.values - mean) @ axes) ** 2
    best = shrunk[(held.weight.sum() * np.log(shrunk) + seen / shrunk).sum(axis=1).argmin()]
    return mean, axes * np.sqrt(best) @ axes.T


def _products(values: Floats) -> Floats:
    """(rows, products): 1, each column, and each product of two columns."""
    extended = np.c_[np.ones(len(values)), values]
    parts = [extended[:, [i]] * extended[:, i:] for i in range(extended.shape[1])]
    return np.ascontiguousarray(np.concatenate(parts, axis=1))


def _log_density(mixture: Gaussians, rows: Rows) -> Floats:
    return log_densities(log_density_terms(*mixture), rows.values)


def _descend(
    mixture: Gaussians, root: Floats, train: Rows, held: Rows, most: int, run: RunContext
) -> list[Gaussians]:
    """The generations, until one does worse than its grandparent. `root` has whitened the rows."""
    held = held._replace(weight=held.weight / held.weight.sum())
    line, scores = [mixture], [held.weight @ _log_density(mixture, held)]
    n_rows, n_columns = train.weight.sum(), mixture.means.shape[1]
    while len(mixture.shares) < most * 0.7 and (len(scores) < 3 or scores[-1] > scores[-3]):
        is_split = mixture.shares * n_rows > 3 * n_columns
        is_costly = len(mixture.shares) > _USUAL_COMPONENTS * 0.7
        if is_split.mean() < 0.1 or (is_costly and scores[-1] < scores[-2] + _GREAT_GAIN):
            break
        mixture = _settle(_split(mixture, is_split, run.rng), train, run)
        rivals = [mixture, *_smoothed(mixture, root, n_rows)]
        found = [held.weight @ _log_density(each, held) for each in rivals]
        mixture = rivals[int(np.argmax(found))]
        line.append(mixture)
        scores.append(max(found))
    return line


def _settle(mixture: Gaussians, train: Rows, run: RunContext) -> Gaussians:
    """Run EM on a new generation."""
    prior, n_terms = _NARROWER * mixture.covariances, mixture.means.size + len(mixture.shares)
    some = Rows(*(field[: _ROWS_A_TERM * n_terms] for field in train))
    n_steps = np.clip(_STEP_WORK / some.values.size / max(len(prior), 16), _LEAST_STEPS, _MOST_STEPS)
    for rows in [some] * int(n_steps) + [train] * 2 * (len(some.weight) < len(train.weight)):
        mixture = _em_step(mixture, prior, rows)
        run.advance(0)
    return mixture


def _smoothed(mixture: Gaussians, root: Floats, n_rows: float) -> Iterator[Gaussians]:
    """Copies in which each component's eigenvalues are drawn towards those that are about as large.

    Sampling spreads equal eigenvalues apart, such as those of the noise around a surface. They are
    measured in units of each column's usual deviation given the others.
    """
    n_columns, inverse = len(root), np.linalg.inv(root)
    precisions = np.einsum(
        "ij,kjl,li->ki", inverse, np.linalg.inv(mixture.covariances), inverse, optimize=True
    )
    units = np.exp(mixture.shares @ np.log(precisions) / 2)
    axes, deviations, _ = np.linalg.svd(units[:, None] * root @ np.linalg.cholesky(mixture.covariances))
    logs, axes = 2 * np.log(deviations), inverse / units @ axes
    noise = n_columns / (mixture.shares * n_rows + n_columns / 2)[:, None]  # About each log's variance.
    for width in _SMOOTHINGS:
        near = np.exp(-((logs[:, :, None] - logs[:, None]) ** 2) / (2 * width**2 * noise[:, None]))
        variances = np.exp((near * logs[:, None]).sum(axis=2) / near.sum(axis=2) + _LOG_BIAS * noise)
        covariances = axes * variances[:, None] @ axes.transpose(0, 2, 1)
        yield mixture._replace(covariances=covariances + 1e-9 * np.eye(n_columns))


def _split(mixture: Gaussians, is_split: np.ndarray, rng: np.random.Generator) -> Gaussians:
    direction = rng.normal(size=mixture.means.shape)
    direction *= _APART * is_split[:, None] / np.linalg.norm(direction, axis=1, keepdims=True)
    step = np.einsum("kij,kj->ki", np.linalg.cholesky(mixture.covariances), direction)
    shares = mixture.shares / (1 + is_split)
    return Gaussians(
        shares=np.r_[shares, shares[is_split]],
        means=np.r_[mixture.means + step, (mixture.means - step)[is_split]],
        covariances=np.r_[mixture.covariances, mixture.covariances[is_split]],
    )


def _em_step(mixture: Gaussians, prior: Floats, rows: Rows) -> Gaussians:
    return Gaussians(*maximise(expected_sums(log_density_terms(*mixture), *rows), prior))


def _last_gain(lines: list[list[Gaussians]], held: Rows) -> float:
    """What the average of the lines loses, in nats a row, when one of them is left out."""
    scores = np.array([_log_density(line[max(len(line) - 2, 0)], held) for line in lines])
    others = (1 - np.eye(len(lines))) / (len(lines) - 1)
    density = np.exp(scores - scores.max(axis=0)) + 0.01  # Other generations stand behind these.
    return float(
        np.average(np.log(density.mean(axis=0) / (others @ density)).mean(axis=0), weights=held.weight)
    )


def _weigh(lines: list[list[Gaussians]], held: Rows) -> tuple[list[Gaussians], Floats]:
    """The generations that are worth keeping, and their shares. Lines count equally, which cannot overfit."""
    depth = max(map(len, lines))
    by_age = [[line[min(age, len(line) - 1)] for line in lines] for age in range(depth)]
    scores = [logsumexp([_log_density(each, held) for each in peers], axis=0) for peers in by_age]
    shares = stack(np.column_stack(scores), held.weight)
    kept = np.union1d(0, np.flatnonzero(shares >= _LEAST_SHARE))  # The first always stands behind outliers.
    shares = np.repeat(shares[kept] / shares[kept].sum() / len(lines), len(lines))
    return [each for age in kept for each in by_age[age]], shares
