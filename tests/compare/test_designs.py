import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import polyatree as pt

QUICK = {"engine": pt.Forest(4), "random_state": 0, "n_jobs": 1}


def cells(log_odds, sizes=400, seed=0):
    """Each sample's rows, of which a share `expit(log_odds)` is high in x. Returns also each row's sample."""
    rng, sample = np.random.default_rng(seed), np.repeat(np.arange(len(log_odds)), sizes)
    X = pd.DataFrame(rng.normal(size=(len(sample), 2)), columns=["x", "y"])
    X["x"] += 6 * (rng.random(len(X)) < expit(np.asarray(log_odds))[sample])
    return X, sample


def high_effect(result):
    """The effect and interval for the population that is high in x."""
    first = result.regions().iloc[0]
    assert first["rule"].startswith("x > ")
    return first


def test_pairs_are_found_and_used():
    after, patient = np.arange(16) % 2, np.arange(16) // 2
    X, unit = cells(np.linspace(-4, -0.5, 8)[patient] + 0.7 * after, 1000)
    paired = pt.compare(X, after[unit], samples=patient[unit], **QUICK)
    assert paired.p_value == 1 / 128
    assert high_effect(paired)["effect_low"] < 0.7 < high_effect(paired)["effect_high"]
    assert pt.compare(X, after[unit], samples=unit, **QUICK).p_value > 0.1
    as_blocks = pt.compare(X, after[unit], samples=unit, blocks=patient[unit], **QUICK)
    assert as_blocks.p_value == paired.p_value


def test_an_unbalanced_study():
    """One patient has one visit, and samples have from 40 to 2,000 rows."""
    after, patient = np.arange(15) % 2, np.arange(15) // 2
    X, unit = cells(np.linspace(-3, -1, 8)[patient] + after, [40, 2000, 900, 300, 500] * 3)
    result = pt.compare(X, after[unit], samples=patient[unit], **QUICK)
    assert high_effect(result)["effect_low"] < 1 < high_effect(result)["effect_high"]
    assert "8 samples, 7 of them in both groups" in " ".join(result.summary().split())


GROUP = np.arange(24) % 2
BATCH = np.where(
    np.arange(24) < 22, np.arange(24) // 2 < np.where(GROUP, 9, 2), 2 + GROUP
)  # Two lack a group.
AGE = 30 + np.arange(24) * 1.5 + 20 * GROUP


@pytest.mark.parametrize("replicated", [True, False])
@pytest.mark.parametrize(
    ("name", "values", "slope"), [("blocks", BATCH, 1.5), ("covariates", AGE - 55, 0.06)]
)
def test_a_confounder_is_adjusted_for(name, values, slope, replicated):
    found = {}
    for change in (0, 0.9):
        X, sample = cells(
            -2.5 + slope * np.minimum(values, 30 if name == "covariates" else 1) + change * GROUP
        )
        table = X.assign(group=GROUP[sample], other=values[sample])
        samples = sample if replicated else None
        found[change] = pt.compare(table, "group", samples=samples, **{name: "other"}, **QUICK)
        assert pt.compare(X, GROUP[sample], samples=samples, **QUICK).p_value < 0.05
    assert found[0].p_value > 0.05
    assert found[0].regions().empty
    assert 0 < high_effect(found[0.9])["effect_low"] < 0.9 < high_effect(found[0.9])["effect_high"]
    assert list(found[0.9].importance.index) == ["x", "y"]


@pytest.mark.parametrize("replicated", [True, False])
def test_a_trend_has_effects_per_unit(replicated):
    dose = np.arange(20) * 5.0
    X, sample = cells(-1 - 0.02 * dose)
    result = pt.compare(
        X.assign(mg=dose[sample]), "mg", samples=sample if replicated else None, trend=True, **QUICK
    )
    assert high_effect(result)["effect_low"] < -0.02 < high_effect(result)["effect_high"] < 0
    assert result.column_changes().loc["x", "shift"] == pytest.approx(np.polyfit(dose[sample], X["x"], 1)[0])
    assert list(result.groups.index) == ["0 to 20", "25 to 45", "50 to 70", "75 to 95"]
    assert result.summary().startswith("The rows change with mg")


def test_the_changed_batch_is_furthest_from_the_reference():
    X, batch = cells(np.where(np.arange(12) == 7, -1, -3))
    result = pt.compare(X, [f"b{b}" for b in batch], reference="b3", **QUICK)
    table = result.contrasts()
    assert list(table.index[table["p_value"] <= 0.05]) == ["b7"] == [table["distance"].idxmax()]
    assert "b3" not in table.index
    assert table.loc["b7", "distance_low"] < expit(-1) - expit(-3) < table.loc["b7", "distance_high"]
    assert (high_effect(result)["group"], result.distance) == ("b7", table["distance"].max())


def test_with_a_reference_effects_have_a_sign():
    X, group = cells([-1, -3])
    assert high_effect(pt.compare(X, group, **QUICK))[["group", "effect"]].tolist() == [
        0,
        pytest.approx(2, abs=0.5),
    ]
    assert high_effect(pt.compare(X, group, reference=0, **QUICK))[["group", "effect"]].tolist() == [
        1,
        pytest.approx(-2, abs=0.5),
    ]


def test_one_of_many_groups_is_found():
    groups = np.repeat(np.arange(20), 100)
    X = np.random.default_rng(0).normal(size=(2000, 3)) + np.outer(groups == 1, [0, 0.8, 0])
    assert pt.compare(X, groups, **QUICK).regions()["group"][0] == 1


