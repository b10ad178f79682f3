"""Dask DataFrames, with a small sample so that most rows are only counted."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import polyatree as pt
from polyatree._run import RunContext
from polyatree.columns.ranks import RankScale
from polyatree.columns.searching import count_below
from polyatree.methods.designs.design import Contrast
from polyatree.methods.designs.strata import CountedRows, Resampled, Strata
from polyatree.methods.regions.refine import Grid
from polyatree.methods.scan.bins import Columns, rank_columns
from polyatree.methods.scan.study import set_up
from polyatree.methods.streaming import passes, survey
from polyatree.methods.streaming.nearby import Probe, Surroundings
from polyatree.methods.streaming.passes import Passes, count_scan
from polyatree.tasks.compare.fitting import Choices
from polyatree.tasks.compare.parts import survey_of
from polyatree.tasks.compare.streamed import read_strata

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAST = {"engine": pt.Forest(6), "random_state": 0, "n_jobs": 1}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 3000)


def streamed(table, groups="g", parts=4, **options):
    return pt.compare(dd.from_pandas(table, npartitions=parts), groups, **FAST | options)


def planted(n=40_000, share=0.05, seed=0, arms="AB"):
    """The last group has a further cluster in a and b."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(g=rng.choice(list(arms), n))
    moved = (table["g"] == arms[-1]) & (rng.random(n) < share)
    table.loc[moved, ["a", "b"]] = rng.normal([1.5, -1.5], 0.2, (moved.sum(), 2))
    return table


def assert_counts_every_row(result, table, groups):
    regions, inside = result.regions(1), result.membership(table, 1)
    assert len(regions)
    for name, rows in result.groups.items():
        assert rows == (groups == name).sum()
        assert regions[f"rows_{name}"].tolist() == inside[groups == name].sum(axis=0).tolist()
    nodes = result.tree.to_frame()
    assert nodes["rows"].iloc[0] == len(table)
    assert nodes.groupby("parent")["rows"].sum().iloc[1:].equals(nodes["rows"][nodes["column"].notna()])


def jaccard(one, other):
    return (one & other).sum() / (one | other).sum()


def test_rows_that_fit_in_the_sample_give_the_answer_in_memory():
    table = planted(2500, 0.2)
    one, other = streamed(table), pt.compare(table, "g", **FAST)
    assert one.summary() == other.summary()
    pd.testing.assert_frame_equal(one.regions(), other.regions())


def test_the_same_region_with_every_row_counted():
    table = planted()
    result, whole = streamed(table), pt.compare(table, "g", **FAST)
    assert result.diagnostics["sampled_rows"] < 3300
    assert "The verdict, regions and effects count every row" in result.summary().replace("\n", " ")
    assert_counts_every_row(result, table, table["g"])
    inside, first = result.membership(table)[:, 0], result.regions().iloc[0]
    assert jaccard(inside, whole.membership(table)[:, 0]) > 0.7
    plain = logit(inside[table["g"] == "B"].mean()) - logit(inside[table["g"] == "A"].mean())
    assert first["effect"] == pytest.approx(plain, abs=0.1)
    assert first["effect_high"] - first["effect_low"] < 0.8
    means = table.groupby("g").mean().diff().iloc[1]
    np.testing.assert_allclose(result.column_changes()["shift"][means.index], means, rtol=1e-6)


@pytest.fixture(params=["many passes", "few passes"])
def passes_of_either_number(request, monkeypatch):
    if request.param == "few passes":
        monkeypatch.setattr(passes, "_KEPT_VALUES", 0)


@pytest.mark.usefixtures("passes_of_either_number")
def test_a_box_that_the_sample_cannot_show_is_the_one_in_memory():
    table = planted(150_000, 0)
    box = table["a"].between(0.2, 0.4) & table["c"].between(-0.5, -0.2)
    table = table[~(box & (table["g"] == "B") & (table.index % 3 > 0))].reset_index(drop=True)
    result, whole = streamed(table), pt.compare(table, "g", **FAST)
    assert len(result.regions()) == len(whole.regions()) == 1
    assert jaccard(result.membership(table)[:, 0], whole.membership(table)[:, 0]) > 0.85
    assert result.regions()["effect"][0] == pytest.approx(np.log(3), abs=0.25)
    assert result.tree.to_frame()["probability"].max() > 0.99


