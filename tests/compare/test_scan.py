"""The scan's fast parts against naive twins."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import polyatree as pt
from polyatree._run import RunContext
from polyatree.columns.ranks import RankScale
from polyatree.methods.designs import rows
from polyatree.methods.designs.moderated import Nuisance, VariancePrior, fit_nuisance
from polyatree.methods.designs.rows import _shuffles
from polyatree.methods.regions.refine import Grid, _add_to_rows, _best_set, _set_cost
from polyatree.methods.scan.bins import rank_columns
from polyatree.methods.scan.boxes import Family
from polyatree.methods.scan.evidence import log_factor
from polyatree.methods.scan.study import set_up
from polyatree.tasks.compare.design import Adjustment, read_design

N = 400


def study(groups=None, given=(), depth=3, **design):
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(N) < 0.1, np.nan, rng.normal(size=N))
    table = pd.DataFrame(
        {"a": rng.normal(size=N), "b": rng.poisson(2, N), "c": rng.choice(list("uvw"), N), "d": gaps}
    )
    run, groups = RunContext(rng), np.arange(N) % 2 if groups is None else groups
    layout, _ = read_design(N, groups, design.get("samples"), Adjustment(design.get("blocks")), False, None)
    tests, prior = set_up(
        rank_columns(table, run), list(given), None, layout, pt.ScanningTree(), (3, depth), run
    )
    return tests, prior, run


@pytest.mark.parametrize(("given", "depth"), [((), 3), ((), 7), ((0, 2), 3)])
def test_every_box_sums_its_own_rows(given, depth):
    _, prior, run = study(given=given, depth=depth)
    scan, lanes = prior.scan, run.rng.normal(size=(N, 3)).astype(np.float32)
    grid, sums = Grid.of(scan.ranked), scan.sum_lanes(lanes, run, squares=True)
    by_weight = scan.sum_weights(np.arange(N, dtype=np.int32) % 3, lanes[:, 0].astype(float), 3, run)
    for test in run.rng.choice(scan.n_boxes, 300, replace=False):
        sheet, conditions = scan.box(test)
        inside = grid.inside(conditions)
        np.testing.assert_allclose(sums.inside[test], lanes[inside].sum(axis=0), atol=1e-3)
        np.testing.assert_allclose(
            by_weight.inside[test], np.bincount(np.arange(N) % 3, lanes[:, 0] * inside), atol=1e-6
        )
        if sheet.column in conditions and given:
            happened = grid.inside({sheet.column: conditions.pop(sheet.column)})
            chance = scan.outcomes.chance(sheet.column, happened.astype(int)) * grid.inside(conditions)
            np.testing.assert_allclose(sums.expected[test], chance @ lanes, atol=1e-3)
    np.testing.assert_allclose(sums.squares, scan.directions.features(slice(None)) ** 2 @ lanes, atol=1e-2)


def test_features_are_their_formulas():
    directions = study()[1].scan.directions
    x = directions.scores(slice(None)).astype(float)
    total, radius, components = x.sum(axis=1), (x**2).sum(axis=1), x @ directions.loadings
    products = x[:, directions.pairs].prod(axis=2)
    plain = np.c_[x, x**2, products, total, radius, total**2 - radius, components, components**2]
    np.testing.assert_allclose(
        directions.features(slice(None)).T, (plain - plain.mean(0)) / plain.std(0), atol=1e-4
    )


def test_a_boxs_z_is_pearsons():
    tests, prior, run = study()
    z, grid = tests.observe(prior.scan, run)[0], Grid.of(prior.scan.ranked)
    for test in range(0, prior.first[4], 7):
        table = pd.crosstab(grid.inside(prior.scan.box(test)[1]), np.arange(N) % 2)
        pearson = stats.chi2_contingency(table, correction=False).statistic
        assert z[test] ** 2 == pytest.approx(pearson * (N - 1) / N, abs=1e-3)


@pytest.mark.parametrize("design", [{}, {"groups": np.arange(N) < 40}, {"blocks": np.arange(N) // 50}])
def test_the_bayes_factor_is_seldom_large_under_shuffles(design):
    tests, prior, run = study(**design)
    tests.observe(prior.scan, run)
    factors = np.exp(prior.weigh(next(tests.shuffled(600, run))).total)
    assert 0.3 < factors.clip(0, 50).mean() < 1.2
    assert np.mean(factors > 10) <= 0.02


def test_shuffles_stay_within_blocks():
    block = np.arange(N) // 100
    tests, _, run = study(np.arange(N) % 10 <= 2 * block, blocks=block)
    regressor = tests._regressor(tests.contrasts[0])
    lanes = _shuffles(regressor, 5, run)
    for own in range(4):
        assert (np.sort(regressor.residual[block == own]) == np.sort(lanes[block == own], axis=0).T).all()
    assert len(np.unique(lanes, axis=1).T) == 5


def test_the_trees_recursion_matches_every_assignment_of_states():
    tests, prior, run = study(depth=2)
    z = 2 * tests.observe(prior.scan, run)[0][:, None]
    cuts = log_factor(0.9 * z[prior.first[np.argmax(prior.family == Family.CUT)] :][:3, 0].astype(float))
    moves, total, weight = [prior.model.transitions(depth) for depth in range(2)], 0, 0
    for states in itertools.product(range(3), repeat=3):
        chance = (
            moves[0][1, states[0]]
            * moves[1][states[0], states[1]]
            * moves[1][states[0], states[2]]
            * (0 in states)
        )
        total, weight = total + chance * np.exp(cuts[np.array(states) == 0].sum()), weight + chance
    assert prior._scan_trees(z)[0, 0] == pytest.approx(np.log(total / weight))


def test_the_regressions_match_least_squares():
    rng = np.random.default_rng(1)
    nuisance, y, noise = (
        Nuisance(np.arange(12) // 4, rng.normal(size=(12, 2))),
        rng.normal(size=(5, 12)),
        rng.random((5, 12)),
    )
    fits, terms = (
        fit_nuisance(y, noise, np.full(12, 0.1), nuisance),
        np.c_[np.eye(3)[nuisance.block], nuisance.covariates],
    )
    for test, weight in enumerate(1 / (noise + 0.1)):
        hat = terms @ np.linalg.solve(terms.T * weight @ terms, terms.T * weight)
        np.testing.assert_allclose(fits.scores[test], weight * (y[test] - hat @ y[test]), atol=1e-10)
        np.testing.assert_allclose(fits.information[test], weight * (1 - np.diag(hat)))
    np.testing.assert_allclose(fits.df, 7)


def test_the_variances_prior_is_recovered_and_gives_normal_z():
    rng, n = np.random.default_rng(2), 20_000
    y = rng.normal(size=(n, 6)) * np.sqrt(3 * 8 / rng.chisquare(8, (n, 1)))
    fits = fit_nuisance(y, np.zeros(y.shape), np.ones(6), Nuisance(np.zeros(6, int), np.empty((6, 0))))
    prior = VariancePrior.fit(fits.squares, fits.df, fits.counting)
    assert (prior.df, np.exp(prior.log_scales.mean())) == pytest.approx((8, 3), rel=0.12)
    z = prior.z(fits, fits.scores @ np.array([[1, -1] * 3]).T / np.sqrt(6))
    assert np.mean(np.abs(z) > 2.576) == pytest.approx(0.01, abs=0.003)


def test_best_set_matches_every_set():
    for scores in np.random.default_rng(3).normal(0, 3, (30, 7)):
        chosen = np.empty(7, bool)
        cost = _best_set(scores, chosen)
        sets = [np.array(each) for each in itertools.product([False, True], repeat=7)][1:-1]
        assert scores[chosen].sum() - cost == pytest.approx(
            max(scores[s].sum() - _set_cost(7, s.sum()) for s in sets)
        )


def test_a_long_column_has_a_border_at_each_round_number():
    scale = RankScale.fit(pd.Series(np.random.default_rng(4).normal(size=50_000)))
    borders = {scale.boundary(cell) for cell in range(1, scale.n_cells)}
    assert borders >= {value / 10 for value in range(-25, 26)}
    assert scale.n_cells < 5000


@pytest.mark.parametrize("n_edges", [0, 1, 2, 8, 9, 200])
def test_rows_get_their_cells_terms_however_many_edges_there_are(n_edges):
    rng = np.random.default_rng(n_edges)
    cells, out = rng.integers(0, 60_000, 1001).astype(np.uint16), rng.integers(0, 3, 1001).astype(np.int8)
    edges = np.sort(rng.choice(np.unique(cells), n_edges, replace=False))
    by_cell = (edges.searchsorted(np.arange(60_000), "right") % 3 - 1).astype(np.int8)
    wanted = out + by_cell[cells]
    _add_to_rows(out, cells, by_cell)
    assert np.array_equal(out, wanted)


@pytest.mark.parametrize("reference", [None, 1])
def test_counts_by_group_and_block_measure_a_box_as_its_rows_do(monkeypatch, reference):
    rng = np.random.default_rng(0)
    block, inside, among = rng.integers(4, size=900), rng.random(900) < 0.1, rng.random(900) < 0.8
    groups = rng.binomial(2, 0.1 + 0.1 * block + 0.2 * inside)
    layout, _ = read_design(900, groups, None, Adjustment(block, None), False, reference)
    quick = rows.RowTests(layout, None)
    monkeypatch.setattr(rows, "_MOST_CLASSES", 0)
    plain = rows.RowTests(layout, None)
    for contrast in layout.design.contrasts:
        np.testing.assert_allclose(quick.residuals(contrast), plain.residuals(contrast), atol=1e-7)
        found, wanted = (each.measure(contrast, inside, among, None) for each in (quick, plain))
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
