"""One run of boosting: each tree is fitted to the rows as the trees before it have mapped them."""

import numpy as np

from polyatree._types import Bools, Floats
from polyatree._work import Job
from polyatree.engines.base import Sample, make_sample
from polyatree.engines.growth import grow_tree
from polyatree.engines.partition import Partition
from polyatree.models.base import Model
from polyatree.trees.graph import assemble
from polyatree.trees.posterior import flows, infer
from polyatree.trees.warp import Warp

_SHARPNESS = 10
_ROW_SHARE = 0.8  # Each tree sees this share of the rows,
_MOST_ROWS = 32_000  # and no more than these.
_PATIENCE = 25  # Trees without a gain on the held-out rows.


def boost(
    points: Floats,
    weight: Floats,
    is_held: Bools,
    model: Model,
    partition: Partition,
    rate: float,
    max_trees: int,
    job: Job,
) -> tuple[list[Warp], Floats]:
    """The trees that did best on the held-out rows, and the log density that they give those rows."""
    train, train_weight, held = points[~is_held], weight[~is_held], points[is_held]
    n_rows, held_weight = min(int(np.ceil(_ROW_SHARE * len(train))), _MOST_ROWS), weight[is_held]
    log_density, unused = np.zeros(len(held)), np.zeros(len(train))
    warps: list[Warp] = []
    n_best, best = 0, log_density.copy()
    while len(warps) < min(max_trees, n_best + _PATIENCE):
        rows = np.sort(job.rng.choice(len(train), n_rows, replace=False, shuffle=False))
        sample = make_sample(train.take(rows, axis=0), weight=train_weight[rows])
        warps.append(_shrunken_tree(sample, model, partition, rate, job.rng))
        warps[-1].forward(train, unused)
        warps[-1].forward(held, log_density)
        if (held_weight * (log_density - best)).sum() > 0:
            n_best, best = len(warps), log_density.copy()
        job.advance(1 / max_trees)
    job.advance(1 - len(warps) / max_trees)
    return warps[:n_best], best


def _shrunken_tree(
    sample: Sample, model: Model, partition: Partition, rate: float, rng: np.random.Generator
) -> Warp:
    """Each cut moves `rate` of the way to its posterior mean share, and less in a box of low probability."""
    graph = assemble(reversed(grow_tree(sample, model, partition, _SHARPNESS, rng)))
    shares = np.concatenate([model.shares(*level) for level in graph.splits_by_depth()], axis=2)
    sides = flows(infer(graph, model), np.ascontiguousarray(shares.transpose(2, 0, 1)))
    location, mass = graph.splits.location[graph.split], np.maximum(sides.sum(axis=1), 1e-300)
    step = rate / np.sqrt(1 - np.log2(mass))
    share = np.clip(location + step * (sides[:, 0] / mass - location), 1e-9, 1 - 1e-9)
    return Warp(graph.column, graph.child, location, share)
