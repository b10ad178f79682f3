"""The `Density` estimator."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted

from polyatree._types import Floats, Seed
from polyatree._work import start_job
from polyatree.columns.bases import fit_cube
from polyatree.columns.table import as_table, as_weights, has_names, like_training
from polyatree.engines.base import make_sample
from polyatree.engines.exact import Exact
from polyatree.engines.partition import Partition
from polyatree.engines.smc import SMC
from polyatree.models.adaptive import AdaptiveTree
from polyatree.trees.mixture import predictive
from polyatree.trees.single import representative
from polyatree.trees.summary import Tree


class Density(DensityMixin, BaseEstimator):
    """A Pólya-tree estimate of the joint density of a table's columns."""

    def __init__(
        self,
        *,
        model: Any = None,
        partition: Any = None,
        engine: Any = None,
        base: str | None = None,
        bounds: Any = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.model, self.partition, self.engine, self.base, self.bounds = (
            model,
            partition,
            engine,
            base,
            bounds,
        )
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "Density":
        frame = as_table(X)
        weight = as_weights(sample_weight, len(frame))
        self.model_, self.engine_, self.base_ = self.model or AdaptiveTree(), self.engine or SMC(), "uniform"
        self.partition_ = self.partition or (
            Partition.midpoint(8) if isinstance(self.engine_, Exact) else Partition()
        )
        self._cube, self._named = fit_cube(frame, self.base or "uniform", self.bounds, weight), has_names(X)
        sample = make_sample(self._cube.to_unit(frame), weight=weight, atoms=self._cube.atoms())
        with start_job("Fitting", self.random_state, self.n_jobs, self.progress) as job:
            fit = self.engine_.fit(sample, self.model_, self.partition_, job)
        self._mixture = predictive(fit.posterior, self.model_)
        self.log_evidence_ = fit.posterior.log_evidence + weight @ self._cube.log_slope(frame)
        self.diagnostics_, self.n_features_in_ = fit.diagnostics, frame.shape[1]
        nodes = representative(fit.posterior, fit.best_root_cut)
        self.tree_ = Tree.from_nodes(self._cube, fit.posterior.graph, nodes, weight.sum(keepdims=True))
        return self

    def score_samples(self, X: Any) -> Floats:
        check_is_fitted(self)
        frame = like_training(X, self._cube.names, self._named, "Density")
        return np.log(self._mixture.density(self._cube.to_unit(frame))) + self._cube.log_slope(frame)

    def score(self, X: Any, y: Any = None) -> float:
        return float(self.score_samples(X).mean())
