"""Runs of boosting: each tree is fitted to the rows as the trees before it have mapped them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polyatree._types import Floats, Ints
from polyatree._work import Job
from polyatree.engines.base import Sample, make_sample
from polyatree.engines.growth import grow_trees
from polyatree.engines.partition import Partition
from polyatree.models.base import Model
from polyatree.trees.average import average_trees
from polyatree.trees.graph import LEAF
from polyatree.trees.mixture import mean_shares
from polyatree.trees.posterior import flows
from polyatree.trees.warp import Warp

_SHARPNESS = 15
_ROW_SHARE = 0.8  # Each tree sees this share of the rows,
_MOST_ROWS = 32_000  # and no more than these.
_PATIENCE = 20  # Trees without a gain on the held-out rows.


class Learner(NamedTuple):
    """How trees are made."""

    model: Model
    partition: Partition
    rate: float

    def shrunken_trees(self, sample: Sample, rows: list[Ints], job: Job) -> list[Warp]:
        """Cuts move `rate` of the way to their posterior mean shares, and less in improbable boxes."""
        levels, tree = grow_trees(sample, self.model, self.partition, rows, _SHARPNESS, job)
        posterior, _ = average_trees(levels, self.model)
        graph, n_roots = posterior.graph, len(levels[0].box)
        sides = flows(posterior, mean_shares(graph, self.model)) * n_roots
        location, mass = graph.splits.location[graph.split], np.maximum(sides[:, 0] + sides[:, 1], 1e-300)
        step = self.rate * (1 - np.log2(mass)) ** -0.25
        share = np.clip(location + step * (sides[:, 0] / mass - location), 1e-9, 1 - 1e-9)
        below = np.where(graph.child == LEAF, LEAF, graph.child + n_roots - 1)  # As cuts, not as boxes.
        together = Warp(graph.column, below, location, share)
        return [together.take(np.flatnonzero(tree == i)) for i in range(len(rows))]


@dataclass(eq=False)
class Run:
    """Rows on their way through a growing chain of trees."""

    train: Floats  # (rows, columns)
    held: Floats  # (held-out rows, columns)
    log_density: Floats  # (held-out rows,)
    best: Floats  # the same after `n_best` trees
    n_best: int = 0
    warps: list[Warp] = field(default_factory=list)

    def add(self, warp: Warp, held_weight: Floats) -> None:
        self.warps.append(warp)
        warp.forward(self.train, np.zeros(len(self.train)))
        warp.forward(self.held, self.log_density)
        if (held_weight * (self.log_density - self.best)).sum() > 0:
            self.n_best, self.best = len(self.warps), self.log_density.copy()


def boost(
    runs: list[Run], weight: Floats, held_weight: Floats, learner: Learner, max_trees: int, job: Job
) -> None:
    """Add trees to each of the `runs`, in step, until its held-out rows stop gaining."""
    n_rows = min(int(np.ceil(_ROW_SHARE * len(weight))), _MOST_ROWS)
    for n_trees in range(max_trees):
        runs = [run for run in runs if n_trees < run.n_best + _PATIENCE]
        if not runs:
            job.advance(1 - n_trees / max_trees)
            return
        chosen = [np.sort(job.rng.choice(len(weight), n_rows, replace=False, shuffle=False)) for _ in runs]
        unit = np.concatenate([run.train.take(rows, axis=0) for run, rows in zip(runs, chosen, strict=True)])
        sample = make_sample(unit, weight=weight[np.concatenate(chosen)])
        warps = learner.shrunken_trees(sample, list(np.arange(len(unit)).reshape(len(runs), -1)), job)
        for run, warp in zip(runs, warps, strict=True):
            run.add(warp, held_weight)
        job.advance(1 / max_trees)
