"""What every benchmark needs: the yardstick, timers, data files and a table printer."""

import os
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import gammaln

DATA = Path(os.environ.get("POLYATREE_DATA", Path(__file__).parents[2] / "shared"))


def seconds(work, repeats=3):
    """The least processor time of `work()`, so that neither compiling nor a busy machine counts."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


@cache
def yardstick():
    """Seconds for 20 calls of `gammaln` on a million values: a unit of time that travels between machines."""
    values = np.random.default_rng(0).uniform(0, 100, 1_000_000)
    return seconds(lambda: [gammaln(values).size for _ in range(20)])


def yardsticks(work, repeats=3):
    return seconds(work, repeats) / yardstick()


def data_file(name):
    """The path of a data file, such as "data/faithful.csv" or "benchmarks/gvhd.npz"."""
    path = DATA / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing; set POLYATREE_DATA to the folder that holds {name}")
    return path


def show(title, rows):
    """Print a list of dicts as a table."""
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.3f}'.format)}", flush=True)
