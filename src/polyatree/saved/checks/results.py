"""The checks of each kind of result. Tasks are imported for their types only, which keeps loading quick."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from polyatree.columns.cube import BELOW_ONE
from polyatree.engines.base import Engine
from polyatree.models.base import Model
from polyatree.models.hierarchical import HierarchicalTree
from polyatree.saved.checks.arrays import floats, indices, listed, require, shaped, shares, whole
from polyatree.saved.checks.columns import check_atoms, check_cube, check_curve, check_scale
from polyatree.saved.checks.conditional import check_conditional
from polyatree.saved.checks.trees import check_mixture, check_posterior, check_tree, check_warp
from polyatree.saved.classes import name_of
from polyatree.trees.warp import Warp

if TYPE_CHECKING:
    from polyatree.engines.boosting.flow import Flows
    from polyatree.engines.boosting.whitening import Whitening
    from polyatree.tasks.cluster.clustering import Clustering
    from polyatree.tasks.compare.result import Comparison
    from polyatree.tasks.density.estimator import Density
    from polyatree.tasks.density.laws import TreeLaw
    from polyatree.tasks.hierarchy.estimator import HierarchicalDensity
    from polyatree.tasks.hierarchy.study import Study

_MOST_COLUMNS = 2**20
_MOST_ROWS = 2**53


def check_result(result: Any) -> None:
    """Raise unless `result` is safe to use. An infinite tree is instead built again from its values."""
    name = name_of(result)
    require(name in _CHECKS, "it holds no result")
    _CHECKS[str(name)](result)


def _check_comparison(result: Comparison) -> None:
    design, findings = result._design, result._findings
    n_units, n_groups = len(design.samples or design.groups), len(design.groups)
    indices("the samples' groups", design.group_of_unit, (n_units,), n_groups)
    indices("the groups' sizes", design.sizes, (n_units,), _MOST_ROWS, 1)
    indices("the previewed rows' groups", result._preview_group, (len(result._preview),), n_groups)
    check_tree(findings.tree)
    n_columns = len(findings.tree.cube.names)
    require(len(findings.scales) == n_columns, "columns and scales do not match")
    shaped("the columns' importances", findings.importance, (n_columns,))
    for scale in findings.scales:
        check_scale(scale)
    for region in findings.regions:
        indices("a region's counts", region.counts, (n_units,), _MOST_ROWS)
        whole("a region's group", region.group, 0, n_groups - 1)
        for column, allowed in region.conditions.items():
            whole("a region's column", column, 0, n_columns - 1)
            shaped("a region's cells", allowed, (findings.scales[column].n_cells,), (np.bool_,))


def _check_density(result: Density) -> None:
    n_columns, law = check_cube(result._cube), result._law
    whole("the number of columns", result.n_features_in_, n_columns, n_columns)
    check_tree(result.tree_)
    listed(law, "tree law", "flow law")
    if hasattr(law, "flows"):
        _check_flows(law.flows, n_columns)
    else:
        _check_tree_law(law, result.model_, n_columns)


def _check_tree_law(law: TreeLaw, model: Model, n_columns: int) -> None:
    whole("the number of columns", law.n_columns, n_columns, _MOST_COLUMNS)
    indices("a marginal's columns", np.array(law.kept), (n_columns,), law.n_columns)
    check_mixture(law.mixture, law.n_columns)
    if law.posterior is not None:
        check_posterior(law.posterior, law.n_columns, 1, len(model.transitions(0)))


def _check_flows(flows: Flows, n_columns: int) -> None:
    shares("the chains' weights", flows.weights, (len(flows.chains),))
    shares("the chains' probes", flows.probes, (len(flows.chains), None, n_columns))
    check_atoms(flows.atoms, n_columns)
    for chain in flows.chains:
        for step in chain:
            if isinstance(step, Warp):
                check_warp(step, n_columns)
            else:
                _check_whitening(step, n_columns)


def _check_whitening(whitening: Whitening, n_columns: int) -> None:
    width = len(whitening.margins)
    indices("a whitening's columns", whitening.columns, (width,), n_columns)
    floats("a whitening's weights", whitening.matrix, (width, width))
    for curve in (whitening.normal, *whitening.margins):
        check_curve(curve)


def _check_study(study: Study) -> int:
    """Returns the number of columns. Adding samples sends these rows through an engine again."""
    listed(study, "study")
    n_columns, n_samples = check_cube(study.cube), len(study.labels)
    floats("the rows", study.unit, (None, n_columns), 0, BELOW_ONE)
    indices("the rows' samples", study.sample_of_row, (len(study.unit),), n_samples)
    require(n_samples and np.bincount(study.sample_of_row, minlength=n_samples).all(), "a sample has no rows")
    return n_columns


def _check_hierarchy(result: HierarchicalDensity) -> None:
    n_columns, pool, model = _check_study(result._study), result._pool, result.model_
    require(result._cube is result._study.cube, "columns and scales do not match")
    whole("the number of columns", result.n_features_in_, n_columns, n_columns)
    require(isinstance(model, HierarchicalTree), "it has no model")
    listed(result.partition_, "partition")
    listed(pool, "pool")
    require(isinstance(result.engine_, Engine), "it has no engine")
    check_tree(result.tree_)
    check_posterior(pool.posterior, n_columns, len(result._study.labels), model.n_states**2)
    moments, shape = pool.moments, (*pool.posterior.log_likelihood.shape, model.n_grid)
    for values in (moments.weight, moments.mean, moments.square):
        shaped("the splits' moments", values, shape)
    shaped("the splits' likelihoods", moments.log_likelihood, shape[:2])
    shaped("the states' spreads", moments.spread, shape[1:])
    check_mixture(pool.density(), n_columns)  # Every density of the pool has the cuts of this one.


def _check_clustering(result: Clustering) -> None:
    n_columns = _check_study(result._study)
    n_samples = len(result._study.labels)
    indices("the clusters' labels", result.labels.to_numpy(), (n_samples,), result.n_clusters)
    shares("the chances of sharing a cluster", result.co_clustering.to_numpy(), (n_samples, n_samples))
    for density in result._densities:
        check_mixture(density, n_columns)


def _rebuild(result: Any) -> None:
    require(result.__sklearn_is_fitted__(), "it is not fitted")
    listed(result._domain, "domain")
    result._validate()


_CHECKS: dict[str, Callable[[Any], None]] = {
    "clustering": _check_clustering,
    "comparison": _check_comparison,
    "conditional density": check_conditional,
    "density": _check_density,
    "hierarchical density": _check_hierarchy,
    "independence": lambda result: shaped("the permutations", result.permuted, (None,)),
    "infinite tree": _rebuild,
    "infinite tree classifier": _rebuild,
}
