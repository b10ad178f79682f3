"""How much groups differ in a region, allowing for the search that found it."""

import numpy as np
from scipy.special import ndtr

from polyatree._threads import in_parallel
from polyatree.methods.designs.design import Design, Effect
from polyatree.methods.regions.candidates import Rows, Search, Seed
from polyatree.methods.scan.boxes import Conditions

_FOLDS = 5
_SETTLED_Z = 8.0  # Past this, other rows would have chosen the same columns.
_SAMPLES_LUCK = 0.7  # From simulation: with samples, a box is also chosen for a lucky variance.
_WIDENING = 1.25  # From simulation: the optimism is itself estimated.


def honest_effect(
    search: Search, seed: Seed, conditions: Conditions, margin: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The effect, and the half-width of its 95% interval.

    Two things flatter the plain estimate. Edges follow the noise, which cross-fitting measures. And a box
    whose z is only `margin` above the least that is listed was probably lucky, by the mean of a truncated
    normal.
    """
    plain = search.measure(seed.contrast, search.rows(conditions, seed.outcome))
    optimism = cross_fitted_optimism(search, seed, conditions, plain, rng)
    return allow_for_search(plain, optimism, margin, search.tests.layout.design)


def cross_fitted_optimism(
    search: Search, seed: Seed, conditions: Conditions, plain: Effect, rng: np.random.Generator
) -> float:
    sign, is_settled = np.sign(plain.size), abs(plain.z) > _SETTLED_Z
    start = seed._replace(conditions=conditions) if is_settled else seed
    fold = search.tests.folds(seed.contrast, _FOLDS, rng)
    inside, among = np.zeros((2, len(fold)), bool)

    def refit(number: int) -> float:
        held_out = fold == number
        rows = search.rows(search.improve(start, ~held_out, is_settled) or conditions, seed.outcome)
        own = np.flatnonzero(held_out)
        inside[own], among[own] = rows.inside[own], rows.among[own]
        return search.measure(seed.contrast, rows._replace(chance=None), ~held_out).size

    fitted = in_parallel(refit, range(fold.max() + 1))
    return float(sign * (np.mean(fitted) - search.measure(seed.contrast, Rows(inside, among, None)).size))


def allow_for_search(plain: Effect, optimism: float, margin: float, design: Design) -> tuple[float, float]:
    optimism = float(np.clip(optimism, 0, 2.5 * plain.sd))
    margin = max(margin, 0) - _SAMPLES_LUCK * (design.samples is not None)
    luck = plain.sd * float(np.exp(-(margin**2) / 2) / np.sqrt(2 * np.pi) / ndtr(margin))
    size = max(abs(plain.size) - optimism - luck, 0.25 * abs(plain.size))
    half_width = np.hypot(_WIDENING * plain.quantile * plain.sd, 0.8 * optimism + 1.5 * luck)
    return float(np.sign(plain.size) * size), float(half_width)
