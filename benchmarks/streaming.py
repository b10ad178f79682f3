"""`compare` on data that are read a part at a time: time, memory, agreement, level and coverage."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.special import logit

import polyatree as pt
from benchmarks.common import data_file, run_parts, show
from benchmarks.compare import random_box
from polyatree.methods.streaming import passes, survey

RUNS = int(os.environ.get("RUNS", "200"))
FILES = int(os.environ.get("FILES", "100"))
READ = "import sys, polyatree as pt\nfor path in sys.argv[1:]: pt.read_table(path)"


def tube(number, n_rows=1_000_000):
    """Six populations on 20 markers. In odd tubes one of 3% doubles, and one of 0.01% appears."""
    centres = np.random.default_rng(0).normal(0, 2, (7, 20)).astype(np.float32)
    rng, is_treated = np.random.default_rng([1, number]), number % 2
    shares = np.array([0.4, 0.3, 0.15, 0.08, 0.04, 0.03 * (1 + is_treated), 1e-4 * is_treated])
    shares *= rng.lognormal(0, 0.2, 7)
    values = rng.standard_normal((20, n_rows), np.float32)
    values += centres.T[:, rng.choice(7, n_rows, p=shares / shares.sum())]
    return pd.DataFrame(values.T, columns=[f"m{j}" for j in range(20)], copy=False)


def measured(*command):
    """A process's output, with its time and its peak memory."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE) as process:
        output, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    wall, processor = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return output, {"seconds": wall, "processor seconds": processor, "peak MB": usage.ru_maxrss / 1e3}


