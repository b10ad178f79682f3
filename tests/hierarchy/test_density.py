import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import polyatree as pt
from benchmarks.hierarchy import GRID, dispersion_example, paper_model, sample_densities, scenario
from tests import naive
from tests.data import external, reference_cases, reference_points, reference_table
from tests.hierarchy import dense


def plain(depth=5, **options):
    choices = {
        "model": pt.HierarchicalTree(),
        "partition": pt.Partition.midpoint(depth),
        "engine": pt.Exact(),
    }
    return pt.HierarchicalDensity(**choices | {"base": "uniform", "bounds": (0, 1)} | options)


@pytest.fixture(scope="module")
def related():
    table = reference_table("related.csv")
    return table["x1"].to_numpy(), table["sample"].to_numpy()


def test_reference_case(related):
    (case,) = reference_cases("hierarchy")
    fit, points = plain(case["max_depth"]).fit(*related), reference_points(4, 1)
    assert fit.log_evidence_ == pytest.approx(case["log_evidence"], abs=1e-5)
    np.testing.assert_allclose(fit.score_samples(points), case["log_common_density"], atol=1e-6)
    np.testing.assert_allclose(fit.score_samples(points, "a"), case["log_density_of_a"], atol=1e-6)
    np.testing.assert_allclose(fit.variance(points), case["variance"], rtol=1e-5)
    wanted = np.sqrt(case["variance"]) / np.exp(case["log_common_density"])
    np.testing.assert_allclose(fit.dispersion(points), wanted, rtol=1e-5)


def test_evidence_with_thousands_of_rows_a_sample():
    rng, samples = np.random.default_rng(0), np.repeat(range(3), 8000)
    X, estimator = rng.beta(2 + samples / 10, 5)[:, None], plain(4)
    wanted = naive.log_evidence(X, estimator.model, estimator.partition, samples, dense.hierarchical)
    assert estimator.fit(X, samples).log_evidence_ == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(("n_cuts", "engine", "error"), [(1, pt.Exact(), 1e-4), (3, pt.SMC(4000), 0.05)])
def test_engines_sum_over_every_tree(n_cuts, engine, error):
    rng, samples = np.random.default_rng(0), np.arange(60) % 3
    X = rng.beta(1 + samples[:, None], 3, (60, 2))
    model, partition = pt.HierarchicalTree(3, n_grid=1), pt.Partition(2, n_cuts, 0.01, 2)
    fit = plain(model=model, partition=partition, engine=engine, random_state=0).fit(X, samples)
    wanted = naive.log_evidence(X, model, partition, samples, dense.hierarchical)
    assert fit.log_evidence_ == pytest.approx(wanted, abs=error)


def test_densities_are_ratios_of_evidences(related):
    x, samples = related
    fit = plain(8).fit(x, samples)
    for point in 0.01, 0.4, 0.999:
        for label, sample in ("a", "a"), ("new", None):
            gain = plain(8).fit([*x, point], [*samples, label]).log_evidence_ - fit.log_evidence_
            assert fit.score_samples([point], sample)[0] == pytest.approx(gain, abs=1e-4)


def test_variance_is_a_difference_of_evidence_ratios_even_in_empty_boxes():
    x, samples = [0.1, 0.12, 0.2, 0.3], [0, 0, 1, 1]
    fit = plain(6).fit(x, samples)
    for point in 0.11, 0.4, 0.9:
        one, two = (plain(6).fit([*x, point, point], samples + new).log_evidence_ for new in ([2, 2], [2, 3]))
        wanted = np.exp(one - fit.log_evidence_) - np.exp(two - fit.log_evidence_)
        assert fit.variance([point])[0] == pytest.approx(wanted, rel=1e-3)


