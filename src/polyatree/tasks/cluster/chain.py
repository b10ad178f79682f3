"""A Markov chain over clusterings: Gibbs sweeps, with split and merge moves between them.

A sweep draws each cluster's parameters, then each sample's cluster given them (Neal 2000, algorithm 2), so it
integrates once a cluster rather than once for every sample and cluster. The moves use the evidence itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_expit

from polyatree._types import Bools, Floats, Ints
from polyatree._work import Job
from polyatree.models.base import Splits
from polyatree.models.hierarchical import HierarchicalTree
from polyatree.tasks.cluster.evidence import Evidence
from polyatree.trees.graph import Graph

_MOVES = 2  # Splits or merges proposed in a sweep.
_ROUGH_PRECISION = 30.0  # Between samples and between clusters, when a split is proposed.
_ROUGH_STEPS = 3
_SUREST = 8.0  # The largest log odds with which a proposal places a sample.


class Urn(NamedTuple):
    """The Pitman-Yor prior on clusterings; with no discount, the Dirichlet process's."""

    concentration: float
    discount: float

    def log_prior(self, sizes: Ints) -> float:
        opened = np.log(self.concentration + self.discount * np.arange(1, len(sizes))).sum()
        joined = np.sum(gammaln(sizes - self.discount) - gammaln(1 - self.discount))
        return float(
            opened + joined + gammaln(self.concentration + 1) - gammaln(self.concentration + sum(sizes))
        )


class Setting(NamedTuple):
    """What all chains share."""

    graph: Graph
    model: HierarchicalTree
    urn: Urn
    alone: Floats  # (samples,) the log evidence of each as a cluster of its own
    n_sweeps: int


def run_chain(setting: Setting, labels: Ints, job: Job) -> tuple[Ints, Floats]:
    """From `labels`: the clustering after each sweep (sweeps, samples), and its log joint probability."""
    evidence, urn = Evidence(setting.graph, setting.model), setting.urn
    visited, log_joint = np.empty((setting.n_sweeps, len(labels)), np.int16), np.empty(setting.n_sweeps)
    for sweep in range(setting.n_sweeps):
        for _ in range(_MOVES):
            labels = _split_or_merge(evidence, urn, labels, job.rng)
        if len(labels) > 1:
            labels = _sweep(evidence, setting, labels, job)
        visited[sweep], log_joint[sweep] = labels, _log_joint(evidence, urn, labels)
        job.advance(1 / setting.n_sweeps)
    return visited, log_joint


def _renumber(labels: Ints) -> Ints:
    return np.unique(labels, return_inverse=True)[1]


def _log_joint(evidence: Evidence, urn: Urn, labels: Ints) -> float:
    sizes = np.bincount(labels)
    return urn.log_prior(sizes) + sum(evidence.log_evidence(labels == c) for c in range(len(sizes)))


def _sweep(evidence: Evidence, setting: Setting, labels: Ints, job: Job) -> Ints:
    (concentration, discount), labels, sizes = setting.urn, labels.copy(), np.bincount(labels).tolist()

    def draw_scores(cluster: int) -> list[float]:
        job.advance(0)
        return evidence.draw_scores(labels == cluster, job.rng).tolist()

    scores = [draw_scores(cluster) for cluster in range(len(sizes))]
    for sample, old in enumerate(labels.tolist()):
        sizes[old] -= 1
        weights = [
            math.log(size - discount) + score[sample] if size else -math.inf
            for size, score in zip(sizes, scores, strict=True)
        ]
        n_clusters = len(sizes) - sizes.count(0)
        weights.append(math.log(concentration + discount * n_clusters) + setting.alone[sample])
        new = int((job.rng.gumbel(size=len(weights)) + weights).argmax())
        if new == len(sizes) and not sizes[old]:  # It was alone already, and keeps its parameters.
            new = old
        labels[sample] = new
        if new == len(sizes):
            sizes.append(0)
            scores.append(draw_scores(new))
        sizes[new] += 1
    return _renumber(labels)


def _split_or_merge(evidence: Evidence, urn: Urn, labels: Ints, rng: np.random.Generator) -> Ints:
    """Pick two anchors, each from a random cluster. Propose to part them if together, or else to join them."""
    anchors = np.array(
        [rng.choice(np.flatnonzero(labels == c)) for c in rng.integers(labels.max() + 1, size=2)]
    )
    if anchors[0] == anchors[1]:
        return labels
    first, second = labels[anchors]
    members, threshold = (labels == first) | (labels == second), -rng.exponential()

    def log_target(state: Ints) -> float:
        """With the chance of picking these anchors."""
        sizes = np.bincount(state)
        return _log_joint(evidence, urn, state) - np.log(len(sizes) * sizes[state[anchors]]).sum()

    if first == second:
        log_odds = _rough_log_odds(evidence.graph.splits, members, anchors)
        leaves = rng.random(len(log_odds)) < expit(log_odds)
        proposed = labels.copy()
        proposed[np.flatnonzero(members)[leaves]] = labels.max() + 1
        gain = log_target(proposed) - log_target(labels) - _log_chance(log_odds, leaves)
    else:
        proposed = _renumber(np.where(members, first, labels))
        gain = log_target(proposed) - log_target(labels)
        if gain > threshold:  # The chance of the reverse move can only lower the gain.
            log_odds = _rough_log_odds(evidence.graph.splits, members, anchors)
            gain += _log_chance(log_odds, labels[members] == second)
    return proposed if gain > threshold else labels


def _log_chance(log_odds: Floats, outcome: Bools) -> float:
    return float(log_expit(np.where(outcome, log_odds, -log_odds)).sum())


def _rough_log_odds(splits: Splits, members: Bools, anchors: Ints) -> Floats:
    """(members,) the odds that each goes with the second anchor, by a few steps of a rough two-part mixture."""
    counts = np.array([splits.left[members], splits.right[members]])
    counts /= 1 + counts.sum(axis=0) / _ROUGH_PRECISION
    prior = counts.sum(axis=1, keepdims=True) + 0.5
    prior *= _ROUGH_PRECISION / prior.sum(axis=0)
    anchors = np.cumsum(members)[anchors] - 1
    belongs = np.zeros((2, counts.shape[1]))
    belongs[[0, 1], anchors] = 1
    for _ in range(_ROUGH_STEPS):
        scores = []
        for weight in belongs:
            own = counts * weight[:, None]
            others = prior + own.sum(axis=1, keepdims=True) - own
            scores.append(np.einsum("ijk,ijk->j", counts, np.log(others / others.sum(axis=0))))
        log_odds = np.clip(scores[1] - scores[0], -_SUREST, _SUREST)
        log_odds[anchors] = -np.inf, np.inf
        belongs = expit([-log_odds, log_odds])
    return log_odds
