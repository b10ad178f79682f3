"""Varied trees, whose average predicts better than the posterior does. They estimate no evidence."""

from dataclasses import replace

import numpy as np

from polyatree._types import Floats
from polyatree._work import Job
from polyatree.columns.cube import BELOW_ONE
from polyatree.engines.base import Sample, make_sample
from polyatree.engines.partition import Partition
from polyatree.tasks.conditional.blocks import Blocks
from polyatree.tasks.conditional.counting import Responses, list_responses
from polyatree.tasks.conditional.graph import corners
from polyatree.tasks.conditional.posterior import Problem
from polyatree.tasks.conditional.predictive import Grove, Predictive
from polyatree.tasks.conditional.sampled import draw_predictor_tree

_N_GROVES = 8
_NEGLIGIBLE = 0.015  # Under 1 / (MAX_DEPTH + 1), so that every point keeps a block.
_SHAKEN_LEVELS = 4
_GRID = 32  # The built-in models have tables for locations that are multiples of 1 / _GRID.


def grow_ensemble(problem: Problem, n_trees: int, shake: bool, job: Job) -> Predictive:
    """With `shake`, each grove of trees moves the responses' first cuts, so the average has smaller steps."""
    listings = [problem.responses]
    if shake:
        shared = problem.response_sample, problem.prior.partition_y
        listings = job.part(0).map(_shaken_responses, range(min(n_trees, _N_GROVES)), *shared)
    trees = job.map(_varied_tree, range(n_trees), problem, listings)
    groves = [Grove(responses, trees[i :: len(listings)]) for i, responses in enumerate(listings)]
    return Predictive.of(problem, groves, _NEGLIGIBLE)


def _varied_tree(problem: Problem, listings: list[Responses], number: int, job: Job) -> Blocks:
    """It pays only for the choice of its first cut, so it stops late and leaves smoothing to the average."""
    unit_y, partition = problem.response_sample.unit, problem.prior.partition_x
    graph = draw_predictor_tree(problem.predictors, unit_y, partition, job.rng)
    problem = replace(problem, responses=listings[number % len(listings)])
    return problem.infer(graph._replace(log_weight=np.where(graph.box == 0, graph.log_weight, 0.0)), job)


def _shaken_responses(sample: Sample, partition: Partition, _: int, job: Job) -> Responses:
    """The midpoint boxes of randomly stretched columns, mapped back."""
    knots = [_random_knots(job.rng) for _ in sample.unit.T]
    even, (first, low, high) = np.linspace(0, 1, 2**_SHAKEN_LEVELS + 1), sample.atoms
    unit = np.column_stack(
        [np.interp(u, uneven, even) for u, uneven in zip(sample.unit.T, knots, strict=True)]
    )
    atoms = [
        np.interp(np.c_[low, high][first[j] : first[j + 1]], uneven, even) for j, uneven in enumerate(knots)
    ]
    responses = list_responses(make_sample(np.minimum(unit, BELOW_ONE), atoms=atoms), partition, job)

    graph = responses.graph
    for j, uneven in enumerate(knots):
        graph.threshold[graph.column == j] = np.interp(graph.threshold[graph.column == j], even, uneven)
    start, stop = (corner[graph.box, graph.column] for corner in corners(graph, len(knots)))
    location = (graph.threshold - start) / (stop - start)
    on_grid = np.clip(np.round(location * _GRID), 1, _GRID - 1) / _GRID
    graph.location[:] = np.where(np.abs(location - on_grid) < 1e-9, on_grid, location)
    return responses


def _random_knots(rng: np.random.Generator) -> Floats:
    knots = np.array([0.0, 1.0])
    for _ in range(_SHAKEN_LEVELS):
        location = rng.integers(_GRID // 4, 3 * _GRID // 4 + 1, len(knots) - 1) / _GRID
        knots = np.sort(np.r_[knots, knots[:-1] + location * np.diff(knots)])
    return knots
