"""Related samples: accuracy, speed, clustering and held-out scores. Name some parts to run only those."""

import time

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import polyatree as pt
from benchmarks.common import data_file, run_parts, seconds, show, yardstick
from polyatree.models.base import Splits
from polyatree.models.replicates import ReplicateTree

GRID = (np.arange(1024) + 0.5) / 1024
UNIFORM = stats.uniform()
SCENARIOS = {  # Christensen and Ma, section 6.1: the components and their mean weights.
    "smooth": ([UNIFORM, stats.beta(2, 2), stats.beta(30, 10), stats.beta(10, 30)], [0.1, 0.1, 0.4, 0.4]),
    "spikes": ([UNIFORM, *(stats.uniform(low, 0.02) for low in (0.18, 0.49, 0.8))], [0.1, 0.3, 0.3, 0.3]),
    "mixed": (
        [UNIFORM, stats.uniform(0.25, 0.25), stats.beta(2, 2, 0.25, 0.25), stats.beta(4000, 6000)],
        [0.1, 0.3, 0.4, 0.2],
    ),
}
PEER_L1 = {"smooth": 0.265, "spikes": 0.290, "mixed": 0.307}  # The HAPT package, as recorded; it is not run.


def paper_model():
    choices = {"model": pt.HierarchicalTree(), "partition": pt.Partition.midpoint(10), "engine": pt.Exact()}
    return pt.HierarchicalDensity(**choices, base="uniform", bounds=(0, 1), n_jobs=1)


def draw_mixtures(components, weights, n_rows, rng):
    """`n_rows` rows for each row of `weights` (samples, components), and their samples."""
    counts = rng.multinomial(n_rows, weights)
    rows = [part.rvs(n, random_state=rng) for row in counts for part, n in zip(components, row, strict=True)]
    return np.concatenate(rows), np.repeat(np.arange(len(weights)), n_rows)


def scenario(name, seed, dirichlet_total=10):
    """Rows, their samples, and the samples' densities on the grid."""
    rng, (components, mean) = np.random.default_rng(seed), SCENARIOS[name]
    weights = rng.dirichlet(dirichlet_total * np.array(mean), 10)
    return *draw_mixtures(components, weights, 100, rng), weights @ [part.pdf(GRID) for part in components]


def dispersion_example(seed, n_samples=100, n_rows=300):
    """Section 6.2: rows, their samples, and the true dispersion on the grid."""
    rng, components = np.random.default_rng(seed), [stats.beta(2, 2), stats.beta(1, 12), stats.beta(12, 1)]
    middle, side = rng.beta(80, 20, n_samples), rng.random(n_samples)
    weights = np.c_[middle, side * (1 - middle), (1 - side) * (1 - middle)]
    densities = weights @ [part.pdf(GRID) for part in components]
    return *draw_mixtures(components, weights, n_rows, rng), densities.std(axis=0) / densities.mean(axis=0)


