"""The observed evidence among that of shuffled rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from polyatree.report.plots import Picture
from polyatree.report.plots.marks import GREY, PALE, RED, heading
from polyatree.report.words import number
from polyatree.tasks.conditional.independence import IndependenceResult

_CAPTION = (
    "Shuffling the rows of y breaks any dependence. The p-value is the share of shuffles that reach the line."
)


def pictures(result: IndependenceResult, columns: Any) -> Iterator[Picture]:
    if columns is not None:
        raise ValueError("columns does not apply: a test of independence keeps no rows")
    caption = _CAPTION if len(result.permuted) else "Values above zero favour dependence."
    yield Picture("permutations", "The evidence", caption, [partial(_permutations, result)], 2.8)


def _permutations(result: IndependenceResult, ax: Axes) -> None:
    observed, keys = result.log_bayes_factor, [(f"observed: {number(result.log_bayes_factor)}", RED)]
    low, high = min(result.permuted.min(initial=-1), observed), max(result.permuted.max(initial=1), observed)
    low, high = np.arcsinh([low, high]) + np.array([-0.2, 0.2])
    if len(result.permuted):
        ax.hist(result.permuted, np.sinh(np.linspace(low, high, 60)).tolist(), color=PALE)
        ax.set_ylabel("shuffles")
        keys.append(("shuffled", PALE))
    else:
        ax.set_yticks([])
    ax.axvline(0, color=GREY, lw=0.8, linestyle=":")
    ax.axvline(observed, color=RED, lw=2)
    ax.set_xscale("asinh")
    ax.xaxis.set_major_formatter(lambda value, _: number(value))
    ax.set(xlabel="log Bayes factor for dependence", xlim=np.sinh([low, high]))
    heading(ax, keys=keys)