def test_counts_near_a_box_are_the_plain_ones():
    table, run = planted(9000), RunContext(np.random.default_rng(0))
    found = survey_of(dd.from_pandas(table, npartitions=3), {"groups": "g"}, 0, 1, False)
    columns = Columns(tuple("abc"), rank_columns(found.sample.rows.frame, run, found.values).scales)
    grid, group = Grid.of(columns.rank(table)), (table["g"] == "B").to_numpy(int)
    above = [scale.middles > 0.7 for scale in columns.scales]
    boxes, contrast = [{0: above[0], 1: ~above[1]}, {1: above[1]}, {2: above[2]}], Contrast(1, 0)
    cells = Passes.of_cells(found, columns, run)
    near = Surroundings(cells, len(table), columns.scales, {contrast: np.eye(2)})
    [nearby], overlaps = near.count([Probe(contrast, boxes[0])], boxes, run)
    tables = nearby.by_cell()
    for j, allowed in enumerate(above):
        others = grid.inside({k: own for k, own in boxes[0].items() if k != j})
        np.testing.assert_allclose(tables[:, grid.span(j)].sum(axis=1), np.bincount(group[others]))
        wanted = np.bincount(group[others & allowed[grid.cells[j]]])
        np.testing.assert_allclose(tables[:, grid.span(j)] @ allowed, wanted, rtol=1e-9 if j < 2 else 0.03)
    for one, other in itertools.product(boxes, repeat=2):
        both = overlaps.inside(one) & overlaps.inside(other)
        np.testing.assert_array_equal(
            np.bincount(overlaps.stratum, overlaps.counts * both),
            np.bincount(group, grid.inside(one) & grid.inside(other)),
        )


def test_a_small_study_is_read_three_times_however_long_its_search():
    frame, readings = dd.from_pandas(planted(), npartitions=2), itertools.count()
    frame = frame.map_partitions(lambda own: (own, next(readings))[0], meta=frame._meta)
    assert len(pt.compare(frame, "g", **FAST).regions())
    assert next(readings) == 3 * 2


@pytest.mark.usefixtures("passes_of_either_number")
def test_a_population_too_rare_for_the_sample_is_found():
    table = planted(120_000, 0)
    rare = table.index[table["g"] == "B"][:150]
    table.loc[rare, ["a", "b"]] = np.random.default_rng(1).normal([3.1, 1], 0.1, (150, 2))
    table = table.sample(frac=1, random_state=0)
    result = streamed(table.reset_index(drop=True))
    assert jaccard(result.membership(table)[:, 0], table.index.isin(rare)) > 0.7


def test_a_shift_too_slight_for_the_sample_is_found_and_listed():
    table = planted(200_000, 0)
    table["c"] += 0.035 * (table["g"] == "B")
    result = streamed(table)
    assert result.p_value < 0.001
    assert result.column_changes().sort_values("p_value").index[0] == "c"
    first = result.regions().iloc[0]
    assert "c" in first["rule"]
    assert 0 <= first["effect_low"] < 0.07 < first["effect_high"] + 0.03
    assert_counts_every_row(result, table, table["g"])


def test_the_scan_s_sums_are_those_of_all_the_rows():

    table, run = planted(2800, 0.1, arms="ABC"), RunContext(np.random.default_rng(0))
    table["dose"] = np.random.default_rng(1).integers(90, size=len(table))
    for labels, trend in ({"groups": "g"}, False), ({"groups": "dose"}, True):
        found = survey_of(dd.from_pandas(table, npartitions=2), labels, 0, 1, False)
        of_strata = read_strata(found, Choices(None, None, None, "ranks"), trend, None)[0]
        strata, frame = Strata(of_strata, found.counts), found.sample.rows.frame
        ranked, layout = rank_columns(frame, run), strata.of_rows(found.sample.stratum)
        tests, prior = set_up(ranked, [], None, layout, pt.ScanningTree(), (4, 4), run)
        counted = CountedRows(strata)
        cells = Passes.of_cells(found, Columns(tuple(frame), ranked.scales), run)
        sums = count_scan(cells, prior.scan, len(found.counts), counted.lanes, run)
        np.testing.assert_allclose(
            counted.observe(prior.scan, sums), tests.observe(prior.scan, run), atol=2e-3
        )


