"""What the clusterings that chains visited have in common."""

import math

import numpy as np

from polyatree._types import Floats, Ints


def summarise(visited: Ints) -> tuple[Floats, Ints]:
    """From clusterings (draws, samples): how often each pair is together, and the clustering closest to that.

    Closeness is by least squares (Dahl 2006). The clusters are numbered from the largest down.
    """
    clusterings, copies = np.unique(visited, axis=0, return_counts=True)
    together = np.zeros((visited.shape[1],) * 2)
    for labels, n in zip(clusterings, copies, strict=True):
        np.add(together, n, out=together, where=labels[:, None] == labels)
    together /= len(visited)
    gains = [
        np.sum(together, where=row[:, None] == row) - np.sum(np.bincount(row) ** 2) / 2 for row in clusterings
    ]
    _, first, labels, sizes = np.unique(clusterings[np.argmax(gains)], True, True, True)
    return together, np.argsort(np.lexsort((first, -sizes)))[labels]


def r_hat(values: Floats) -> float:
    """Gelman and Rubin's statistic for (chains, sweeps), with each chain cut into two halves."""
    n = values.shape[1] // 2
    halves = np.r_[values[:, :n], values[:, -n:]]
    within, between = halves.var(axis=1, ddof=1).mean(), halves.mean(axis=1).var(ddof=1)
    if within < 1e-12:
        return 1.0 if between < 1e-12 else math.inf
    return math.sqrt((n - 1) / n + between / within)
