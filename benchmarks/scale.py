"""Default fits as tables grow, on two threads, at 10 million rows, and from the command line."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

import polyatree as pt
from benchmarks.common import data_file, in_new_process, peak_megabytes, run_parts, seconds, show, yardstick
from benchmarks.compare import read_cells

ONE = {"random_state": 0, "n_jobs": 1}
TASKS = {  # Each with the rows and columns to start from.
    "compare": (lambda X, labels: pt.compare(X, labels % 2, **ONE), 50_000, 5),
    "Density": (lambda X, _: pt.Density(**ONE).fit(X), 3000, 3),
    "ConditionalDensity": (lambda X, _: pt.ConditionalDensity(**ONE).fit(X[:, 1:], X[:, 0]), 3000, 4),
    "HierarchicalDensity": (lambda X, labels: pt.HierarchicalDensity(**ONE).fit(X, labels), 3000, 3),
    "cluster_samples": (lambda X, labels: pt.cluster_samples(X, labels, n_sweeps=40, **ONE), 3000, 3),
    "InfiniteTree": (lambda X, _: pt.InfiniteTree().fit(X), 100_000, 2),
}


def table(n_rows, n_columns):
    """Rows of ten samples. The second column bends with the first, and the odd samples are shifted."""
    X, labels = np.random.default_rng(0).normal(size=(n_rows, n_columns)), np.arange(n_rows) % 10
    X[:, 0] += 0.3 * (labels % 2)
    X[:, 1] += X[:, 0] ** 2
    return X, labels


def cost(work):
    start = time.process_time()
    megabytes = peak_megabytes(work)
    return (time.process_time() - start) / yardstick(), megabytes


def task_cost(name, n_rows, n_columns):
    run = TASKS[name][0]
    run(*table(600, n_columns))
    return cost(partial(run, *table(n_rows, n_columns)))


def growth():
    rows = []
    for name, (_, n, d) in TASKS.items():
        base, tall, wide = (
            np.array(in_new_process(task_cost, name, *size)) for size in ((n, d), (10 * n, d), (n, 10 * d))
        )
        titles = "yardsticks", "MB", "time, 10x rows", "MB, 10x rows", "time, 10x columns", "MB, 10x columns"
        rows.append(
            {"task": name, "from": f"{n:,} x {d}"}
            | dict(zip(titles, [*base, *tall / base, *wide / base], strict=True))
        )
    show("Cost, and its growth as a multiple", rows)


def ten_million():
    time_taken, megabytes = in_new_process(task_cost, "compare", 10_000_000, 20)
    show("compare on 10,000,000 x 20", [{"yardsticks": time_taken, "added MB": megabytes, "input MB": 1600}])


def cells_cost(replicates):
    X, condition, sample = read_cells("bcrxl_cytof")
    samples = sample if replicates else None
    pt.compare(X[::100], condition[::100], samples=sample[::100] if replicates else None, **ONE)
    return cost(lambda: pt.compare(X, condition, samples=samples, **ONE))


def cells():
    costs = {replicates: in_new_process(cells_cost, replicates) for replicates in (False, True)}
    show(
        "compare on bcrxl_cytof",
        [{"samples": key, "yardsticks": t, "MB": mb} for key, (t, mb) in costs.items()],
    )


def wall_seconds(work, repeats=2):
    return seconds(work, repeats, time.perf_counter)


def threads():
    X, labels = table(200_000, 50)
    few, groups = X[:20_000, :20], labels % 2
    paper = {"model": pt.ScanningTree(), "partition": pt.Partition(), "engine": pt.SMC(), "base": "uniform"}
    runs = {
        "compare": partial(pt.compare, X, groups),
        "permutations": partial(pt.compare, few, groups[:20_000], n_permutations=24),
        "SMC": partial(pt.compare, X[:40_000], groups[:40_000], **paper),
        "Forest": lambda **how: pt.Density(engine=pt.Forest(), **how).fit(few[:, :10]),
        "Boosting": lambda **how: pt.Density(**how).fit(np.sin(few[:, :10].cumsum(axis=1))),
    }
    rows = []
    for name, run in runs.items():
        one, two = (wall_seconds(partial(run, random_state=0, n_jobs=n_jobs)) for n_jobs in (1, 2))
        rows.append({"fit": name, "seconds on one": one, "speed-up on two": one / two})
    show("Threads", rows)


def start_up():
    files = [data_file(f"data/gvhd_{name}.csv") for name in ("control", "positive")]
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.run, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache}
        )
        compare = partial(run, [sys.executable, "-m", "polyatree", "compare", *files, "--jobs", "1"])
        times = {
            "--help": wall_seconds(partial(run, [sys.executable, "-m", "polyatree", "--help"]), 5),
            "compare on GvHD, first run": wall_seconds(compare, 1),
            "compare on GvHD, later runs": wall_seconds(compare, 3),
        }
    show(
        "From start to exit", [{"command": name, "yardsticks": t / yardstick()} for name, t in times.items()]
    )


if __name__ == "__main__":
    run_parts([start_up, cells, threads, growth, ten_million])