def study(seed=0, change=1.0):
    """Eight patients at two visits, in two batches. A population's log odds rise by `change`."""
    rng, parts = np.random.default_rng(seed), []
    for patient, base in enumerate(rng.normal(-2.5, 0.5, 8)):
        for visit, n in enumerate(rng.integers(1000, 4000, 2)):
            is_member = rng.random(n) < expit(base + change * visit + rng.normal(0, 0.1))
            part = pd.DataFrame(rng.normal(size=(n, 3)) + [5, 0, 0] * is_member[:, None], columns=list("abc"))
            parts.append(part.assign(g=visit, patient=f"p{patient}", batch=patient % 2, age=30 + patient))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "design",
    [
        {"samples": "patient"},
        {"samples": "tube", "blocks": "batch", "covariates": ["age"]},
        {"samples": "patient", "trend": True},
        {"blocks": "patient"},
        {"trend": True, "blocks": "batch"},
        {"covariates": "age"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:column 'a' is autocorrelated")
@pytest.mark.usefixtures("passes_of_either_number")
def test_designs_agree_with_memory(design):
    table = study(change=1.5).assign(tube=lambda own: own["patient"] + own["g"].astype(str))
    used = pd.Series([value for key, value in design.items() if key != "trend"]).explode().tolist()
    table = table[["a", "b", "c", "g", *used]]
    result, whole = streamed(table, **design), pt.compare(table, "g", **FAST | design)
    assert result.p_value < 0.02
    assert_counts_every_row(result, table, table["g"])
    assert jaccard(result.membership(table)[:, 0], whole.membership(table)[:, 0]) > 0.7
    one, other = result.regions().iloc[0], whole.regions().iloc[0]
    assert one["effect"] == pytest.approx(other["effect"], abs=0.25)
    shifts = [each.column_changes()["shift"]["a"] for each in (result, whole)]
    assert shifts[0] == pytest.approx(shifts[1], abs=0.1 if "covariates" in design else 1e-4)
    assert one.index.equals(other.index)


@pytest.mark.parametrize("samples", [None, "patient"])
@pytest.mark.filterwarnings("ignore:column . is autocorrelated")
def test_given(samples):
    table = study()[["a", "b", "c", "g", "patient"]]
    table["b"] += table["a"] / 2 + 2.0 * (table["a"] > 2.5) * table["g"]
    result = streamed(table if samples else table.drop(columns="patient"), samples=samples, given="a")
    first = result.regions().iloc[0]
    assert first["rule"].startswith("b ")
    assert_counts_every_row(result, table, table["g"])
    among = table.query(first["rule"].partition(" among ")[2])
    assert first["share_1"] == first["rows_1"] / (among["g"] == 1).sum()
    assert result.diagnostics["tested_rows"] == result.diagnostics["sampled_rows"]


def test_a_small_group_is_sampled_well():
    table = planted(share=0.4)
    table = table[(table["g"] == "A") | (table.index < 400)]
    result = streamed(table, parts=7)
    assert result.distance == pytest.approx(0.4, abs=0.12)
    assert_counts_every_row(result, table, table["g"])


def test_values_that_the_sample_misses_are_counted_as_themselves():
    table = planted(share=0).assign(label="usual", flag=0.0, day=pd.Timestamp("2024-01-01"))
    table["day"] += pd.to_timedelta(np.random.default_rng(0).integers(300, size=len(table)), "D")
    rows = table.index[table["g"] == "B"]
    table.loc[rows[100:20_000:250], "label"] = "new"
    table.loc[rows[-1], "flag"], table.loc[rows[7], "c"] = 1, np.nan
    result = streamed(table)
    assert result.regions()["rule"].iloc[0] == "label = new"
    assert "flag" in result.column_changes().index
    assert_counts_every_row(result, table, table["g"])


def test_a_rule_on_a_pile_admits_only_that_value():
    scale = RankScale.fit(pd.Series([0.3] * 3 + [5.0] * 50 + [9.5, 11.0]))
    pile = np.array([False, True, False, False])
    assert scale.describe_cells("x", pile) == "x = 5"
    assert scale.admits(pile, pd.Series([4.9, 5, 5.1, np.nan])).tolist() == [False, True, False, False]


@pytest.mark.parametrize("n_values", [2, 1024, 1025, 10**6])
def test_quick_cells_are_the_plain_ones(n_values):
    column = pd.Series(np.random.default_rng(0).integers(n_values, size=60_000) / 7).mask(
        lambda own: own.index == 5
    )
    scale = RankScale.fit(column)
    np.testing.assert_array_equal(scale.known_cells(column), scale.cells(column))


@pytest.mark.parametrize(
    "shape",
    [np.exp, np.round, lambda x: x**9, lambda x: 4e307 * x.clip(-4, 4), lambda x: 1e-320 * x, np.sign],
)
@pytest.mark.parametrize("n_borders", [1, 2, 9, 5000])
def test_values_are_placed_among_borders_of_any_spacing(shape, n_borders):
    values = shape(np.random.default_rng(0).normal(size=60_000))
    borders = np.unique(values[:n_borders])
    np.testing.assert_array_equal(count_below(borders, values), borders.searchsorted(values))


def test_labels_beside_the_frame_and_empty_or_unequal_partitions():
    table = planted()
    frame = dd.from_pandas(table, npartitions=40)
    frame = frame.map_partitions(lambda own: own.iloc[: 1000 * (own.index[0] < 6000) + own.index[0] % 7 * 2])
    result = pt.compare(frame[["a", "b"]], frame["g"], **FAST)
    assert result.diagnostics["sampled_rows"] > 2500
    assert result.groups.sum() == len(frame)
    assert list(result.importance.sort_index().index) == ["a", "b"]


def test_a_result_takes_a_dask_frame():
    table = planted(share=0.2)
    result, table = streamed(table), table.assign(kind=np.where(table["c"] > 1, "high", "low"))
    frame = dd.from_pandas(table, npartitions=3)
    np.testing.assert_array_equal(result.membership(frame), result.membership(table))
    np.testing.assert_allclose(result.score_samples(frame), result.score_samples(table))
    pd.testing.assert_frame_equal(result.profile(frame), result.profile(table), atol=0.01)


def test_it_is_saved_and_reported(tmp_path):
    result = streamed(planted())
    pt.save(result, tmp_path / "c.ptree")
    assert pt.load(tmp_path / "c.ptree").summary() == result.summary()
    result.report(tmp_path / "c.html")
    assert "40,000 rows" in (tmp_path / "c.html").read_text()


def test_neighbouring_rows_are_still_checked():
    table = planted(share=0).sort_values("g", ignore_index=True)
    table["a"] = table["a"].ewm(alpha=0.003).mean()
    with pytest.warns(UserWarning, match="'a' is autocorrelated"):
        streamed(table)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (
            lambda t: t.assign(a=t["a"].mask(t.index == 10_005, np.inf)),
            {},
            "partition 1: column 'a' .* row 5",
        ),
        (lambda t: t.assign(g=t["g"].mask(t.index == 30_002)), {}, "partition 3: groups is missing .* row 2"),
        (lambda t: t, {"samples": "tube"}, "samples: .*'tube'"),
        (lambda t: t, {"engine": pt.Exact()}, "X.compute()"),
        (lambda t: t.assign(g=t.index), {"trend": True, "parts": 1}, "'g' has 40,000 distinct values"),
        (lambda t: t.assign(id=t.index.astype(str)), {}, "'id' has .* categories"),
        (lambda t: t.iloc[:0], {}, "X has no rows"),
        (
            lambda t: t.assign(s=t["g"] + (t.index % 3).astype(str), age=t.index == 39_999),
            {"samples": "s", "covariates": "age"},
            r"'age' varies within sample .* and 39999\)",
        ),
    ],
)
def test_bad_input(spoil, options, message):
    with pytest.raises(ValueError, match=message):
        streamed(spoil(planted()), **options)


