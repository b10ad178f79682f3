"""Runs of boosting: each tree is fitted to the rows as the trees before it have mapped them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from polyatree._run import RunContext
from polyatree._threads import in_parallel
from polyatree._types import Floats, Ints
from polyatree.engines.base import UnitData, make_unit_data
from polyatree.engines.growth import grow_trees
from polyatree.engines.partition import Partition
from polyatree.models.base import Model
from polyatree.trees.cdf import TreeCDF
from polyatree.trees.graph import LEAF, Level

# Judgements, from held-out scores of the benchmark's tables.
_SHARPNESS = 15
_ROW_SHARE = 0.8  # Each tree sees this share of the rows,
_MOST_ROWS = 32_000  # and no more than these.
_PATIENCE = 15  # A chain stops when so many trees have gained less on the held-out rows
_LEAST_GAIN = 0.005  # than this many nats a row,
_CATCH_UP = 0.25  # and this share of its distance behind the best chain.


class Learner(NamedTuple):
    """How trees are made."""

    model: Model
    partition: Partition
    rate: float

    def shrunken_trees(self, data: UnitData, rows: list[Ints], chain: RunContext) -> list[TreeCDF]:
        """Cuts move `rate` of the way to their posterior mean shares, and less in improbable boxes."""
        levels, tree = grow_trees(data, self.model, self.partition, rows, _SHARPNESS, chain)
        shares, mass, below = self._posterior_means(levels)
        location = np.concatenate([level.splits.location for level in levels])
        step = self.rate * (1 - np.log2(np.maximum(mass, 1e-300))) ** -0.25
        share = np.clip(location + step * (shares - location), 1e-9, 1 - 1e-9)
        together = TreeCDF(np.concatenate([level.column for level in levels]), below, location, share)
        return [together.take(np.flatnonzero(tree == i)) for i in range(len(rows))]

    def _posterior_means(self, levels: list[Level]) -> tuple[Floats, Floats, Ints]:
        """Each cut's left share and box's probability, given the counts on its path; and its child cuts."""
        mass, states = np.ones(1), self.model.transitions(0)[:1]  # Of each box of a level.
        shares, masses, below, n_cuts = [], [], [], 0
        for depth, (level, after) in enumerate(zip(levels, [*levels[1:], None], strict=True)):
            mass, states = mass[level.box], states[level.box]
            if states.shape[1] > 1:
                with np.errstate(divide="ignore"):
                    states = softmax(
                        np.log(states) + self.model.log_likelihood(level.splits, depth).T, axis=1
                    )
            sides = (self.model.shares(level.splits, depth) * states.T).sum(axis=1).T
            parent, side = np.nonzero(level.child != LEAF)
            n_cuts += len(level.box)
            cut_of_box = np.full(len(parent) + 1, LEAF)
            if after is not None:
                cut_of_box[after.box] = n_cuts + np.arange(len(after.box))
            shares.append(sides[:, 0])
            masses.append(mass)
            below.append(cut_of_box[level.child])
            mass = mass[parent] * sides[parent, side]
            states = states[parent] @ self.model.transitions(depth + 1)
        return np.concatenate(shares), np.concatenate(masses), np.concatenate(below)


@dataclass(eq=False)
class GrowingChain:
    """Rows on their way through a growing chain of trees."""

    train: Floats  # (rows, columns)
    held: Floats  # (held-out rows, columns)
    log_density: Floats  # (held-out rows,)
    best: Floats  # the same after `n_best` trees
    n_best: int = 0
    scores: list[float] = field(default_factory=list)  # The best mean so far, after each tree.
    trees: list[TreeCDF] = field(default_factory=list)

    def add(self, tree: TreeCDF, held_weight: Floats) -> None:
        self.trees.append(tree)
        tree.forward(self.train, np.zeros(len(self.train)))
        tree.forward(self.held, self.log_density)
        if (held_weight * (self.log_density - self.best)).sum() > 0:
            self.n_best, self.best = len(self.trees), self.log_density.copy()
        self.scores.append(float(held_weight @ self.best / max(held_weight.sum(), 1e-300)))

    def is_gaining(self, leader: float) -> bool:
        if len(self.scores) <= _PATIENCE:
            return True
        gain = self.scores[-1] - self.scores[-1 - _PATIENCE]
        return gain > _LEAST_GAIN + _CATCH_UP * (leader - self.scores[-1])


def boost(
    chains: list[GrowingChain],
    weight: Floats,
    held_weight: Floats,
    learner: Learner,
    max_trees: int,
    run: RunContext,
) -> None:
    """Add trees to each of the `chains`, in step, until its held-out rows stop gaining."""
    n_rows = min(int(np.ceil(_ROW_SHARE * len(weight))), _MOST_ROWS)
    leader, to_do = -np.inf, 1.0
    for _ in range(max_trees):
        if not (chains := [chain for chain in chains if chain.is_gaining(leader)]):
            break
        chosen = [np.sort(run.rng.choice(len(weight), n_rows, replace=False, shuffle=False)) for _ in chains]
        points = np.concatenate(
            [chain.train.take(rows, axis=0) for chain, rows in zip(chains, chosen, strict=True)]
        )
        data = make_unit_data(points, weight=weight[np.concatenate(chosen)])
        trees = learner.shrunken_trees(data, list(np.arange(len(points)).reshape(len(chains), -1)), run)
        in_parallel(lambda pair: pair[0].add(pair[1], held_weight), zip(chains, trees, strict=True))
        leader = max(leader, *(chain.scores[-1] for chain in chains))
        run.advance(to_do / 100)  # The end is not known beforehand.
        to_do *= 0.99
    run.advance(to_do)