def test_answers_are_in_the_users_units(related):
    x, samples = related
    unit, wide = plain().fit(x, samples), plain(bounds=(0, 8)).fit(8 * x, samples)
    assert wide.log_evidence_ == pytest.approx(unit.log_evidence_ - len(x) * np.log(8))
    np.testing.assert_allclose(wide.variance(8 * GRID), unit.variance(GRID) / 64)
    np.testing.assert_allclose(wide.dispersion(8 * GRID), unit.dispersion(GRID))
    assert (wide.score_samples([9])[0], wide.variance([9])[0]) == (-np.inf, 0)
    assert np.isnan(wide.dispersion([9])[0])


def test_adding_samples_equals_fitting_them(related):
    x, samples = related
    whole, later = plain().fit(x, samples), (samples == "a") | (np.arange(len(x)) % 7 == 0)
    grown = plain().fit(x[~later], samples[~later]).add(x[later], samples[later])
    assert grown.log_evidence_ == pytest.approx(whole.log_evidence_)
    pd.testing.assert_series_equal(grown.samples_.sort_index(), whole.samples_)
    np.testing.assert_allclose(grown.score_samples(x, samples), whole.score_samples(x, samples))


def test_a_new_sample_given_its_rows(related):
    x, samples = related
    others = plain().fit(x[samples != "a"], samples[samples != "a"])
    before = others.log_evidence_
    wanted = plain().fit(x, samples).score_samples(GRID, "a")
    np.testing.assert_allclose(others.score_samples(GRID, given=x[samples == "a"]), wanted, atol=1e-9)
    assert others.log_evidence_ == before


def test_empirical_bayes_beats_every_decay_on_a_grid():
    x, samples, _ = scenario("spikes", 0)
    fit = plain(7, model=None).fit(x, samples)
    assert plain(7, model=fit.model_).fit(x, samples).log_evidence_ == pytest.approx(fit.log_evidence_)
    for decay in (-2, -2), (-1, -1), (-1, 1), (0, 0), (1, -1), (2, 2):
        assert (
            plain(7, model=pt.HierarchicalTree(decay=decay)).fit(x, samples).log_evidence_ < fit.log_evidence_
        )


@pytest.mark.parametrize(("name", "error"), [("smooth", 0.221), ("spikes", 0.267), ("mixed", 0.246)])
def test_the_papers_scenarios(name, error):
    data = [scenario(name, seed) for seed in range(10)]
    assert (
        np.mean([abs(sample_densities(paper_model(), x, s) - truth).mean() for x, s, truth in data])
        < error + 0.015
    )


def test_dispersion_is_high_where_samples_vary():
    x, samples, _ = dispersion_example(0)
    curve = pt.HierarchicalDensity(bounds=(0, 1)).fit(x, samples).dispersion(GRID)
    assert min(curve[:50].mean(), curve[-50:].mean()) > 1.3 * curve[300:700].mean()


@pytest.mark.parametrize("ids", [[3, 1, 20], [0.5, 1.5, -1.0], ["b", "a", "=c"]])
def test_uneven_samples_and_any_ids(ids):
    x, samples = np.random.default_rng(0).beta(2, 5, 3003), np.repeat(ids, [1, 2, 3000])
    fit = pt.HierarchicalDensity(bounds=(0, 1)).fit(x, samples)
    assert fit.samples_[ids].tolist() == [1, 2, 3000]
    for sample in [*ids, None]:
        assert np.exp(fit.score_samples(GRID, sample)).mean() == pytest.approx(1, abs=0.01)
    assert fit.sample(4000, ids[2], random_state=0).mean() == pytest.approx(2 / 7, abs=0.015)


def test_typed_columns_and_threads():
    rng, samples = np.random.default_rng(0), np.arange(600) % 3
    kind = np.where(rng.random(600) < 0.1 + 0.4 * samples, "u", "v")
    X = pd.DataFrame({"x": rng.normal(samples), "n": rng.poisson(3, 600), "kind": kind})
    one, two = (pt.HierarchicalDensity(random_state=0, n_jobs=n).fit(X, samples) for n in (1, 2))
    np.testing.assert_array_equal(
        one.score_samples(X, samples), two.score_samples(X[X.columns[::-1]], samples)
    )
    assert one.score(X, samples) > one.score(X) + 0.2
    assert (one.variance(X) > 0).all()
    assert list(one.sample(5, 0)) == list(one.feature_names_in_) == list(X)
    assert one.tree_.to_frame()["rows"][0] == 600


