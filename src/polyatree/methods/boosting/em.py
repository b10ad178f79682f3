"""EM for a mixture of Gaussians.

A row is given as its products: 1, each column, and each product of two columns, in the order of an upper
triangle. A log density is linear in those, and the moments are their sums.
"""

import math

import numpy as np

from polyatree._jit import kernel, vector_kernel
from polyatree._types import Floats
from polyatree.models._simd import exp

_BLOCK = 1024  # Rows that stay in the processor's cache.
_LEAST_LOG = -40.0  # Of a component's share of a row, against the greatest.
_LEAST_PIVOT = 1e-14  # Of a variance: what rounding leaves of it, given the columns before.


@kernel
def log_density_terms(shares: Floats, means: Floats, covariances: Floats) -> Floats:
    """(components, products): the coefficients of each component's log density, times its share."""
    n_components, n = means.shape
    result = np.empty((n_components, (n + 1) * (n + 2) // 2))
    root, whitening = np.empty((n, n)), np.empty((n + 1, n))  # A row's 1, and its columns, to its scores.
    for k in range(n_components):
        log_scale = math.log(shares[k]) - n / 2 * math.log(2 * math.pi)
        for i in range(n):
            for j in range(i + 1):
                rest = covariances[k, i, j]
                for m in range(j):
                    rest -= root[i, m] * root[j, m]
                least = _LEAST_PIVOT * covariances[k, i, i]
                root[i, j] = rest / root[j, j] if j < i else math.sqrt(max(rest, least))
            log_scale -= math.log(root[i, i])
            for term in range(n + 1):
                rest = -means[k, i] if term == 0 else 1.0 * (term == i + 1)
                for m in range(max(term - 1, 0), i):
                    rest -= root[i, m] * whitening[term, m]
                whitening[term, i] = rest / root[i, i]
        at = 0
        for i in range(n + 1):
            for j in range(i, n + 1):
                total = 0.0
                for m in range(max(j - 1, 0), n):
                    total -= whitening[i, m] * whitening[j, m]
                result[k, at] = total / 2 if i == j else total
                at += 1
        result[k, 0] += log_scale
    return result


@kernel
def expected_sums(coefficients: Floats, products: Floats, weight: Floats) -> Floats:
    """(components, products): each one's part of the rows' weighted `products`."""
    sums = np.zeros(coefficients.shape)
    for start in range(0, len(weight), _BLOCK):
        some = products[start : start + _BLOCK]
        scores = np.dot(coefficients, some.T)
        _share_out(scores, weight[start : start + _BLOCK])
        part = np.dot(scores, some)
        for k in range(len(sums)):
            for term in range(products.shape[1]):
                sums[k, term] += part[k, term]
    return sums


@vector_kernel
def log_densities(coefficients: Floats, products: Floats) -> Floats:
    """(rows,) of the whole mixture."""
    result = np.empty(len(products))
    for start in range(0, len(products), _BLOCK):
        scores = np.dot(products[start : start + _BLOCK], coefficients.T)
        for row in range(len(scores)):
            top, total = scores[row, 0], 0.0
            for k in range(scores.shape[1]):
                top = max(top, scores[row, k])
            for k in range(scores.shape[1]):
                total += exp(scores[row, k] - top)
            result[start + row] = top + math.log(total)
    return result


@vector_kernel
def _share_out(scores: Floats, weight: Floats) -> None:
    """Replace log densities (components, rows) by each component's part of each row's `weight`."""
    n_components, n_rows = scores.shape
    top, total = np.empty(n_rows), np.empty(n_rows)
    for row in range(n_rows):
        top[row], total[row] = scores[0, row], 0.0
    for k in range(1, n_components):
        for row in range(n_rows):
            top[row] = scores[k, row] if scores[k, row] > top[row] else top[row]
    for k in range(n_components):
        for row in range(n_rows):
            gap = scores[k, row] - top[row]
            scores[k, row] = own = exp(gap if gap > _LEAST_LOG else _LEAST_LOG)
            total[row] += own
    for row in range(n_rows):
        total[row] = weight[row] / total[row]
    for k in range(n_components):
        for row in range(n_rows):
            scores[k, row] *= total[row]


@kernel
def maximise(sums: Floats, prior: Floats) -> tuple[Floats, Floats, Floats]:
    """Shares, means and covariances, from `sums` (components, products).

    Each covariance's `prior` counts for as many rows as half the columns, and one more.
    """
    n_components, n, _ = prior.shape
    shares, means, covariances = np.empty(n_components), np.empty((n_components, n)), np.empty(prior.shape)
    strength, total = n / 2 + 1, 0.0
    for k in range(n_components):
        shares[k] = count = sums[k, 0] + 1e-9
        total, floor, at = total + count, 1e-9, n + 1
        for i in range(n):
            means[k, i] = sums[k, 1 + i] / count
            floor += 1e-12 * means[k, i] ** 2  # Above the rounding of `scatter`.
        for i in range(n):
            for j in range(i, n):
                scatter = sums[k, at] - count * means[k, i] * means[k, j]
                value = (scatter + strength * prior[k, i, j]) / (count + strength) + floor * (i == j)
                covariances[k, i, j] = covariances[k, j, i] = value
                at += 1
    for k in range(n_components):
        shares[k] /= total
    return shares, means, covariances