def cluster_example(seed, sizes=(15, 10, 5), n_rows=300, shapes=((1, 5), (3, 3), (5, 1))):
    """Section 6.3: rows, their samples, and each sample's cluster."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    share = rng.beta(10, 10, len(truth))
    weights = np.c_[share, np.eye(len(sizes))[truth] * (1 - share[:, None])]
    return *draw_mixtures([UNIFORM, *(stats.beta(*shape) for shape in shapes)], weights, n_rows, rng), truth


def sample_densities(estimator, x, samples):
    estimator.fit(x, samples)
    return np.exp([estimator.score_samples(GRID, sample) for sample in range(10)])


def accuracy():
    rows = []
    for name in SCENARIOS:
        row, data = (
            {"scenario": name, "HAPT (recorded)": PEER_L1[name]},
            [scenario(name, s) for s in range(20)],
        )
        for label, estimator in (
            ("paper's model", paper_model()),
            ("defaults", pt.HierarchicalDensity(bounds=(0, 1))),
        ):
            row[label] = np.mean(
                [abs(sample_densities(estimator, x, s) - truth).mean() for x, s, truth in data]
            )
        rows.append(row)
    show("L1 error of the sample densities, mean of 20 data sets", rows)


def dispersion():
    x, samples, truth = dispersion_example(0)
    curves = {"truth": truth, "paper's model": paper_model().fit(x, samples).dispersion(GRID)}
    curves["defaults"] = pt.HierarchicalDensity(bounds=(0, 1)).fit(x, samples).dispersion(GRID)
    zones = {"x < 0.05": GRID < 0.05, "0.3 < x < 0.7": abs(GRID - 0.5) < 0.2, "x > 0.95": GRID > 0.95}
    rows = [
        {"": name} | {zone: curve[at].mean() for zone, at in zones.items()} for name, curve in curves.items()
    ]
    show("Mean dispersion, 100 samples of 300 rows", rows)


def clusters():
    def run(name, x, samples, truth, **options):
        start = time.process_time()
        result = pt.cluster_samples(x, samples, bounds=(0, 1), random_state=0, n_jobs=1, **options)
        cost = (time.process_time() - start) / yardstick()
        rand = adjusted_rand_score(truth, result.labels)
        return {
            "case": name,
            "clusters": result.n_clusters,
            "Rand": rand,
            "r_hat": result.r_hat,
            "yardsticks": cost,
        }

    rows = [run(f"30 samples, seed {seed}", *cluster_example(seed)) for seed in range(3)]
    shapes = (1, 5), (3, 3), (5, 1), (2, 4), (4, 2), (8, 8), (20, 10), (1, 2)  # Some overlap, so chains move.
    large = cluster_example(0, (80, 60, 40, 30, 25, 15, 10, 5), 265, shapes)
    rows.append(run("265 samples, 4 chains of 250 sweeps", *large, n_sweeps=250))
    show("Clustering: adjusted Rand index and time", rows)


def held_out():
    reads = pd.read_csv(data_file("data/dnase_read_starts.csv"))
    flights = pd.read_csv(data_file("data/nycflights13.csv.gz")).dropna(subset="arr_delay")
    rows = [
        _held_out("DNase read starts", reads[["position"]], reads["individual"]),
        _held_out("arrival delays by destination", flights[["arr_delay"]], flights["dest"]),
        _held_out("departure delays by destination", flights[["dep_delay"]], flights["dest"]),
    ]
    show("Mean log density of a held-out half of each sample", rows)


def _held_out(name, X, samples):
    """Samples of under ten rows are only trained on. Each rival is tried with two estimators."""
    shuffled = samples.sample(frac=1, random_state=0)
    test = (shuffled.groupby(shuffled).cumcount() % 2 == 1).sort_index()
    test &= samples.map(samples.value_counts()) >= 10
    options = {"bounds": (X.min().item(), X.max().item()), "random_state": 0, "n_jobs": 1}

    def as_one_sample(rows):
        train, held_out = X[rows & ~test], X[rows & test]
        one = pt.HierarchicalDensity(**options).fit(train, np.zeros(len(train))).score_samples(held_out, 0)
        return np.c_[one, pt.Density(**options).fit(train).score_samples(held_out)]

    shared = pt.HierarchicalDensity(**options).fit(X[~test], samples[~test])
    alone = np.concatenate([as_one_sample(samples == sample) for sample in samples[test].unique()])
    return {
        "data": name,
        "hierarchical": shared.score(X[test], samples[test]),
        "pooled": as_one_sample(samples.notna()).mean(axis=0).max(),
        "each alone": alone.mean(axis=0).max(),
    }


def splits():
    rng, rows = np.random.default_rng(0), []
    for n_samples in 6, 16:
        sizes = np.round(10 ** rng.uniform(0, 5, 5000) * rng.random((n_samples, 1))).astype(int)
        left = rng.binomial(sizes, rng.beta(20, 20, sizes.shape))
        batch = Splits(left.astype(float), (sizes - left).astype(float), np.full(5000, 0.5))
        models = ReplicateTree(pt.ScanningTree(), (0, 1) * (n_samples // 2)), pt.HierarchicalTree()
        costs = {type(m).__name__: seconds(lambda m=m, b=batch: m.log_likelihood(b, 0)) * 200 for m in models}
        rows.append({"samples": n_samples} | costs)
    show("Microseconds a split, with up to 100,000 rows a sample", rows)


if __name__ == "__main__":
    run_parts([accuracy, dispersion, clusters, held_out, splits])
