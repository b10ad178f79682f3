"""The paper's recursions written out to a finite depth, in exact fractions of the unit cube."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.special import betaln


class Node(NamedTuple):
    log_evidence: float
    dimension: np.ndarray
    mean_height: float
    height: float  # At the point, or 0 if the point lies elsewhere.
    below: float  # The predictive probability below the point.


def exact(rows):
    return [tuple(map(Fraction, np.atleast_1d(row).tolist())) for row in rows]


def halves(rows):
    """Cut the first column, stretch each half to the unit cube, and move that column to the end."""
    left = [(*row[1:], 2 * row[0]) for row in rows if row[0] < 0.5]
    return left, [(*row[1:], 2 * row[0] - 1) for row in rows if row[0] >= 0.5]


def log_split(n_left, n_right, stop, precision):
    half = precision / 2
    log_likelihood = betaln(half + n_left, half + n_right) - betaln(half, half)
    return math.log1p(-stop) + log_likelihood + (n_left + n_right) * math.log(2)


def log_evidence(rows, depth, stop=0.5, precision=2.0):
    def recurse(rows, depth):
        if depth == 0 or len(rows) <= 1:
            return 0.0
        left, right = halves(rows)
        log_rest = recurse(left, depth - 1) + recurse(right, depth - 1)
        return np.logaddexp(math.log(stop), log_split(len(left), len(right), stop, precision) + log_rest)

    return recurse(exact(rows), depth)


def log_moment(rows, point, order, depth, **prior):
    return log_evidence([*rows, *[point] * order], depth, **prior) - log_evidence(rows, depth, **prior)


def summary(rows, point, depth, stop=0.5, precision=2.0, n_terms=30):
    """Everything by recursion to `depth`. Empty cells are alike, so each level's is worked out once."""
    empty = {}

    def recurse(rows, points, depth):
        if depth == 0:
            return Node(0.0, np.eye(n_terms)[0], 0.0, 0.0, float(math.prod(points[0])) if points else 0.0)
        if not rows and not points and depth in empty:
            return empty[depth]
        sides, point_sides = halves(rows), halves(points)
        left, right = (recurse(*side, depth - 1) for side in zip(sides, point_sides, strict=True))
        log_rest = log_split(*map(len, sides), stop, precision) + left.log_evidence + right.log_evidence
        total = np.logaddexp(math.log(stop), log_rest)
        split, share = math.exp(log_rest - total), (precision / 2 + len(sides[0])) / (precision + len(rows))
        below = share * left.below if point_sides[0] else share + (1 - share) * right.below
        node = Node(
            total,
            np.r_[1 - split, split * np.convolve(left.dimension, right.dimension)[: n_terms - 1]],
            split * (1 + share * left.mean_height + (1 - share) * right.mean_height),
            split * (1 + left.height + right.height) if points else 0.0,
            (1 - split) * float(points[0][0]) + split * below if points else 0.0,
        )
        if not rows and not points:
            empty[depth] = node
        return node

    return recurse(exact(rows), exact([point]), depth)


def forced_log_evidence(rows, min_depth, closed_form):
    """Recurse to `min_depth` whatever the cells hold, and only there call `closed_form` on what is left."""
    if min_depth == 0:
        return closed_form([float(row[0]) for row in rows])
    sides = halves(rows)
    log_rest = sum(forced_log_evidence(side, min_depth - 1, closed_form) for side in sides)
    return np.logaddexp(math.log(0.5), log_split(*map(len, sides), 0.5, 2.0) + log_rest)
