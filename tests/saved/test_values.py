"""Labels, tables and arrays keep their types."""

import datetime as dt
import enum
import io
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

from polyatree.saved.archive import Archive, read_archive, write_archive
from polyatree.saved.values import Decoder, Encoder
from tests.saved.examples import assert_same

DAYS = pd.date_range("2024-10-26 02:30", periods=3, tz="UTC")
LABELS = [
    *(None, True, 2**80, -0.0, np.nan, -np.inf, "", "nan", "\0é\ud800", b"\xff", pd.NA, pd.NaT),
    *(np.float32(0.1), np.float64("inf"), np.uint64(2**63 + 1), np.bool_(True), np.str_("a")),
    *(np.datetime64("2024-01", "M"), np.timedelta64(3, "h"), Decimal("1.10"), Fraction(1, 3)),
    *(("a", (1, 2.0)), frozenset([1]), UUID(int=7), Path("a/b.fcs"), pd.Interval(0, 1, "left")),
    *(dt.date(2024, 2, 29), dt.time(1, 2, 3, 4), dt.timedelta(-1, 2, 3), pd.Period("2024Q1")),
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    *(pd.Timestamp("2024-01-01 00:00:00.000000001+05:30"), pd.Timestamp("1500-01-01"), pd.Timedelta(1)),
]
COLUMNS = {
    "float32": np.array([np.inf, np.nan, 0.1], np.float32),
    "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
    "objects": np.array(["a", None, np.nan], object),
    "text as objects": np.array(["a", "b", "c"], object),
    "tuples": pd.Series([(1, 2), (3, 4), (5, 6)]),
    "text": pd.Series(["a", None, "1"]),
    "string": pd.array(["a", None, ""], "string[python]"),
    "arrow string": pd.array(["a", None, ""], "string[pyarrow]"),
    "Int64": pd.array([2**62 + 1, None, 0], "Int64"),
    "Float32": pd.array([0.5, None, np.inf], "Float32"),
    "boolean": pd.array([True, None, False]),
    "ordered": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "bins": pd.cut([1, 2, 3], 2),
    "dates as categories": pd.Categorical(DAYS.tz_convert("Asia/Tokyo")),
    "seconds": DAYS.tz_localize(None).as_unit("s"),
    "utc": DAYS,
    "zone": DAYS.tz_convert("Europe/Paris").insert(0, pd.NaT)[:3],
    "offset": DAYS.tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3, closed="both"),
    "arrow decimal": pd.array([Decimal("1.5"), None, 2], pd.ArrowDtype(pa.decimal128(5, 2))),
    "arrow text": pd.array(["a", None, "b"], pd.ArrowDtype(pa.string())),
    "sparse": pd.arrays.SparseArray([0, 1, 0]),
}


def again(value):
    encoder, file = Encoder(), io.BytesIO()
    write_archive(Archive([encoder.encode(value), encoder.shared], encoder.arrays), file)
    file.seek(0)
    (node, shared), arrays, _ = read_archive(file)
    return Decoder(arrays, shared).decode(node)


@pytest.mark.parametrize("label", LABELS, ids=ascii)
def test_labels(label):
    assert_same(again(label), label)


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_and_indexes(name):
    column = pd.Series(COLUMNS[name], dtype=COLUMNS[name].dtype, name=("a", 1))
    frame = column.to_frame().set_axis(pd.Index(column, name="id"))
    for value in (column, frame, frame[:0]):
        assert_same(again(value), value)


def test_odd_frames():
    for frame in [
        pd.DataFrame(np.eye(3), DAYS, ["a", "a", 0]),
        pd.DataFrame(np.eye(2), [7, 7]).rename_axis(columns="j"),
        pd.DataFrame(
            {"x": range(4)}, pd.MultiIndex.from_product([[0, 1], ["a", "b"]], names=["chain", None])
        ),
        pd.DataFrame(index=pd.RangeIndex(9, 0, -3)),
        pd.DataFrame(),
    ]:
        assert_same(again(frame), frame)


def test_arrays_of_any_layout_come_back_ready_for_kernels():
    grid = np.arange(12.0).reshape(3, 4)
    for array in (
        grid,
        grid.T,
        grid[::2, ::-1],
        grid[:0],
        np.array(1),
        np.broadcast_to(1, 3),
        grid.astype(str),
    ):
        assert_same(again(array), array)
        assert again(array).flags.writeable
    assert again(grid.T).flags.f_contiguous
    assert_same(again(grid.astype(">f8")), grid)


def test_a_zone_from_dateutil_keeps_its_name():
    assert again(DAYS.tz_convert(tz.gettz("Europe/Paris"))).tz == ZoneInfo("Europe/Paris")


def test_labels_of_a_users_own_class_are_refused():
    with pytest.raises(ValueError, match="Arm, which cannot be saved"):
        again([enum.StrEnum("Arm", "a b").a])


_SCALARS = (
    st.none() | st.integers() | st.floats() | st.text() | st.sampled_from(["array", "shared", "object"])
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.recursive(
        _SCALARS, lambda v: st.lists(v) | st.tuples(v, v) | st.dictionaries(_SCALARS, v), max_leaves=8
    )
)
def test_any_nesting(value):
    assert_same(again([value]), [value])