def test_rows_that_change_between_passes_are_refused():
    rng = np.random.default_rng(0)
    frame = dd.from_pandas(planted(), npartitions=2)
    frame = frame.map_partitions(lambda own: own.iloc[rng.integers(5000) :], meta=frame._meta)
    with pytest.raises(ValueError, match=r"partition .: its rows changed"):
        pt.compare(frame, "g", **FAST)


def test_labels_in_memory_take_the_frame_into_memory():
    table = planted(1000, 0.3)
    result = pt.compare(dd.from_pandas(table[["a", "b"]], npartitions=2), table["g"].to_numpy(), **FAST)
    assert result.summary() == pt.compare(table[["a", "b", "g"]], "g", **FAST).summary()


@pytest.mark.parametrize("share", [0.5, 0.01])
def test_a_sample_s_shuffles_are_like_those_of_all_the_rows(share):
    table, run = planted(20_000, 0), RunContext(np.random.default_rng(0))
    table["g"] = np.arange(len(table)) % round(1 / share) == 0
    found = survey_of(dd.from_pandas(table, npartitions=2), {"groups": "g"}, 0, 1, False)
    strata = Strata(read_strata(found, Choices(None, None, None, "ranks"), False, None)[0], found.counts)
    nulls = []
    for frame, stratum in (
        (found.sample.rows.frame, found.sample.stratum),
        (table[["a", "b", "c"]], table["g"]),
    ):
        layout = strata.of_rows(np.asarray(stratum, int))
        tests, prior = set_up(rank_columns(frame, run), [], None, layout, pt.ScanningTree(), (2, 6), run)
        tests.observe(prior.scan, run)
        tests = tests if nulls else Resampled(layout, CountedRows(strata), prior.scan)
        is_small = (prior.scan.shares > 0.004) & (prior.scan.shares < 0.02)
        nulls.append(
            np.quantile(next(tests.shuffled(64, run))[: len(is_small)][is_small], [0.002, 0.5, 0.998])
        )
    np.testing.assert_allclose(*nulls, atol=0.25)
