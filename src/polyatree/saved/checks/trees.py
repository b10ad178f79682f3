"""Checks of graphs, mixtures, warps and readable trees."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from polyatree._types import Ints
from polyatree.columns.cube import BELOW_ONE
from polyatree.saved.checks.arrays import floats, indices, listed, require, rising, runs, shaped, shares
from polyatree.saved.checks.columns import check_cube
from polyatree.tasks.tree import Tree
from polyatree.trees.graph import LEAF, MAX_DEPTH, Graph
from polyatree.trees.mixture import Mixture
from polyatree.trees.posterior import Posterior
from polyatree.trees.warp import Warp

_LEAST_COUNT = -0.5  # A difference of sums of weights can round to just under zero.


def check_tree(tree: Tree) -> None:
    listed(tree, "tree")
    n_boxes = len(tree.parent)
    indices("a tree's parents", tree.parent, (n_boxes,), n_boxes, -1)
    indices("a tree's columns", tree.column, (n_boxes,), check_cube(tree.cube), LEAF)
    require(n_boxes and (tree.parent < np.arange(n_boxes)).all(), "a tree's boxes are out of order")
    shaped("a tree's thresholds", tree.threshold, (n_boxes,))
    shaped("a tree's counts", tree.counts, (n_boxes, None))
    require(all(len(values) == n_boxes for values in tree.details.values()), "a tree's details do not match")


def check_cuts(cuts: Any, n_boxes: int, n_columns: int, has_leaves: bool = False) -> Ints:
    """Check the arrays that all kinds of graph have, and return each cut's box.

    A graph either `has_leaves` among its boxes, or marks them as LEAF.
    """
    n_cuts = len(cuts.column)
    indices("the cuts' columns", cuts.column, (n_cuts,), n_columns)
    shares("the cuts' thresholds", cuts.threshold, (n_cuts,))
    indices("the cuts' children", cuts.child, (n_cuts, 2), n_boxes, 1 if has_leaves else LEAF)
    runs("the boxes' cuts", cuts.first, n_boxes, n_cuts, least=0 if has_leaves else 1)
    return np.repeat(np.arange(n_boxes), np.diff(cuts.first))


def check_descent(depth: Ints, box: Ints, child: Ints, cuts_by_depth: Iterable[slice]) -> None:
    """Require that children lie one level down, and that no one tree is larger than the whole graph."""
    require(((depth[child] == depth[box, None] + 1) | (child == LEAF)).all(), "a cut skips a level, or loops")
    largest = np.r_[np.ones(len(depth)), 0]  # The most boxes in a tree from each box, and from a LEAF.
    for cuts in reversed(list(cuts_by_depth)):
        np.maximum.at(largest, box[cuts], 1 + largest[child[cuts, 0]] + largest[child[cuts, 1]])
    require(largest[0] <= len(depth), "a tree holds a box twice")


def check_mixture(mixture: Mixture, n_columns: int) -> None:
    n_boxes = len(mixture.first) - 1
    box, child = check_cuts(mixture, n_boxes, n_columns), mixture.child
    floats("the cuts' heights", mixture.height, child.shape, 0, np.inf)
    _check_children_follow(box, child)
    reached = np.arange(n_boxes + 1) == 0  # The last entry is for leaves.
    for _ in range(MAX_DEPTH):
        below = child[reached[box]]
        if (below == LEAF).all():
            return
        reached[:] = False
        reached[below] = True
    raise ValueError(f"a tree is deeper than {MAX_DEPTH} levels")


def check_posterior(posterior: Posterior, n_columns: int, n_groups: int, n_states: int) -> None:
    graph = posterior.graph
    _check_graph(graph, n_columns, n_groups)
    n_levels = len(graph.first_split) - 1
    shares("the transitions", posterior.transitions, (n_levels, n_states, n_states))
    shaped("the likelihoods", posterior.log_likelihood, (len(graph.splits.location), n_states))
    shaped("the leaves' messages", posterior.leaf, (n_levels + 1, n_states))
    for messages in (posterior.given_own, posterior.given_parent):
        shaped("the boxes' messages", messages, (len(graph.depth), n_states))


def check_warp(warp: Warp, n_columns: int) -> None:
    n_cuts = len(warp.column)
    indices("a warp's columns", warp.column, (n_cuts,), n_columns)
    indices("a warp's children", warp.child, (n_cuts, 2), n_cuts, LEAF)
    shares("a warp's locations", warp.location, (n_cuts,))
    shares("a warp's shares", warp.share, (n_cuts,))
    _check_children_follow(np.arange(n_cuts), warp.child)


def _check_children_follow(parent: Ints, child: Ints) -> None:
    require(((child > parent[:, None]) | (child == LEAF)).all(), "a child comes before its parent")


def _check_graph(graph: Graph, n_columns: int, n_groups: int) -> None:
    n_boxes, n_splits, n_levels = len(graph.depth), len(graph.splits.location), len(graph.first_split) - 1
    require(0 < n_levels <= MAX_DEPTH, f"a tree has {n_levels:,} levels")
    runs("the levels' splits", graph.first_split, n_levels, n_splits)
    indices("the boxes' depths", graph.depth, (n_boxes,), n_levels)
    rising("the boxes' depths", graph.depth)
    require(not graph.depth[:1].any(), "a graph has no root")
    box = check_cuts(graph, n_boxes, n_columns)
    check_descent(graph.depth, box, graph.child, graph.cuts_by_depth())
    shaped("the cuts' weights", graph.log_weight, box.shape)
    indices("the cuts' splits", graph.split, box.shape, n_splits)
    # Likelihoods are looked up in tables, by location and by count.
    floats("the splits' locations", graph.splits.location, (n_splits,), 0, BELOW_ONE)
    for counts in (graph.splits.left, graph.splits.right):
        floats("the splits' counts", counts, (n_groups, n_splits), _LEAST_COUNT)
