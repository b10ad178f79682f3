"""Density estimation."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin

from polyatree._work import start_job
from polyatree.columns.bounds import column_bounds
from polyatree.columns.cube import Cube
from polyatree.columns.linear import LinearScale
from polyatree.columns.table import as_table, as_weights, has_names, like_training
from polyatree.engines.base import make_sample
from polyatree.trees.mixture import predictive
from polyatree.trees.single import representative
from polyatree.trees.summary import Tree


class Density(DensityMixin, BaseEstimator):
    def __init__(self, *, model=None, partition=None, engine=None, base=None, bounds=None, random_state=None, n_jobs=None, progress=None):
        self.model, self.partition, self.engine, self.base, self.bounds = model, partition, engine, base, bounds
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def fit(self, X: Any, y=None, sample_weight=None):
        frame = as_table(X)
        weight = as_weights(sample_weight, len(frame))
        spans = column_bounds(self.bounds, frame)
        scales = [LinearScale.fit(frame[name], span, weight.sum()) for name, span in zip(frame, spans, strict=True)]
        self._cube, self._named = Cube(tuple(frame), tuple(scales)), has_names(X)
        sample = make_sample(self._cube.to_unit(frame), weight=weight)
        with start_job("Fitting", self.random_state, self.n_jobs, self.progress) as job:
            self._fit = fit = self.engine.fit(sample, self.model, self.partition, job)
        self._mixture = predictive(fit.posterior, self.model)
        self.log_evidence_ = fit.posterior.log_evidence + weight @ self._cube.log_slope(frame)
        self.diagnostics_ = fit.diagnostics
        nodes = representative(fit.posterior, fit.best_root_cut)
        self.tree_ = Tree.from_nodes(self._cube, fit.posterior.graph, nodes, weight.sum(keepdims=True))
        return self

    def score_samples(self, X):
        frame = like_training(X, self._cube.names, self._named, "Density")
        return np.log(self._mixture.density(self._cube.to_unit(frame))) + self._cube.log_slope(frame)
