"""Inputs for tests: the reference cases, and real data sets that the repository does not carry."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
EXTERNAL = Path(os.environ.get("POLYATREE_DATA", Path(__file__).parents[2] / "shared"))


def reference_cases(task):
    return [case for case in json.loads((REFERENCE / "expected.json").read_text()) if case["task"] == task]


def reference_table(name):
    return pd.read_csv(REFERENCE / name)


def reference_points(n_rows, n_columns):
    return reference_table("points.csv").to_numpy()[:n_rows, :n_columns]


def external(name):
    """The path of a real data file, such as "data/faithful.csv". Skips the test where it is absent."""
    path = EXTERNAL / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project; set POLYATREE_DATA to its folder")
    return path
