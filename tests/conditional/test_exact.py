"""The two-stage recursion against reference values and a direct twin."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, logsumexp

import polyatree as pt
from tests import naive
from tests.data import reference_cases, reference_points, reference_table


def paper(depth_x, depth_y, **options):
    partitions = {
        "partition_x": pt.Partition.midpoint(depth_x),
        "partition_y": pt.Partition.midpoint(depth_y),
    }
    return pt.ConditionalDensity(**(partitions | {"bounds_x": (0, 1), "bounds_y": (0, 1)} | options))


def naive_evidence(X, y, model, stop, partition_x, partition_y, barred=None):
    """The sum over all predictor trees; with `barred`, over those that cut no two rows by that column."""

    def worth(rows, low, high, depth):
        whole = naive.log_evidence(y[rows], model, partition_y) if len(rows) else 0.0
        if depth == partition_x.max_depth or len(rows) < partition_x.min_split:
            return whole
        terms, n_steps = [np.log(stop) + whole], partition_x.n_cuts + 1
        for j in range(X.shape[1]):
            for step in range(1, n_steps if j != barred or len(rows) < 2 else 0):
                cut, is_j = low[j] + (high[j] - low[j]) * step / n_steps, np.arange(X.shape[1]) == j
                terms.append(
                    np.log((1 - stop) / X.shape[1] / partition_x.n_cuts)
                    + worth(rows[X[rows, j] < cut], low, np.where(is_j, cut, high), depth + 1)
                    + worth(rows[X[rows, j] >= cut], np.where(is_j, cut, low), high, depth + 1)
                )
        return logsumexp(terms)

    return worth(np.arange(len(X)), np.zeros(X.shape[1]), np.ones(X.shape[1]), 0)


def small_table(seed, n_rows=14, n_responses=2):
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, 2))
    return X, rng.beta(1 + 6 * X[:, :1], 2, (n_rows, n_responses))


@pytest.mark.parametrize("case", reference_cases("conditional"))
@pytest.mark.parametrize("options", [{}, {"base": "uniform", "engine": pt.Exact()}])
def test_reference_cases(case, options):
    table, settings = reference_table(case["file"]), dict(case["model"])
    X, y = table.filter(like="x"), table.filter(like="y")
    model = getattr(pt, settings.pop("name"))(**settings)
    fit = paper(case["max_depth_x"], case["max_depth_y"], model=model, stop_x=case["stop_x"], **options).fit(
        X, y
    )
    points = reference_points(len(case["log_density"]), table.shape[1])
    assert fit.log_evidence_ == pytest.approx(case["log_evidence"], abs=1e-8)
    assert fit.log_prob_independent_ == pytest.approx(case["log_prob_independent"], abs=1e-8)
    assert fit.score_samples(*np.hsplit(points, 2)) == pytest.approx(case["log_density"], abs=1e-8)


@pytest.mark.parametrize("model", [pt.ClassicTree(), pt.OptionalTree(0.3, 2), pt.AdaptiveTree(3)])
@pytest.mark.parametrize("min_split", [1, 4])
def test_evidence_matches_the_direct_recursion(model, min_split):
    X, y = small_table(min_split)
    outer, inner = (pt.Partition(depth, 1, 0, min_split, False) for depth in (2, 3))
    fit = paper(2, 3, model=model, stop_x=0.3, partition_x=outer, partition_y=inner).fit(X, y)
    assert fit.log_evidence_ == pytest.approx(naive_evidence(X, y, model, 0.3, outer, inner), abs=1e-10)


@dataclass(frozen=True)
class Lopsided(pt.Model):
    """Its prior mean is not uniform, so even one row counts."""

    def transitions(self, depth):
        return np.ones((1, 1))

    def log_likelihood(self, splits, depth):
        left, right, _ = splits
        return betaln(3 + left, 1 + right) - betaln(3, 1) + (left + right) * np.log(2)


def test_a_new_model_needs_no_change():
    y = small_table(0, 6, 1)[1]
    left = (y[:, 0] < 0.5) * 1.0

    def whole(rows):
        return (
            betaln(3 + left[rows].sum(), 1 + (1 - left[rows]).sum()) - betaln(3, 1) + rows.sum() * np.log(2)
        )

    x = np.array([0.1, 0.6, 0.7, 0.8, 0.9, 0.55])
    expected = np.logaddexp(whole(x < 1), whole(x < 0.5) + whole(x >= 0.5)) - np.log(2)
    assert paper(1, 1, model=Lopsided()).fit(x, y).log_evidence_ == pytest.approx(expected)


@pytest.mark.parametrize("n_rows", [1, 5, 3000])
def test_density_is_a_ratio_of_evidences(n_rows):
    X, y = small_table(1, n_rows + 1)
    before, after = (paper(5, 6, model=pt.AdaptiveTree()).fit(X[:n], y[:n]) for n in (n_rows, n_rows + 1))
    assert before.score(X[-1:], y[-1:]) == pytest.approx(after.log_evidence_ - before.log_evidence_, abs=1e-8)


def test_inclusion_probabilities_match_the_direct_recursion_and_the_draws():
    X, y = small_table(3, 20, 1)
    fit = paper(3, 2).fit(X, y)
    settings = X, y, pt.OptionalTree(), 0.5, fit.partition_x_, fit.partition_y_
    expected = [1 - np.exp(naive_evidence(*settings, barred=j) - fit.log_evidence_) for j in range(2)]
    assert fit.inclusion_probabilities_.to_numpy() == pytest.approx(expected, abs=1e-10)
    draws = fit.sample_partitions(3000, random_state=0)
    assert [np.mean([j in tree.column for tree in draws]) for j in range(2)] == pytest.approx(
        expected, abs=0.03
    )


def test_sampled_trees_estimate_the_sum_over_flexible_trees():
    X, y = small_table(4, 25, 1)
    flexible = pt.Partition(2, 3, 0, 2, False)
    fit = paper(2, 2, model=pt.OptionalTree(), partition_x=flexible, base="uniform", random_state=0)
    fit.set_params(engine=pt.Forest(n_trees=600), n_jobs=1).fit(X, y)
    expected = naive_evidence(X, y, pt.OptionalTree(), 0.5, flexible, fit.partition_y_)
    assert fit.log_evidence_ == pytest.approx(expected, abs=0.1)


def test_map_partition_of_the_abrupt_example():
    table = reference_table("conditional.csv")
    frame = paper(7, 7).fit(table[["x1"]], table["y1"]).tree_.to_frame()
    leaves = frame[frame["column"].isna()]
    assert sorted(leaves["rule"]) == ["0.25 <= x1 < 0.5", "x1 < 0.25", "x1 >= 0.5"]
    assert leaves["rows"].sum() == len(table)
    assert (frame["stop_probability"] >= 0.5).tolist() == frame["column"].isna().tolist()


def test_binary_columns_are_cut_once_on_either_side():
    rng = np.random.default_rng(0)
    x = rng.random(40) < 0.5
    y = rng.random(40) < np.where(x, 0.8, 0.3)

    def whole(values):
        return betaln(0.5 + values.sum(), 0.5 + (~values).sum()) - betaln(0.5, 0.5)

    deep = pt.Partition.midpoint(6)
    fit = pt.ConditionalDensity(
        model=pt.OptionalTree(stop=0), partition_x=deep, partition_y=deep, base="uniform"
    )
    expected = np.logaddexp(whole(y), whole(y[x]) + whole(y[~x])) - np.log(2)
    assert fit.fit(x, y).log_evidence_ == pytest.approx(expected)


def test_selects_an_interaction_among_binary_predictors():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((300, 12)) < 0.5).add_prefix("x")
    y = rng.beta(np.where(X["x3"] ^ X["x7"], 8, 2), 4)
    included = pt.ConditionalDensity(partition_x=pt.Partition.midpoint(3)).fit(X, y).inclusion_probabilities_
    assert included[["x3", "x7"]].min() > 0.99
    assert included.drop(["x3", "x7"]).max() < 0.3


def test_too_large_a_sum_is_refused():
    X = np.random.default_rng(0).random((100, 40))
    with pytest.raises(ValueError, match=r"could need .* GB .* partition_x"):
        paper(12, 4).fit(X, X[:, 0])
    with pytest.raises(ValueError, match=r"could need .* GB .* partition_y"):
        paper(4, 12).fit(X[:, 0], X)
