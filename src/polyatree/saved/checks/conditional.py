"""Checks of a conditional density."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from polyatree._types import Ints
from polyatree.columns.cube import BELOW_ONE
from polyatree.saved.checks.arrays import (
    floats,
    indices,
    listed,
    number,
    require,
    runs,
    shaped,
    shares,
    whole,
)
from polyatree.saved.checks.columns import check_cube
from polyatree.saved.checks.trees import check_cuts, check_descent, check_tree
from polyatree.trees.graph import LEAF, MAX_DEPTH

if TYPE_CHECKING:
    from polyatree.tasks.conditional.blocks import Blocks
    from polyatree.tasks.conditional.counting import Responses
    from polyatree.tasks.conditional.estimator import ConditionalDensity
    from polyatree.tasks.conditional.graph import BoxGraph
    from polyatree.tasks.conditional.predictive import Predictive
    from polyatree.tasks.conditional.regression import Regression
    from polyatree.tasks.conditional.trend import Trend

_MOST_ROWS = 2**31 - 1


def check_conditional(result: ConditionalDensity) -> None:
    n_predictors, n_responses = check_cube(result._cube_x), check_cube(result._cube_y)
    forecast = result._forecast
    listed(forecast, "forecast")
    listed(result._posterior, "conditional posterior")
    check_tree(result.tree_)
    for part in result._posterior.parts:
        _check_blocks(part, n_predictors)
    for cube in [forecast.cube, *([forecast.centring.residuals] if forecast.centring else [])]:
        require(check_cube(cube) == n_responses, "responses and scales do not match")
    n_further = _check_trend(forecast.trend, n_predictors) if forecast.trend else 0
    _check_predictive(forecast.predictive, n_predictors + n_further, n_responses)


def _check_predictive(predictive: Predictive, n_predictors: int, n_responses: int) -> None:
    whole("the number of responses", predictive.n_responses, n_responses, n_responses)
    shares("the predictors", predictive.columns, (n_predictors, None))
    number("the negligible probability", predictive.negligible, 0, 1)
    require(predictive.groves and all(grove.parts for grove in predictive.groves), "it has no trees")
    for grove in predictive.groves:
        _check_responses(grove.responses, predictive.columns.shape[1], n_responses)
        for part in grove.parts:
            _check_blocks(part, n_predictors)


def _check_blocks(blocks: Blocks, n_columns: int) -> None:
    _check_box_graph(blocks.graph, n_columns)
    shares("the chances of stopping", blocks.stop, blocks.graph.n_rows.shape)
    shares("the chances of cuts", blocks.choice, blocks.graph.box.shape)
    for evidence in (blocks.log_whole, blocks.log_divided):
        number("a tree's evidence", evidence, -np.inf)


def _check_box_graph(graph: BoxGraph, n_columns: int) -> Ints:
    """Returns each box's depth."""
    n_boxes, n_cuts, n_levels = graph.n_boxes, len(graph.column), len(graph.first_box) - 1
    require(0 < n_levels <= MAX_DEPTH + 1, f"a tree has {n_levels:,} levels")
    runs("the levels' boxes", graph.first_box, n_levels, n_boxes)
    require(graph.first_box[1] == 1, "a graph has no single root")
    indices("the boxes' counts", graph.n_rows, (n_boxes,), _MOST_ROWS)
    indices("the cuts' boxes", graph.box, (n_cuts,), n_boxes)
    box = check_cuts(graph, n_boxes, n_columns, has_leaves=True)
    require(np.array_equal(graph.box, box), "the cuts' boxes do not match")
    depth = np.repeat(np.arange(n_levels), np.diff(graph.first_box))
    check_descent(depth, box, graph.child, (slice(*ends) for ends in pairwise(graph.first[graph.first_box])))
    indices("the boxes' sources", graph.source, (n_boxes,), 2 * n_cuts, LEAF)
    leads_to = np.append(graph.child, 0)[graph.source]
    require(np.array_equal(leads_to, np.arange(n_boxes)), "a box's source does not lead to it")
    floats("the cuts' locations", graph.location, (n_cuts,), 2.0**-1000, BELOW_ONE)
    shaped("the cuts' weights", graph.log_weight, (n_cuts,))
    return depth


