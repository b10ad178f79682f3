"""Growing one tree from the look-ahead proposal, for the ensembles."""

import numpy as np

from polyatree.engines.base import Sample
from polyatree.engines.boxes import child_boxes, root_box
from polyatree.engines.cuts import draw_cuts
from polyatree.engines.partition import Partition
from polyatree.models.base import Model
from polyatree.trees.graph import LEAF, Level


def grow_tree(
    sample: Sample, model: Model, partition: Partition, sharpness: float, rng: np.random.Generator
) -> list[Level]:
    """Draw one cut a box, from the root down. `sharpness` is that of `draw_cuts`."""
    boxes, levels = root_box(sample, model), []
    while True:
        once = np.ones(len(boxes.sticky), np.int64)
        cuts = draw_cuts(sample, model, partition, boxes, once, rng, sharpness).cuts
        is_open = cuts.open_sides(partition, boxes.depth)
        child = np.where(is_open, np.cumsum(is_open).reshape(-1, 2) - 1, LEAF)
        levels.append(Level(cuts.box, cuts.column, cuts.threshold, child, np.zeros(len(child)), cuts.splits))
        if not is_open.any():
            return levels
        boxes = child_boxes(sample, model, partition, boxes, cuts, np.flatnonzero(is_open))