@pytest.mark.parametrize("n_samples", [None, 6, 12])
def test_p_values_are_uniform_and_agree_with_the_rest(n_samples):
    rng, found = np.random.default_rng(1), []
    for seed in range(30):
        X, sample = cells(rng.normal(-1.5, 0.4 * bool(n_samples), n_samples or 2), 100, seed)
        result = pt.compare(
            X, sample % 2, samples=sample if n_samples else None, **QUICK | {"random_state": seed}
        )
        found.append(result.p_value)
        assert (result.regions(1)["p_value"] >= result.p_value).all()
        assert (result.regions(1)["probability"] <= 1 - result.prob_null).all()
        assert result.column_changes()["p_value"].min() >= result.p_value
    assert 0.36 < np.mean(found) < 0.68
    assert np.sum(np.array(found) <= 0.05) <= 4


def test_permutations_stop_when_the_answer_is_plain():
    alike, unlike = (pt.compare(*cells([-2, odds]), **QUICK) for odds in (-2, 0))
    assert (alike.diagnostics["permutations"], unlike.diagnostics["permutations"]) == (64, 0)
    few = pt.compare(*cells([-2, 0]), n_permutations=9, **QUICK)
    assert few.p_value == 0.1
    assert len(few.regions())
    assert "differ (probability" in few.summary()


def test_the_choices_can_be_given_back():
    X, group = cells([-2, -1])
    first = pt.compare(X, group, random_state=0)
    again = pt.compare(
        X,
        group,
        model=first.model,
        partition=first.partition,
        engine=first.engine,
        base=first.base,
        random_state=0,
    )
    assert (again.log_bayes_factor, again.p_value) == (first.log_bayes_factor, first.p_value)


TABLE = cells(np.zeros(8), 20)[0].assign(
    mouse=np.arange(160) // 20, arm=np.arange(160) // 80, day=np.arange(160) // 80, weight=np.arange(160.0)
)
TWO = TABLE.query("mouse in (0, 4)")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"blocks": "day"}, r"between blocks \('day'\).*no block has both"),
        (TABLE, {"samples": "mouse", "blocks": "day"}, r"between blocks \('day'\)"),
        (TABLE, {"samples": "mouse", "covariates": ["day"]}, "can be told from 'day' alone"),
        (TABLE, {"covariates": ["day"]}, "'day' all but tells the groups apart"),
        (TABLE, {"given": ["day"]}, "'day' all but tells the groups apart"),
        (TABLE, {"samples": "mouse", "covariates": ["weight"]}, "'weight' varies within sample 0.*use given"),
        (TABLE, {"samples": "mouse", "blocks": np.arange(160) % 2}, "varies within sample 0"),
        (
            TABLE.assign(age=TABLE["mouse"].replace(5, np.nan)),
            {"samples": "mouse", "covariates": "age"},
            "'age' is missing for 1 of 8 samples, first 5",
        ),
        (TWO, {"samples": "mouse"}, "2 samples leave no degrees of freedom"),
        (TABLE, {"covariates": np.arange(8)}, "160 rows, but covariates has 8"),
        (TABLE, {"reference": 2}, "reference is 2.*0, 1"),
        (TABLE, {"reference": 0, "trend": True}, "reference and trend"),
        (TABLE.assign(arm=["low", "high"] * 80), {"trend": True}, "trend needs arm to be numbers"),
        (TABLE, {"given": "z"}, "given.*'z'"),
        (TABLE[["x", "arm"]], {"given": "x"}, "none is left"),
        (TABLE, {"min_fold": 0.5}, "min_fold"),
        (TABLE, {"given": "x", "engine": pt.Exact()}, "given needs the default method"),
        (TABLE, {"engine": pt.Forest(), "base": "uniform"}, "works on ranks"),
        (TABLE, {"engine": pt.Forest(), "partition": pt.Partition()}, "max_depth=15"),
    ],
)
def test_a_design_that_cannot_answer_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        pt.compare(table, "arm", **options)


@pytest.mark.parametrize("role", ["covariates", "given"])
def test_rows_sorted_by_group_keep_their_weight_under_a_tied_column(role):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat([0, 1], 2000), "site": rng.integers(3, size=4000)})
    table["x"] = rng.normal(table["site"] + 0.25 * table["g"])
    result = pt.compare(table, "g", random_state=0, **{role: "site"})
    plain = table.groupby(["site", "g"])["x"].mean().unstack().diff(axis=1)[1].mean()
    assert result.p_value < 1e-4
    assert result.column_changes()["shift"]["x"] == pytest.approx(plain, abs=0.005)


@pytest.mark.parametrize(
    ("n_each", "usual", "is_paired"), [(20, 0.15, False), (10, 0.3, True), (5, 0.5, False)]
)
def test_an_interval_holds_where_most_samples_of_a_group_have_no_row_inside(n_each, usual, is_paired):
    rng, tube, covered = np.random.default_rng(0), np.repeat(np.arange(2 * n_each), 300), []
    truth, samples = np.log(25 / 275 * (300 - usual) / usual), tube // 2 if is_paired else tube
    for seed in range(6):
        rows = np.where(tube % 2, 25, usual) * rng.lognormal(0, 0.25, 2 * n_each)[tube]
        X = pd.DataFrame({"kind": np.where(300 * rng.random(len(tube)) < rows, "rare", "usual")})
        first = (
            pt.compare(X, tube % 2, samples=samples, engine=pt.Forest(2), random_state=seed).regions().iloc[0]
        )
        assert first["rule"] == "kind = rare"
        covered.append(first["effect_low"] < truth < first["effect_high"])
    assert sum(covered) >= 5
