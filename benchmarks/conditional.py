"""Conditional densities: speed, growth, the paper's four examples, and real tables.

`python -m benchmarks.conditional` runs every part; name some to run only those, as in `... speed tables`.
The first example has the paper's constants; those of the others are chosen here.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import polyatree as pt
from benchmarks import peers, speed
from benchmarks.common import data_file, peak_megabytes, run_parts, seconds, show, yardstick, yardsticks

PTT_SCORES = {100: 56.9, 500: 67.3, 2500: 74.7}  # Recorded for PTT 0.2.0 `cond.opt`, on other data sets.
NGBOOST_SCORES = {"power_plant": -0.118, "housing": -0.447}

default = partial(pt.ConditionalDensity, random_state=0, n_jobs=1)


def paper(depth_x, depth_y, **options):
    """The paper's method, on the unit cube unless told otherwise."""
    depths = {"partition_x": pt.Partition.midpoint(depth_x), "partition_y": pt.Partition.midpoint(depth_y)}
    return default(**({"base": "uniform", "bounds_x": (0, 1), "bounds_y": (0, 1)} | depths | options))


def deep():
    ranks = speed.spleen_ranks(None)["X"]
    X, y, model = ranks[:, :2], ranks[:, 2:], paper(10, 10)
    model.fit(X[:50], y[:50])
    row = {"MB": peak_megabytes(lambda: model.fit(X, y)), "fit": yardsticks(lambda: model.fit(X, y), 1)}
    row["score 1,000"] = yardsticks(lambda: model.score_samples(X[:1000], y[:1000]), 2)
    show(f"Exact at depths 10 and 10, 300,000 spleen cells, in yardsticks of {yardstick():.2f} s", [row])


def abrupt_rows(n_rows, rng):
    x = rng.beta(2, 2, n_rows)
    a, b = np.array([[30, 20], [10, 30], [0.5, 0.5]])[np.digitize(x, [0.25, 0.5])].T
    y = rng.beta(a, b)
    return x, y, stats.beta(a, b).logpdf(y)


def smooth_rows(n_rows, rng):
    """A bivariate normal with means 0.6 and 0.4, deviations 0.1 and correlation 0.5."""
    x = rng.normal(0.6, 0.1, n_rows)
    law = stats.norm(0.4 + 0.5 * (x - 0.6), 0.1 * np.sqrt(0.75))
    y = law.rvs(random_state=rng)
    return x, y, law.logpdf(y)


def score_per_100(draw, methods, n_rows):
    """The mean over 10 data sets of 2,000 test points, whose luck is taken out by the true density."""
    scores, best = [], draw(2_000_000, np.random.default_rng(0))[2].mean()
    for seed in range(10):
        rng = np.random.default_rng([seed, n_rows])
        (x, y, _), (new_x, new_y, truth) = draw(n_rows, rng), draw(2000, rng)
        found = {name: method.fit(x, y).score(new_x, new_y) for name, method in methods.items()}
        scores.append({name: score - truth.mean() + best for name, score in found.items()})
    return {"rows": n_rows} | dict(100 * pd.DataFrame(scores).mean()) | {"truth": 100 * best}


class PTT:
    """The R package's `cond.opt`, on the same data sets as ours."""

    def fit(self, x, y):
        self.rows = {"x": x, "y": y}
        return self

    def score(self, x, y):
        call = "cond.opt(x, y, new_x, new_y, max.resX = 8, max.resY = 10)$predictive_densities"
        return peers.evaluate("PTT", f"mean(log({call}))", self.rows | {"new_x": x, "new_y": y})


def abrupt():
    methods = {
        "paper's method": paper(8, 10),
        "default": default(),
        "default with bounds": default(bounds_x=(0, 1), bounds_y=(0, 1)),
    }
    methods |= {"PTT, run here": PTT()} if peers.is_installed("PTT") else {}
    rows = [score_per_100(abrupt_rows, methods, n) | {"PTT, recorded": PTT_SCORES[n]} for n in PTT_SCORES]
    show("Abrupt change: log score per 100 test points", rows)


def smooth():
    methods = {"paper's method": paper(8, 10, bounds_x=None, bounds_y=None), "default": default()}
    show(
        "Smooth change: log score per 100 test points",
        [score_per_100(smooth_rows, methods, n) for n in PTT_SCORES],
    )