def files():
    """Needs 80 MB of disk a file. Set FOLDER to keep them."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("FOLDER", scratch))
        paths = [folder / f"tube{i}.parquet" for i in range(FILES)]
        for i, path in enumerate(paths):
            if not path.exists():
                tube(i).to_parquet(path, use_dictionary=False)
        manifest = pd.DataFrame({"file": [path.name for path in paths], "group": np.arange(FILES) % 2})
        manifest.to_csv(folder / "manifest.csv", index=False)
        reading = measured("-c", READ, *paths)[1]
        output, whole = measured(
            "-m", "polyatree", "compare", "--manifest", folder / "manifest.csv", "--json"
        )
    show(f"{FILES} million rows of 20 columns", [{"work": "reading"} | reading, {"work": "compare"} | whole])
    print(pd.DataFrame(json.loads(output)["regions"])[["rule", "share_0", "share_1", "effect"]].to_string())


def streamed(table, seed=0, **design):
    return pt.compare(dd.from_pandas(table, npartitions=5), "g", random_state=seed, n_jobs=1, **design)


def studies():
    """By name, tables with a column g. In two, part of a random box is taken out of a random half."""
    spleen = pd.read_csv(data_file("data/spleen_flow.csv.gz")).rename(columns={"condition": "g"})
    tubes = pd.concat([tube(i, 50_000).assign(g=i % 2) for i in range(12)], ignore_index=True)
    found = {"spleen, samples": spleen, "spleen": spleen.drop(columns="sample"), "simulated": tubes}
    X, rng = spleen.drop(columns=["sample", "g"]), np.random.default_rng(5)
    for share, removed in (0.01, 0.5), (0.004, 0.8):
        group = rng.random(len(X)) < 0.5
        is_gone = random_box(X, rng, share) & group & (rng.random(len(X)) < removed)
        found[f"a box of {share:.1%}"] = X.assign(g=group)[~is_gone].reset_index(drop=True)
    return found


def overlaps(wanted, found):
    """For the first region that is `wanted`, and on average for the next two: its best Jaccard index."""
    wanted, found = wanted[:, :3].astype(np.float32), found.astype(np.float32)
    both = wanted.T @ found
    best = (both / (wanted.sum(0)[:, None] + found.sum(0) - both)).max(axis=1, initial=0)
    return {"first": best[0], "next two": best[1:].mean() if len(best) > 1 else np.nan}


def agreement():
    """With the regions of three runs in memory. The sample has one row in eight."""
    rows, kept = [], passes._KEPT_VALUES
    for name, table in studies().items():
        survey.SAMPLE_ROWS, design = len(table) // 8, {"samples": "sample" if "sample" in table else None}
        wanted = [pt.compare(table, "g", random_state=seed, **design).membership(table) for seed in (3, 4, 5)]
        found = {"another seed in memory": wanted}
        for how, passes._KEPT_VALUES in {"streamed": kept, "streamed, with few passes": 0}.items():
            found[how] = [streamed(table, seed, **design).membership(table) for seed in range(3)]
        for how, each in found.items():
            pairs = [
                overlaps(one, other) for one in wanted for other in each if one is not other and one.size
            ]
            rows.append({"study": name, "run": how} | pd.DataFrame(pairs).mean().to_dict())
    passes._KEPT_VALUES = kept
    show("Mean Jaccard index", rows)


def level():
    """Real, tied rows with labels drawn at random. The sample has one row in 15."""
    survey.SAMPLE_ROWS = 2000
    flights = pd.read_csv(data_file("data/nycflights13.csv.gz"))
    flights = flights[["dep_delay", "arr_delay", "carrier", "origin", "distance"]].sample(
        30_000, random_state=0
    )
    flights = flights.reset_index(drop=True)
    is_newark = (flights["origin"] == "EWR").to_numpy()
    kinds = {
        "even groups": lambda rng: ({"g": rng.random(30_000) < 0.5}, {}),
        "one row in 100": lambda rng: ({"g": rng.random(30_000) < 0.01}, {}),
        "three groups": lambda rng: ({"g": rng.choice(3, 30_000, p=[0.8, 0.15, 0.05])}, {}),
        "blocks, 3 to 1": lambda rng: (
            {"g": rng.random(30_000) < 0.25 + is_newark / 2},
            {"blocks": "origin"},
        ),
    }
    for name, draw in kinds.items():
        rng, found = np.random.default_rng(1), []
        for seed in range(RUNS):
            labels, design = draw(rng)
            result = streamed(flights.assign(**labels), seed, **design)
            found.append({"verdict": result.p_value <= 0.05, "any region": len(result.regions()) > 0})
        show(f"{name}, {RUNS} runs", [pd.DataFrame(found).mean().to_dict()])


def changed(kind, size, n_rows, rng):
    """The rows of group 1 have a further cluster or a shift. With samples, its size varies between them."""
    table = pd.DataFrame(rng.normal(size=(n_rows, 5)), columns=list("abcde")).assign(g=np.arange(n_rows) % 2)
    if kind == "shift":
        return table.assign(a=table["a"] + size * table["g"])
    share = size * table["g"]
    if kind == "samples":
        table["sample"] = np.arange(n_rows) % max(n_rows // 3750, 16)
        quirk = rng.lognormal(0, 0.3, table["sample"].max() + 1)[table["sample"]]
        share = 0.03 * quirk * (1 + size * table["g"])
    moved = rng.random(n_rows) < share
    table.loc[moved, ["a", "b"]] = rng.normal([1.5, -1], 0.3, (moved.sum(), 2))
    return table


def coverage():
    """From a change that only all the rows show to one that is plain in the sample, of one row in 20."""
    survey.SAMPLE_ROWS, rows = 3000, []
    for kind, sizes in {"cluster": (0.012, 0.08), "shift": (0.045, 0.2), "samples": (0.8, 2)}.items():
        for size in sizes:
            rng, runs, samples = np.random.default_rng(0), [], "sample" if kind == "samples" else None
            fresh = changed(kind, size, 3_750_000, rng)
            unit = fresh[samples or "g"].to_numpy()
            for seed in range(RUNS // 5):
                result = streamed(changed(kind, size, 60_000, rng), seed, samples=samples)
                for region, inside in zip(
                    result.regions().itertuples(), result.membership(fresh).T, strict=True
                ):
                    log_odds = logit(np.bincount(unit, inside) / np.bincount(unit))
                    truth = (log_odds[1::2].mean() - log_odds[::2].mean()) * (2 * region.group - 1)
                    covered = region.effect_low <= truth <= region.effect_high
                    runs.append({"covered": covered, "bias": region.effect - truth, "effect": truth})
            rows.append(
                {"change": f"{kind}, {size}", "regions": len(runs)} | pd.DataFrame(runs).mean().to_dict()
            )
    show(f"{RUNS // 5} runs each", rows)


def cluster():
    """What two workers send each other, as the rows and the partitions grow."""

    def partition(number, n_rows):
        return tube(number, n_rows).assign(g=number % 2, sample=number)

    rows = []
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as client:
        for n_parts, n_rows in (8, 50_000), (8, 500_000), (32, 125_000):
            frame = dd.from_map(partition, range(n_parts), n_rows=n_rows, meta=partition(0, 1))
            pt.compare(frame, "g", samples="sample", random_state=0)
            logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
            moved = sum(entry["total"] for log in logs.values() for entry in log)
            rows.append({"partitions": n_parts, "rows": n_parts * n_rows, "bytes so far": moved})
    show("Between workers", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_parts([files, agreement, level, coverage, cluster])
