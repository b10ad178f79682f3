"""Slow, direct twins of the models and of the recursion, written from the formulas."""

import numpy as np
from scipy.special import betaln, logsumexp

import polyatree as pt


def log_beta_split(precision, location, left, right):
    a, b = precision * location, precision * (1 - location)
    return betaln(a + left, b + right) - betaln(a, b) - left * np.log(location) - right * np.log(1 - location)


def log_likelihood(model, depth, location, left, right):
    """One value a state. `left` and `right` have one count a group."""

    def pooled(precision):
        return log_beta_split(precision, location, left.sum(), right.sum())

    if isinstance(model, pt.ClassicTree):
        return np.array([pooled(2 * model.precision * (depth + 1) ** 2)])
    if isinstance(model, pt.OptionalTree):
        return np.array([pooled(model.precision), 0])
    if isinstance(model, pt.AdaptiveTree):
        edges = np.linspace(*model.log_precision, (model.n_states - 1) * model.n_grid + 1)
        precisions = 10 ** ((edges[:-1] + edges[1:]) / 2).reshape(-1, model.n_grid)
        return np.append(logsumexp(pooled(precisions), axis=1) - np.log(model.n_grid), 0)
    same = pooled(model.precision)
    apart = log_beta_split(model.precision, location, left, right).sum()
    return np.array([apart, same, same]) - (same if model.contrast else 0)


def log_evidence(X, model, partition, groups=None, likelihood=log_likelihood):
    """The sum over every tree of the partition, for rows in the unit cube."""
    X = np.asarray(X, float)
    groups = np.zeros(len(X), int) if groups is None else np.unique(groups, return_inverse=True)[1]
    n_groups, n_columns = groups.max() + 1, X.shape[1]

    def worth(rows, low, high, depth, sticky):
        transitions = model.transitions(depth)
        if depth == partition.max_depth or len(rows) < partition.min_split:
            return np.zeros(len(transitions))
        locations = np.array([0.5]) if sticky else np.arange(1, partition.n_cuts + 1) / (partition.n_cuts + 1)
        log_prior = -partition.balance * len(rows) * np.abs(locations - 0.5)
        log_prior -= logsumexp(log_prior) + np.log(n_columns)
        terms = []
        for j in range(n_columns):
            for location, prior in zip(locations, log_prior, strict=True):
                cut = low[j] + location * (high[j] - low[j])
                left, right = rows[X[rows, j] < cut], rows[X[rows, j] >= cut]
                counts = (np.bincount(groups[side], minlength=n_groups) for side in (left, right))
                stuck = sticky or (partition.sticky_midpoint and location == 0.5)
                is_j = np.arange(n_columns) == j
                terms.append(
                    prior
                    + likelihood(model, depth, location, *counts)
                    + worth(left, low, np.where(is_j, cut, high), depth + 1, stuck)
                    + worth(right, np.where(is_j, cut, low), high, depth + 1, stuck)
                )
        return logsumexp(logsumexp(terms, axis=0)[None, :], b=transitions, axis=1)

    return worth(np.arange(len(X)), np.zeros(n_columns), np.ones(n_columns), 0, False)[0]
