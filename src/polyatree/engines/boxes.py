"""Batches of boxes with their rows, and the step from a box's cuts to its children."""

from typing import NamedTuple

import numpy as np

from polyatree._jit import kernel
from polyatree._types import Bools, Floats, Ints
from polyatree.engines.base import Sample
from polyatree.engines.partition import Partition
from polyatree.models.base import Model, Splits

MAX_ROW_INDICES = 2**30  # Over all the boxes of a batch: 4 GB.


class Boxes(NamedTuple):
    """Boxes at one depth. They may overlap, as they can belong to different trees."""

    depth: int
    rows: Ints
    first: Ints  # (boxes + 1,) box b holds rows[first[b] : first[b + 1]]
    low: Floats  # (boxes, columns)
    high: Floats  # (boxes, columns)
    sticky: Bools  # (boxes,) whether only the midpoint may be cut
    log_states: Floats  # (boxes, states) each state's probability, given the splits above


class Cuts(NamedTuple):
    """Cuts of some `Boxes`. Side 2c is the left of cut c, and side 2c + 1 is its right."""

    box: Ints
    column: Ints
    threshold: Floats
    splits: Splits
    log_prior: Floats
    log_states: Floats  # (cuts, states) each state's probability above, times its likelihood here

    def take(self, index: Ints | slice) -> "Cuts":
        box, column, threshold, splits, log_prior, log_states = self
        return Cuts(
            box[index],
            column[index],
            threshold[index],
            splits.take(index),
            log_prior[index],
            log_states[index],
        )

    @staticmethod
    def join(parts: "list[Cuts]") -> "Cuts":
        box, column, threshold, splits, log_prior, log_states = zip(*parts, strict=True)
        join = np.concatenate
        return Cuts(
            join(box),
            join(column),
            join(threshold),
            Splits.join(list(splits)),
            join(log_prior),
            join(log_states),
        )

    def open_sides(self, partition: Partition, depth: int) -> Bools:
        """(cuts, 2): the sides of these cuts, made at `depth`, that are cut in their turn."""
        n_rows = np.column_stack([self.splits.left.sum(axis=0), self.splits.right.sum(axis=0)])
        return (n_rows >= partition.min_split) & (depth + 1 < partition.max_depth)


def root_box(sample: Sample, model: Model) -> Boxes:
    """The unit cube, as a batch of one."""
    n_rows, n_columns = sample.unit.shape
    with np.errstate(divide="ignore"):
        log_states = np.log(model.transitions(0)[:1])
    rows, low, high = np.arange(n_rows, dtype=np.int32), np.zeros((1, n_columns)), np.ones((1, n_columns))
    return Boxes(0, rows, np.array([0, n_rows]), low, high, np.zeros(1, bool), log_states)


def child_boxes(
    sample: Sample, model: Model, partition: Partition, boxes: Boxes, cuts: Cuts, sides: Ints
) -> Boxes:
    """The boxes on some `sides` of the `cuts` of `boxes`."""
    cut, is_right = sides >> 1, (sides & 1).astype(bool)
    parent, column, threshold = cuts.box[cut], cuts.column[cut], cuts.threshold[cut]
    room = int((boxes.first[parent + 1] - boxes.first[parent]).sum())
    if room > 2 * MAX_ROW_INDICES:
        raise ValueError(
            f"the distinct boxes at depth {boxes.depth + 1} would hold more than {MAX_ROW_INDICES:,} rows "
            "in all; use fewer particles or fewer rows"
        )
    sticky = boxes.sticky[parent] | ((cuts.splits.location[cut] == 0.5) & partition.sticky_midpoint)
    above = cuts.log_states[cut]
    states = np.exp(above - above.max(axis=1, keepdims=True)) @ model.transitions(boxes.depth + 1)
    with np.errstate(divide="ignore"):
        log_states = np.log(states / states.sum(axis=1, keepdims=True))
    rows, first = np.empty(room + 1, np.int32), np.zeros(len(sides) + 1, np.int64)
    children = Boxes(boxes.depth + 1, rows, first, boxes.low[parent], boxes.high[parent], sticky, log_states)
    _narrow(sample.unit, boxes, parent.astype(np.int64), column, threshold, is_right, children)
    return children


@kernel
def _narrow(
    unit: Floats, boxes: Boxes, parent: Ints, column: Ints, threshold: Floats, is_right: Bools, out: Boxes
) -> None:
    at = np.uint64(0)
    for i in range(len(parent)):
        j, edge, side = np.uint64(column[i]), threshold[i], is_right[i]
        (out.low if side else out.high)[i, j] = edge
        for row in boxes.rows[boxes.first[parent[i]] : boxes.first[parent[i] + 1]]:
            out.rows[at] = row
            at += np.uint64((unit[np.uint64(row), j] >= edge) == side)
        out.first[i + 1] = at
