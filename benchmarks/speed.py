"""Our time and memory beside the R packages', at their own settings, on one thread.

A peer is timed here if `Rscript` can load it. Otherwise its time is one that was recorded on a two-core AMD
EPYC, scaled to this machine by a timing of `gammaln` on either side of each of our runs. PTT can crash at
depth 12, where its 32-bit binomial coefficients overflow; the recorded time then stands in too.

Each of our times covers the checks of the input and what the peer returns: for a density the evidence,
the representative tree and the scores; for a comparison the probability of the null and the representative
tree with its effects. Our regions, which no peer finds, are timed apart. The floor is one pass over the rows
for each level of the trees.
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

import polyatree as pt
from benchmarks import hierarchy, peers
from benchmarks.common import (
    data_file,
    gammaln_seconds,
    in_new_process,
    kernel_seconds,
    peak_megabytes,
    seconds,
    show,
)
from benchmarks.compare import scenario
from benchmarks.scenarios import SCENARIOS, highdim

UNIT = {"base": "uniform", "random_state": 0, "n_jobs": 1}
PTT_MODEL = {"n_states": 6, "stop": 0.2}


class Case(NamedTuple):
    peer: str
    recorded: float  # the peer's time, as a multiple of `gammaln_seconds`
    megabytes: float
    n_levels: int
    make_data: object  # rng -> arrays by name
    run: object  # those arrays -> a comparison, or anything
    in_r: str


def rows_of(law, n_train, n_test):
    return lambda rng: {"X": law.sample(n_train, rng), "test": law.sample(n_test, rng)}


def shifted(rng):
    X, groups = scenario("shift", 2000, True, rng)
    return {"X": (X - X.min(axis=0) + 0.01) / (np.ptp(X, axis=0) + 0.02), "groups": groups}


def spleen_ranks(_):
    table = pt.read_table(data_file("data/spleen_flow.csv.gz"))
    ranks = (rankdata(table[["FSC-A", "FSC-H", "CD3", "CD19"]], axis=0) - 0.5) / len(table)
    return {"X": ranks, "groups": (table["condition"] == "WT").to_numpy(int)}


def density(model, partition, engine):
    options = {"model": model, "partition": partition, "engine": engine, "bounds": (0, 1), **UNIT}
    return lambda X, test: pt.Density(**options).fit(X).score_samples(test)


def comparison(partition, engine):
    options = {"model": pt.ScanningTree(), "partition": partition, "engine": engine, "bounds": (0, 1), **UNIT}

    def run(X, groups):
        result = pt.compare(X, groups, **options)
        assert result.tree.details["effect"].size  # The call has found the tree, but no region.
        return result

    return run


def conditional(X, groups):
    depths = {"partition_x": pt.Partition.midpoint(8), "partition_y": pt.Partition.midpoint(8)}
    model = pt.ConditionalDensity(model=pt.OptionalTree(), bounds_x=(0, 1), bounds_y=(0, 1), **depths, **UNIT)
    model.fit(X[:, :2], X[:, 2:])


def related(_):
    X, samples, _ = hierarchy.scenario("smooth", 0)
    return {"X": X, "samples": samples}


def pooled(X, samples):
    hierarchy.sample_densities(hierarchy.paper_model(), X, samples)


CASES = {
    "SMC, Blocks, 1,000 rows": Case(
        "SMCMP", 46, 247, 10, rows_of(SCENARIOS["blocks"], 1000, 5000),
        density(pt.AdaptiveTree(), pt.Partition(10), pt.SMC(1000)), "smc.apt(X, test, max.resol = 10)",
    ),
    "SMC, 10,000 x 10": Case(
        "SMCMP", 280, 508, 15, rows_of(highdim(10), 10_000, 5000),
        density(pt.AdaptiveTree(), pt.Partition(15), pt.SMC(1000)), "smc.apt(X, test, max.resol = 15)",
    ),
    "SMC comparison, 4,000 x 50": Case(
        "SMCMP", 380, 1155, 15, shifted,
        comparison(pt.Partition(15), pt.SMC(1000)), "smc.mrs(X, c(groups) + 1, max.resol = 15)",
    ),
    "Exact, Clusters, 100,000 rows": Case(
        "PTT", 10, 91, 12, rows_of(SCENARIOS["clusters"], 100_000, 1000),
        density(pt.AdaptiveTree(**PTT_MODEL), pt.Partition.midpoint(12), pt.Exact()),
        "apt(X, test, max.resol = 12)",
    ),
    "Exact, 20,000 x 5": Case(
        "PTT", 320, 245, 10, rows_of(highdim(5), 20_000, 1000),
        density(pt.AdaptiveTree(**PTT_MODEL), pt.Partition.midpoint(10), pt.Exact()),
        "apt(X, test, max.resol = 10)",
    ),
    "Exact comparison, 300,000 x 4": Case(
        "MRS", 23, 208, 8, spleen_ranks,
        comparison(pt.Partition.midpoint(8), pt.Exact()), "mrs(X, c(groups) + 1, K = 7)",
    ),
    "Exact conditional, 300,000 x (2 + 2)": Case(
        "PTT", 300, 609, 16, spleen_ranks,
        conditional, "cond.opt(X[, 1:2], X[, 3:4], max.resX = 8, max.resY = 8)",
    ),
    "Hierarchy, 10 samples x 100": Case(
        "HAPT", 12, np.nan, 10, related, pooled, "HAPT(c(X), c(samples) + 1, maxlevel = 10)",
    ),
}  # fmt: skip


def measure(name, arrays):
    """Our times and our peak memory beyond that of a tiny fit, which loads the kernels."""
    warnings.filterwarnings("ignore", "SMC's islands")  # The peer's settings are too few particles for these.
    case = CASES[name]
    case.run(**{key: values[:: len(values) // 20] for key, values in arrays.items()})
    run = partial(case.run, **arrays)
    found = {"MB": peak_megabytes(run)}
    n_runs = int(np.clip(3 / seconds(run, 1), 5, 15))
    times, scales = [], [gammaln_seconds(4)]
    for _ in range(n_runs):
        times.append(seconds(run, 1))
        scales.append(gammaln_seconds(4))
    found["s"] = np.median(times)
    found["scaled"] = np.median(2 * np.array(times) / np.add(scales[1:], scales[:-1]))
    found["floor"] = case.n_levels * seconds(np.ascontiguousarray(arrays["X"]).sum, 20)
    found["kernels"] = kernel_seconds(run)
    if isinstance(run(), pt.Comparison):
        found["with regions"] = seconds(lambda: run().regions(), 2)
    return found


def where_time_goes(name, found):
    shares = {module: time / found["s"] for module, time in found["kernels"].most_common()}
    return {
        "case": name,
        "ms": 1000 * found["s"],
        "floor, ms": 1000 * found["floor"],
        "Python and NumPy": f"{max(1 - sum(shares.values()), 0):.0%}",
        "kernels": ", ".join(f"{module} {share:.0%}" for module, share in shares.items() if share > 0.04),
    }


def peer_seconds(case, arrays):
    """None if the peer is not installed, or fails."""
    try:
        return peers.seconds(case.peer, case.in_r, arrays) if peers.is_installed(case.peer) else None
    except RuntimeError as error:
        print(error, file=sys.stderr)
        return None


def main(words=()):
    """Run the cases whose names hold any of the `words`, or all."""
    rows, profiles = [], []
    for name, case in CASES.items():
        if words and not any(word in name for word in words):
            continue
        print(name, file=sys.stderr)
        arrays = case.make_data(np.random.default_rng(0))
        found = in_new_process(measure, name, arrays)
        timed = peer_seconds(case, arrays)
        theirs = timed or case.recorded * found["s"] / found["scaled"]
        rows.append(
            {
                "case": name,
                "peer": f"{case.peer} ({'timed here' if timed else 'recorded'})",
                "their s": theirs,
                "our s": found["s"],
                "times faster": round(theirs / found["s"]),
                "their MB": case.megabytes,
                "our MB": round(found["MB"]),
                "with regions, s": found.get("with regions", np.nan),
            }
        )
        profiles.append(where_time_goes(name, found))
    show("Processor seconds, the median of 5 to 15 runs", rows)
    show("Where the time goes", profiles)


if __name__ == "__main__":
    main(sys.argv[1:])
