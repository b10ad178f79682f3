"""Sections that several kinds of result share."""

from collections.abc import Iterator

import pandas as pd

from polyatree.columns.table import is_number
from polyatree.report.accounts import Section
from polyatree.report.words import numbers_apart, percent, shorten
from polyatree.trees.summary import Tree

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
LEVEL_NAMES = ["5%", "25%", "Median", "75%", "95%"]
MOST_ROWS = 12


def first_of(shown: int, total: int, what: str = "first") -> str:
    """A title's ending that owns up to a shortened table."""
    return f" (the {what} {shown} of {total:,})" if shown < total else ""


def column_sections(rows: pd.DataFrame, n_rows: float) -> Iterator[Section]:
    """Quantiles of numbers and shares of labels, in `rows`, which are some of the `n_rows` fitted."""
    source = "the rows" if len(rows) >= n_rows else f"{len(rows):,} random rows"
    numeric = [name for name in rows if is_number(rows[name])]
    if numeric:
        table = [
            [name, *numbers_apart(rows[name].astype(float).quantile(LEVELS))] for name in numeric[:MOST_ROWS]
        ]
        title = f"Quantiles of {source}{first_of(len(table), len(numeric))}"
        yield Section(title, table=[["Column", *LEVEL_NAMES], *table])
    if others := [name for name in rows if name not in numeric]:
        table = [[name, _commonest(rows[name])] for name in others[:MOST_ROWS]]
        title = f"Labels in {source}{first_of(len(table), len(others))}"
        yield Section(title, table=[["Column", "Commonest"], *table])


def _commonest(column: pd.Series) -> str:
    shares = column.value_counts(normalize=True).head(3)
    return ", ".join(f"{shorten(label, 16)} ({percent(share)})" for label, share in shares.items())


def box_section(tree: Tree, title: str) -> Iterator[Section]:
    """The leaves that hold the most rows."""
    boxes = tree.to_frame()
    leaves = boxes[boxes["column"].isna()]
    if len(leaves) > 1:
        top, total = leaves.nlargest(8, "rows"), boxes["rows"].iloc[0]
        table = [[box.rule, f"{box.rows:,.0f}", percent(box.rows / total)] for box in top.itertuples()]
        title += first_of(len(top), len(leaves), "fullest")
        yield Section(title, table=[["Rule", "Rows", "Share"], *table], page_only=True)
