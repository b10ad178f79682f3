"""Slow twins of the integrals over a split's centre: the formulas, on a very fine grid."""

import numpy as np
from scipy.special import betaln, gammaln, log_expit, logsumexp

from polyatree.models.replicates import PRECISIONS

STEPS = np.linspace(-9, 9, 24_001)
LOGITS, LOG_SPACING = np.sinh(STEPS), np.log(np.cosh(STEPS) * (STEPS[1] - STEPS[0]))
LOG_SHARES = log_expit(np.array([LOGITS, -LOGITS]))


def log_samples(u, left, right, log_shares=LOG_SHARES):
    """The log likelihood of the samples' counts at each centre."""
    if np.isinf(u):
        return left.sum() * log_shares[0] + right.sum() * log_shares[1]
    total = np.full(log_shares.shape[1], np.sum(gammaln(u) - gammaln(u + left + right)))
    for counts, log_z in zip((left, right), log_shares + np.log(u), strict=True):
        for count in counts[counts > 0]:
            total += log_z + gammaln(np.exp(log_z) + count) - gammaln(np.exp(log_z) + 1)
    return total


def log_prior(v, location):
    a, b = v * location, v * (1 - location)
    return a * LOG_SHARES[0] + b * LOG_SHARES[1] - betaln(a, b) + LOG_SPACING


def log_mean(values):
    return logsumexp(values, axis=0) - np.log(len(values))


def hierarchical(model, depth, location, left, right):
    """One log likelihood a state."""
    edges = np.linspace(*model.log_precision, (model.n_states - 1) * model.n_grid + 1)
    bands = 10 ** ((edges[:-1] + edges[1:]) / 2).reshape(-1, model.n_grid)
    priors = [log_mean([log_prior(v, location) for v in band]) for band in bands]
    at_location, result = np.log([[location], [1 - location]]), []
    for band in [*bands, [np.inf]]:
        curve = log_mean([log_samples(u, left, right) for u in band])
        result += [logsumexp(curve + prior) for prior in priors]
        result.append(log_mean([log_samples(u, left, right, at_location)[0] for u in band]))
    return np.array(result) - log_samples(np.inf, left, right, at_location)


def replicates(model, depth, location, left, right):
    """One log likelihood a state."""
    groups, prior = np.array(model.group_of_sample), log_prior(model.scanning.precision, location)
    apart, same = [], []
    for u in PRECISIONS:
        curves = np.array([log_samples(u, left[groups == g], right[groups == g]) for g in set(groups)])
        apart.append(logsumexp(curves + prior, axis=1).sum())
        same.append(logsumexp(curves.sum(axis=0) + prior))
    result = np.array([log_mean(apart), log_mean(same), log_mean(same)])
    uniform = left.sum() * np.log(location) + right.sum() * np.log(1 - location)
    return result - (result[1] if model.scanning.contrast else uniform)


def random_split(rng, n_samples, most_rows, shift=0.0):
    """(location, left, right): uneven samples, often with a nearly empty side. Odd samples are shifted."""
    location = rng.choice([0.5, 1 / 32, rng.uniform(0.05, 0.95)])
    sizes = np.round(most_rows ** rng.random() * rng.random(n_samples) ** rng.choice([0.3, 3]))
    centre = np.log(location / (1 - location)) + rng.normal() * rng.choice([0.05, 1, 6])
    logits = centre + rng.normal(size=n_samples) * rng.choice([0, 0.1, 0.5, 2])
    left = rng.binomial(sizes.astype(int), np.exp(log_expit(logits + shift * (np.arange(n_samples) % 2))))
    return location, left.astype(float), sizes - left
