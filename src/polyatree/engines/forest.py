"""An average of independent trees."""

from dataclasses import dataclass

from polyatree._checks import check_count
from polyatree._work import Job
from polyatree.engines.base import Engine, Fit, Sample
from polyatree.engines.growth import grow_tree
from polyatree.engines.partition import Partition
from polyatree.models.base import Model
from polyatree.trees.average import average_trees
from polyatree.trees.graph import Level, side_by_side

_SHARPNESS = 5  # Drawn as sharply as the posterior would, the trees would all be alike.


@dataclass(frozen=True)
class Forest(Engine):
    """Average `n_trees` trees with equal weights, each with the exact posterior of its states.

    The trees come from a flattened form of SMC's proposal. They are an ensemble, not a posterior over trees,
    and give no evidence.
    """

    n_trees: int = 60

    def __post_init__(self) -> None:
        check_count("n_trees", self.n_trees, 1, 10_000)

    def fit(self, sample: Sample, model: Model, partition: Partition, job: Job) -> Fit:
        trees = job.map(_grow, range(self.n_trees), sample, model, partition)
        return Fit(*average_trees(side_by_side(trees), model), {"n_trees": self.n_trees})


def _grow(sample: Sample, model: Model, partition: Partition, number: int, job: Job) -> list[Level]:
    levels = grow_tree(sample, model, partition, _SHARPNESS, job.rng)
    job.advance(1)
    return levels
