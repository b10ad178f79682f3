"""The `Boosting` engine: several runs from different starts, mixed by how they do on held-out rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from polyatree._checks import check_count, check_flag, check_number
from polyatree._types import Bools, Floats, Ints
from polyatree._work import Job
from polyatree.engines.base import Atoms, Sample
from polyatree.engines.boosting.chain import boost
from polyatree.engines.boosting.flow import Chain, Flows
from polyatree.engines.boosting.jitter import spread
from polyatree.engines.boosting.whitening import fit_whitening
from polyatree.engines.partition import Partition
from polyatree.models.base import Model

_STARTS = ("whitened", "plain", "turned")
_FEWEST_ROWS, _MOST_COLUMNS = 20, 500  # For whitening.
_MOST_HELD = 20_000
_WIDE_ATOM = 0.25  # A column with such an atom is too far from normal to be mixed into others.
_LEAST_WEIGHT = 0.02


class _Run(NamedTuple):
    start: str
    fold: int


class _Rows(NamedTuple):
    points: Floats
    weight: Floats
    fold: Ints
    to_whiten: Ints  # columns


@dataclass(frozen=True)
class Boosting:
    """Compose shrunken trees as maps of the cube, each fitted to what the others leave (Awaya and Ma 2024).

    It is not a posterior, and gives no evidence.

    Parameters
    ----------
    n_fits : Runs to mix. They take turns to start from whitened columns, from the columns as they are, and
        from independent components.
    max_trees : Of a run. It stops sooner if its held-out rows gain nothing more.
    rate : How far each tree's first cut moves towards its posterior mean. Smaller boxes move less.
    whiten : If false, every run starts from the columns as they are.
    """

    n_fits: int = 6
    max_trees: int = 200
    rate: float = 0.3
    whiten: bool = True

    def __post_init__(self) -> None:
        check_count("n_fits", self.n_fits, 1, 100)
        check_count("max_trees", self.max_trees, 1, 100_000)
        check_number("rate", self.rate, 0, 1, ends="(]")
        check_flag("whiten", self.whiten)

    def fit(
        self, sample: Sample, model: Model, partition: Partition, job: Job
    ) -> tuple[Flows, dict[str, float]]:
        """The density, and diagnostics."""
        points, weight, record = spread(sample, job.rng)
        n_records, widest = int(record[-1]) + 1, _widest_atoms(sample.atoms)
        n_folds = max(5 if n_records < 2000 else 10, n_records // _MOST_HELD)
        fold = (job.rng.permutation(n_records) % n_folds)[record] if n_records >= n_folds else record * 0 - 1
        rows = _Rows(points, weight, fold, np.flatnonzero(widest < _WIDE_ATOM))
        can_whiten = self.whiten and n_records >= _FEWEST_ROWS and 2 <= len(rows.to_whiten) <= _MOST_COLUMNS
        starts = _STARTS if can_whiten else ("plain",)
        runs = [_Run(starts[i % len(starts)], i // len(starts) % n_folds) for i in range(self.n_fits)]

        chains, scores = zip(*job.map(self._run, runs, rows, model, partition), strict=True)
        weights = _stack(runs, scores, rows)
        kept = np.flatnonzero(weights >= _LEAST_WEIGHT * weights.max())
        probes = _probes(len(kept), widest, job.rng)
        flows = Flows([chains[i] for i in kept], weights[kept] / weights[kept].sum(), sample.atoms, probes)
        is_whitened: Bools = np.array([runs[i].start != "plain" for i in kept])
        diagnostics = {
            "n_fits": len(kept),
            "n_trees": sum(map(len, flows.chains)) - int(is_whitened.sum()),
            "whitened_weight": float(flows.weights[is_whitened].sum()),
        }
        return flows, diagnostics

    def _run(
        self, rows: _Rows, model: Model, partition: Partition, run: _Run, job: Job
    ) -> tuple[Chain, Floats]:
        """A chain, and its log density on the rows of the run's fold."""
        points, is_held, log_density = rows.points.copy(), rows.fold == run.fold, np.zeros(len(rows.fold))
        chain: Chain = []
        if run.start != "plain":
            chain.append(
                fit_whitening(points, rows.weight, is_held, rows.to_whiten, run.start == "turned", job.rng)
            )
            chain[0].forward(points, log_density)
        warps, gain = boost(points, rows.weight, is_held, model, partition, self.rate, self.max_trees, job)
        return [*chain, *warps], log_density[is_held] + gain


def _widest_atoms(atoms: Atoms) -> Floats:
    """(columns,)"""
    return np.array([widths.max(initial=0) for widths in np.split(atoms.high - atoms.low, atoms.first[1:-1])])


def _stack(runs: list[_Run], scores: tuple[Floats, ...], rows: _Rows) -> Floats:
    """Each run's weight. Starts are weighed by EM on the folds that tried them all; their runs share it."""
    starts, kind, n_runs = np.unique([run.start for run in runs], return_inverse=True, return_counts=True)
    score_of = dict(zip(runs, scores, strict=True))
    folds = sorted({run.fold for run in runs if all(_Run(start, run.fold) in score_of for start in starts)})
    held = np.concatenate(
        [np.column_stack([score_of[_Run(start, fold)] for start in starts]) for fold in folds]
    )
    weight = np.concatenate([rows.weight[rows.fold == fold] for fold in folds])
    shares = np.full(len(starts), 1 / len(starts))
    for _ in range(100):
        explained = (
            (softmax(held + np.log(shares), axis=1).T * weight).sum(axis=1) + 1 if len(held) else shares
        )
        shares = explained / explained.sum()
    return (shares / n_runs)[kind]


def _probes(n_chains: int, widest: Floats, rng: np.random.Generator) -> Floats:
    """(chains, probes, columns): a Latin hypercube a chain. Narrow atoms need only one probe."""
    n_probes = 8 if widest.max() > 0.02 else 1
    strata = rng.random((n_chains, n_probes, len(widest))).argsort(axis=1)
    return (strata + rng.random(strata.shape)) / n_probes