def _check_responses(responses: Responses, n_rows: int, n_columns: int) -> None:
    graph, (first, feeds) = responses.graph, responses.feeds
    depth = _check_box_graph(graph, n_columns)
    indices("the boxes' depths", responses.depth, depth.shape, MAX_DEPTH + 1)
    require(np.array_equal(responses.depth, depth), "the boxes' depths do not match")
    indices("the cells' leaves", responses.leaves, (None, None), graph.n_boxes + 1, types=(np.uint32,))
    indices("the rows' cells", responses.cell, (n_rows,), len(responses.leaves))
    indices("the boxes fed", feeds, (None,), graph.n_boxes)
    runs("the boxes' feeds", first, graph.n_boxes, len(feeds))
    require(np.array_equal(depth[feeds] + 1, np.repeat(depth, np.diff(first))), "a box feeds the wrong level")
    indices("the cuts a row", responses.cuts_a_row, (len(graph.first_box) - 1,), len(graph.box) + 1)
    whole("min_split", responses.min_split, 1, 2**62)
    _check_room(responses)


def _check_room(responses: Responses) -> None:
    """Counting reserves `cuts_a_row` entries a row: follow each cell up from its leaves to be sure."""
    graph, leaves, (first, feeds) = responses.graph, responses.leaves, responses.feeds
    cell, place = np.nonzero(leaves < graph.n_boxes)
    holds = sparse.csr_array((np.ones(len(cell)), (leaves[cell, place], cell)), (graph.n_boxes, len(leaves)))
    fed = sparse.csc_array((np.ones(len(feeds)), feeds, first), (graph.n_boxes,) * 2).tocsr()
    n_cuts, below, level = np.diff(graph.first), slice(0, 0), holds[:0]
    for depth in reversed(range(len(responses.cuts_a_row))):
        boxes = slice(*graph.first_box[depth : depth + 2])
        level, below = holds[boxes] + fed[boxes, below] @ level, boxes
        require(level.data.max(initial=0) <= 1, "a box counts a row twice")
        n_met = (level.T @ n_cuts[boxes]).max(initial=0)
        require(n_met <= responses.cuts_a_row[depth], "a row meets more cuts than there is room for")


def _check_trend(trend: Trend, n_predictors: int) -> int:
    """Returns the number of predictors that the trend adds."""
    encoding, n_numbers, n_responses = trend.encoding, len(trend.encoding.names), len(trend.centres)
    require(0 < n_responses == len(trend.log_spreads), "centres and spreads do not match")
    for standard, width in [(encoding.standard, n_numbers), (trend.standard, n_responses)]:
        for values in standard:
            floats("the trend's standards", values, (width,))
    floats("the trend's axes", encoding.axes, (n_numbers, None))
    floats("the trend's quantiles", encoding.quantiles, (None, encoding.axes.shape[1]))
    for quantiles in (trend.centre_quantiles, trend.spread_quantiles):
        floats("the trend's quantiles", quantiles, (len(encoding.quantiles), n_responses))
    n_features = n_predictors + encoding.axes.shape[1]
    for centre, spread in zip(trend.centres, trend.log_spreads, strict=True):
        _check_regression(centre, n_numbers, n_features)
        _check_regression(spread, n_numbers, n_features + n_responses)
    return sum(not regression.is_constant for regression in trend.centres + trend.log_spreads)


def _check_regression(regression: Regression, n_numbers: int, n_features: int) -> None:
    number("a regression's intercept", regression.intercept)
    floats("a regression's slopes", regression.slopes, (n_numbers,))
    for column, last_left, value in regression.trees:
        floats("a regression's values", value, (None, None))
        require(value.shape[1].bit_count() == 1, "a regression's trees are not complete")
        indices("a regression's columns", column, value.shape, n_features)
        shaped("a regression's cuts", last_left, value.shape, (np.uint8,))
