import csv
import os
from pathlib import Path

import pandas as pd
import pytest

from polyatree.io.output import atomic_write, check_outputs, write_csv


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("old")


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["./in.csv"], "overwrite the input"),
        (["soft.csv"], "overwrite the input"),
        (["hard.csv"], "overwrite the input"),
        (["out.csv", None, "here/out.csv"], "other output"),
        (["."], "folder"),
        (["new/"], "folder"),
        (["nowhere/out.csv"], "does not exist"),
        (["x" * 300], "cannot be written"),
    ],
)
def test_unsafe_outputs_are_refused(outputs, message):
    os.symlink("in.csv", "soft.csv")
    os.symlink(".", "here")
    os.link("in.csv", "hard.csv")
    with pytest.raises(ValueError, match=message):
        check_outputs(outputs, ["in.csv"])


def test_checking_leaves_nothing_behind():
    check_outputs(["out.csv", None], ["in.csv"])
    assert os.listdir() == ["in.csv"]


def test_a_failed_write_changes_nothing():
    def interrupted():
        with atomic_write("in.csv") as file:
            file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (os.listdir(), Path("in.csv").read_text()) == (["in.csv"], "old")


def test_a_write_keeps_links_and_permissions():
    os.chmod("in.csv", 0o600)
    os.symlink("in.csv", "link.csv")
    with atomic_write("link.csv") as file:
        file.write(b"new")
    assert (Path("in.csv").read_text(), os.stat("in.csv").st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_and_numbers_stay_numbers(dtype):
    text = ["=1+1", "+a", "-3 < x", "@SUM(A1)", " =1", "\t1", "\uff1d1"]
    frame = pd.DataFrame({"=name": pd.Series([*text, "é;=1", None], dtype=dtype), "x": -0.1 - 0.2})
    write_csv(frame, "out.csv")
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", *(f"'{cell}" for cell in text), "é;=1", "")
    assert set(numbers[1:]) == {"-0.30000000000000004"}
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert frame.iloc[0, 0] == "=1+1"
