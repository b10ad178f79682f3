"""Power, false discoveries and region recovery of the default `compare`, beside other two-sample tests."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict

import polyatree as pt
from benchmarks.common import data_file, run_parts, show

CENTRES, VARIANCES = np.array([[-2.5, 1.0], [1.0, -2.0], [2.0, 2.5]]), np.array([0.5, 0.7])


def scenario(name, n, differs, rng):
    """Awaya and Ma's 50-column scenarios, or a plain shift in 10 columns: two groups of n rows."""
    groups = np.repeat([0, 1], n)
    if name == "mean shift":
        return rng.normal(size=(2 * n, 10)) + 0.15 * differs * groups[:, None], groups
    noise = rng.normal(size=(2 * n, 25, 2))
    changed = np.zeros((2 * n, 25), bool)
    changed[n:, :5] = differs
    if name == "correlation":
        noise[changed, 1] = 0.75 * noise[changed, 0] + np.sqrt(1 - 0.75**2) * noise[changed, 1]
        return noise.reshape(-1, 50), groups
    component = rng.integers(3, size=(2 * n, 25))
    changed = (changed & (component == 0))[..., None]
    spread = np.sqrt(VARIANCES - 0.4 * changed * (name == "dispersion"))
    return (CENTRES[component] - 0.5 * changed * (name == "shift") + spread * noise).reshape(-1, 50), groups


def mmds(X, groups, scales):
    """The unbiased squared MMD over its null standard deviation, and itself, for each bandwidth."""
    distance = squareform(pdist(X, "sqeuclidean"))
    sign, median = 2.0 * groups - 1, np.median(distance)
    for scale in scales:
        kernel = np.exp(-distance / (median * scale**2))
        np.fill_diagonal(kernel, np.nan)
        kernel = np.nan_to_num(
            kernel - np.nanmean(kernel, axis=0) - np.nanmean(kernel, axis=1)[:, None] + np.nanmean(kernel)
        )
        value = sign @ kernel @ sign
        yield value / np.sqrt(2 * np.sum(kernel**2)), value


def classifier_auc(X, groups):
    model = HistGradientBoostingClassifier(max_iter=50, random_state=0)
    return roc_auc_score(groups, cross_val_predict(model, X, groups, cv=2, method="decision_function"))


TESTS = {
    "polyatree": lambda X, g: pt.compare(X, g, random_state=0, n_jobs=1).log_bayes_factor,
    "KS": lambda X, g: stats.ks_2samp(X[g == 0], X[g == 1], method="asymp").statistic.max(),
    "MMD": lambda X, g: max(value for _, value in mmds(X, g, 2.0 ** np.arange(-2, 3))),
    "aggregated MMD": lambda X, g: max(z for z, _ in mmds(X, g, 2.0 ** np.linspace(-2, 2, 9))),
    "classifier": classifier_auc,
}


def power(n_sets=20, tests=TESTS):
    rows = []
    for name, n in (("shift", 500), ("dispersion", 500), ("correlation", 150), ("mean shift", 250)):
        rng, truth = np.random.default_rng(1), np.repeat([False, True], n_sets)
        data = [scenario(name, n, differs, rng) for differs in truth]
        areas = {test: roc_auc_score(truth, [run(*pair) for pair in data]) for test, run in tests.items()}
        rows.append({"scenario": name, "rows a group": n} | areas)
    show(f"ROC area, {n_sets} data sets a side", rows)


def shuffled_labels(n_runs=100):
    """Real tied data with labels that mean nothing."""
    tables = {"gvhd": "gvhd_positive.csv", "wine": "wine_quality.csv", "flights": "nycflights13.csv.gz"}
    rows, rng = [], np.random.default_rng(2)
    for name, file in tables.items():
        table = pd.read_csv(data_file(f"data/{file}"))
        for ratio in (1, 10):
            labels, found, p_values = np.arange(2200) % (1 + ratio) == 0, [], []
            for _ in range(n_runs):
                X, options = table.sample(2200, random_state=rng), {"random_state": rng, "n_jobs": 1}
                found.append(len(pt.compare(X, labels, **options).regions()) > 0)
                quick = pt.compare(X, labels, n_permutations=9, engine=pt.Branching(20), **options)
                p_values.append(quick.p_value)
            tenths = np.bincount(np.rint(np.array(p_values) * 10).astype(int), minlength=11)[1:]
            uniform = stats.chisquare(tenths).pvalue
            rows.append(
                {
                    "data": name,
                    "groups": f"1:{ratio}",
                    "any region": np.mean(found),
                    "p of uniformity": uniform,
                }
            )
    show(f"Shuffled labels, {n_runs} runs", rows)


def read_cells(name):
    table = pt.read_table(data_file(f"data/{name}.csv.gz"))
    return table.select_dtypes("number"), table["condition"], table["sample"]


def random_box(X, rng, share=0.02):
    """The `share` of rows nearest in rank to a random row, on two random columns."""
    ranks = X[rng.choice(X.columns, 2, replace=False)].rank(pct=True).to_numpy()
    distance = np.abs(ranks - ranks[rng.integers(len(X))]).max(axis=1)
    return distance <= np.quantile(distance, share)


def planted_box(n_runs=10):
    X, condition, _ = read_cells("bcrxl_cytof")
    X, rng, overlaps = X[condition == "Reference"], np.random.default_rng(3), []
    for _ in range(n_runs):
        box, half = random_box(X, rng), rng.random(len(X)) < 0.5
        kept = ~(box & half & (rng.random(len(X)) < 0.8))
        found = pt.compare(X[kept], half[kept], random_state=rng, n_jobs=1).membership(X)
        overlaps.append((found[:, 0] & box).sum() / (found[:, 0] | box).sum() if found.size else 0)
    show(
        "A planted box, against the first region",
        [{"mean Jaccard": np.mean(overlaps), "least": min(overlaps)}],
    )


def known_answers():
    for name in ("spleen_flow", "bcrxl_cytof"):
        X, condition, sample = read_cells(name)
        for samples in (None, sample):
            regions = pt.compare(X, condition, samples=samples, random_state=0, n_jobs=1).regions()
            title = f"{name}, {'cells pooled' if samples is None else 'samples as replicates'}"
            show(title, regions.filter(regex="^(rule|probability|share_)").head(5).to_dict("records"))


def mock_donors(n_splits=10):
    X, condition, sample = read_cells("bcrxl_cytof")
    X, sample, rng, found = (
        X[condition == "Reference"],
        sample[condition == "Reference"],
        np.random.default_rng(4),
        [],
    )
    for _ in range(n_splits):
        mock = sample.isin(rng.choice(sample.unique(), 4, replace=False))
        result = pt.compare(X, mock, samples=sample, random_state=rng, n_jobs=1)
        found.append({"regions": len(result.regions()), "prob_null": result.prob_null})
    show("Four Reference donors against the other four", found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_parts([power, shuffled_labels, planted_box, known_answers, mock_donors])
