"""Trees that count equally, however well each fits."""

import math

from polyatree.models.base import Model
from polyatree.trees.graph import Level, assemble
from polyatree.trees.posterior import Posterior, infer, pass_up, root_cut_scores


def average_trees(levels: list[Level], model: Model) -> tuple[Posterior, int]:
    """Pass messages over the trees that start at the root's cuts, and cancel each one's likelihood.

    Also returns the root cut of the likeliest tree. The result's `log_evidence` means nothing.
    """
    posterior = infer(assemble(reversed(levels)), model)
    graph = posterior.graph
    if not len(graph.column):
        return posterior, 0
    scores = root_cut_scores(posterior)
    graph.log_weight[: len(scores)] -= scores + math.log(len(scores))
    averaged = pass_up(graph, posterior.transitions, posterior.log_likelihood, posterior.leaf)
    return averaged, int(scores.argmax())