def test_a_tree_with_no_cuts():
    fit = plain(partition=pt.Partition(), engine=pt.SMC(5), model=None).fit([0.2, 0.7], [0, 1])
    assert (fit.log_evidence_, fit.score([0.3], 1), fit.variance([0.3])[0]) == (0, 0, 0)


def test_estimator_conventions(related):
    with pytest.raises(NotFittedError):
        plain().variance([0.5])
    fit = clone(plain()).fit(*related)
    assert pickle.loads(pickle.dumps(fit)).score(GRID, "a") == fit.score(GRID, "a")
    assert fit.score_samples(np.empty((0, 1)), []).shape == (0,)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda fit: fit.fit([0.1, 0.2, 0.3], ["a", None, "b"]), "samples is missing .* row 1"),
        (lambda fit: fit.fit([0.1, 0.2, 0.3], [1, 2, np.nan]), "samples is missing .* row 2"),
        (lambda fit: fit.fit([0.1, 0.2, 0.3], ["a", np.nan, "b"]), "samples is missing .* row 1"),
        (lambda fit: fit.fit([0.1, 0.2], ["a"]), "lengths must match"),
        (lambda fit: fit.fit(np.full(10_001, 0.5), np.arange(10_001)), "limit of 10,000"),
        (lambda fit: fit.set_params(model=pt.AdaptiveTree()).fit([0.1], [0]), "model must be"),
        (lambda fit: plain(12).fit(np.full((5000, 5), 0.5), np.zeros(5000)), "could need"),
        (lambda fit: fit.score_samples([0.5], "z"), "sample 'z' is not among"),
        (lambda fit: fit.score_samples([0.5], "a", given=[0.5]), "not both"),
        (lambda fit: fit.add([0.5, 1.5], ["z", "z"]), "'x0' is 1.5 in row 1"),
    ],
)
def test_bad_input_is_named_and_leaves_the_fit(related, action, message):
    fit = plain().fit(*related)
    before = fit.score(GRID, "a")
    with pytest.raises(ValueError, match=message):
        action(fit)
    assert fit.score(GRID, "a") == before


def test_sharing_beats_pooling_and_fitting_alone_on_real_reads():
    reads = pd.read_csv(external("data/dnase_read_starts.csv")).sample(frac=1, random_state=1)
    x, who = reads["position"], reads["individual"]
    test = reads.groupby("individual").cumcount() % 4 == 1

    def fit(rows, samples):
        return pt.HierarchicalDensity(bounds=(10160989, 10162012)).fit(x[rows], samples[rows])

    shared = fit(~test, who)
    assert shared.score(x[test], who[test]) > fit(~test, x * 0).score(x[test])
    some = who.unique()[:10]
    alone = sum(fit(~test & (who == s), who).score_samples(x[test & (who == s)], s).sum() for s in some)
    assert shared.score_samples(x[test & who.isin(some)], who[test & who.isin(some)]).sum() > alone


def test_the_base_suits_the_data():
    rng, samples = np.random.default_rng(0), np.arange(3000) % 5
    spiky = rng.choice(512, 3000, p=rng.dirichlet(np.full(512, 0.5)))
    fits = [
        pt.HierarchicalDensity(bounds=(0, 511)).fit(x, samples) for x in (spiky, rng.lognormal(size=3000))
    ]
    assert [fit.base_ for fit in fits] == ["uniform", "margins"]
    assert np.exp(fits[0].score_samples(np.arange(512), 0)).sum() == pytest.approx(1)


def test_a_forest_gives_densities_but_no_evidence(related):
    fit = pt.HierarchicalDensity(engine=pt.Forest(3), bounds=(0, 1), random_state=0).fit(*related)
    assert np.exp(fit.score_samples(GRID, "a")).mean() == pytest.approx(1, abs=0.01)
    assert np.isnan(fit.log_evidence_)