def chain(n_rows, rng):
    """30 binary predictors, each equal to the one before with probability 0.7."""
    flips = rng.random((n_rows, 30)) < np.r_[0.5, np.full(29, 0.3)]
    return pd.DataFrame(flips.cumsum(axis=1) % 2 == 1, columns=[f"x{j}" for j in range(1, 31)])


def selection_rows(n_rows, rng):
    """y is Beta(1, 6) if x5 and not x20 and x30; Beta(12, 16) if x5 and x20; and otherwise Beta(3, 4)."""
    X = chain(n_rows, rng)
    cases = [X.x5 & ~X.x20 & X.x30, X.x5 & X.x20]
    return X, rng.beta(np.select(cases, [1, 12], 3), np.select(cases, [6, 16], 4))


def selection():
    methods = {"paper's method": paper(4, 8, bounds_x=None), "default": default()}
    rows, relevant = [], ["x5", "x20", "x30"]
    for n_rows in (200, 500):
        for name, method in methods.items():
            found, start = [], time.process_time()
            for seed in range(3):
                X, y = selection_rows(n_rows, np.random.default_rng([seed, n_rows]))
                included = method.fit(X, y).inclusion_probabilities_
                found.append(dict(included[relevant]) | {"greatest other": included.drop(relevant).max()})
            cost = {"seconds": (time.process_time() - start) / 3}
            rows.append({"rows": n_rows, "method": name} | dict(pd.DataFrame(found).mean()) | cost)
    show("Selection among 30 binary predictors: mean inclusion probability over 3 data sets", rows)


def independence_rows(n_rows, dependent, rng):
    """y is Beta(0.5, 0.5) if x1 and x2 agree, and otherwise Beta(2, 2), which has the same mean."""
    X = chain(n_rows, rng).iloc[:, :10]
    shape = np.where((X.x1 == X.x2) if dependent else rng.random(n_rows) < 0.7, 0.5, 2)
    return X, rng.beta(shape, shape)


def independence():
    rows = []
    for dependent, n_rows, n_sets in ((False, 100, 100), (True, 100, 20), (True, 400, 10)):
        p_values = []
        for seed in range(n_sets):
            X, y = independence_rows(n_rows, dependent, np.random.default_rng([seed, n_rows, dependent]))
            test = partial(pt.independence_test, X, y, n_permutations=19, random_state=seed, n_jobs=1)
            p_values.append([test().p_value, test(symmetric=True).p_value])
        rejected = dict(
            zip(("rejected", "symmetric"), np.mean(np.array(p_values) <= 0.05, axis=0), strict=True)
        )
        rows.append({"dependent": dependent, "rows": n_rows, "data sets": n_sets} | rejected)
    show("The test at level 0.05, with 10 binary predictors", rows)


def real_tables():
    for name in NGBOOST_SCORES:
        with np.load(data_file(f"benchmarks/{name}.npz")) as data:
            yield name, data["train"], data["test"]
    galaxies = pd.read_csv(data_file("data/sdss_redshift.csv"))
    values = galaxies[[*"ugriz", "redshift"]].to_numpy()
    yield "sdss_redshift", values[galaxies["split"] == "train"], values[galaxies["split"] == "test"]


def tables():
    x, y, _ = smooth_rows(200, np.random.default_rng(0))
    default().fit(x, y).score(x, y)  # Compile.
    rows = []
    for name, train, test in real_tables():
        X, y, model = test[:, :-1], test[:, -1], default()
        cost = seconds(partial(model.fit, train[:, :-1], train[:, -1]), 1)
        start = time.process_time()
        score, scoring = model.score(X, y), time.process_time() - start
        low, high = model.predict_quantiles(X, [0.05, 0.95]).T
        rows.append(
            {
                "table": name,
                "score": score,
                "NGBoost": NGBOOST_SCORES.get(name),
                "90% cover": np.mean((low <= y) & (y <= high)),
                "fit seconds": cost,
                "score seconds": scoring,
            }
        )
    show("The default on held-out rows: the last column given the others", rows)


if __name__ == "__main__":
    run_parts([deep, abrupt, smooth, selection, independence, tables])
