"""The predictive distribution of the responses at new predictors, in the unit cube.

It is a mixture over the blocks that hold a point, and each block's is a mixture of uniform response boxes. A
block's mixture is worked out when a query needs it, so a fit stores no density for each of its boxes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyatree._arrays import batches
from polyatree._jit import kernel
from polyatree._types import Floats, Ints
from polyatree.tasks.conditional.blocks import Blocks, block_probabilities
from polyatree.tasks.conditional.counting import as_matrix
from polyatree.tasks.conditional.graph import corners, find_members
from polyatree.tasks.conditional.posterior import Problem
from polyatree.tasks.conditional.response import block_mixtures

_NEGLIGIBLE = 1e-16  # A block with less probability is skipped.
_MOST_ENTRIES = 8_000_000  # In one table over a batch of queries.


@dataclass(frozen=True, eq=False)
class Predictive:
    """The equally weighted average of the predictions of some posteriors. `x` is (queries, predictors)."""

    problem: Problem
    parts: list[Blocks]

    def density(self, x: Floats, y: Floats) -> Floats:
        """(queries,) at `y` (queries, responses)."""
        graph, result = self.problem.responses.graph, np.zeros(len(x))
        low, high = self._corners()
        per_volume = 1 / np.prod(high - low, axis=1)
        for batch in self._batches(len(x), self.problem.responses.leaves.shape[1]):
            holders = as_matrix(find_members(graph, y[batch].T), len(x[batch])).T.tocsr()
            for weights, mixtures in self._terms(x[batch]):
                _add_densities(*map(_arrays, (weights, mixtures, holders)), per_volume, result[batch])
        return result

    def marginal(self, x: Floats, column: int, edges: Floats) -> Iterator[tuple[slice, Floats]]:
        """In batches of queries, one response's probabilities (batch, cells) between some `edges`.

        The edges must include those of `self.edges(column)`.
        """
        low, high = (corner[:, column] for corner in self._corners())
        box, height = np.arange(len(low)), 1 / (high - low)
        places = np.r_[box, box], edges.searchsorted(np.r_[low, high])
        steps = sparse.csr_array((np.r_[height, -height], places), (len(low), len(edges)))
        for batch in self._batches(len(x), len(edges)):
            total = np.zeros((len(x[batch]), len(edges)))
            for weights, mixtures in self._terms(x[batch]):
                _add_product(_arrays(weights), _arrays(mixtures @ steps), total)
            masses = np.maximum(total[:, :-1].cumsum(axis=1), 0) * np.diff(edges)
            yield batch, masses / masses.sum(axis=1, keepdims=True)

    def edges(self, column: int) -> Floats:
        """The places between which one response's marginal density is always flat."""
        graph = self.problem.responses.graph
        return np.union1d([0.0, 1.0], graph.threshold[graph.column == column])

    def sample(self, x: Floats, rng: np.random.Generator) -> Floats:
        """(queries, responses): a draw for each query."""
        low, high = self._corners()
        chosen, seen = np.zeros(len(x), np.int64), np.zeros(len(x))
        for batch in self._batches(len(x), 1):
            for weights, mixtures in self._terms(x[batch]):
                _keep_or_redraw(_arrays(weights), _arrays(mixtures), rng, seen[batch], chosen[batch])
        return rng.uniform(low[chosen], high[chosen])

    def _corners(self) -> tuple[Floats, Floats]:
        return corners(self.problem.responses.graph, self.problem.unit_y.shape[1])

    def _batches(self, n_queries: int, width: int) -> Iterator[slice]:
        """No batch is much larger than the fit in the boxes that it fills, or in a table `width` wide."""
        n_rows = len(self.problem.unit_y)
        boxes_a_row = max(part.graph.n_rows.sum() for part in self.parts) / n_rows
        size = min(_MOST_ENTRIES / width, max(_MOST_ENTRIES / boxes_a_row, n_rows))
        return batches(np.ones(n_queries), size)

    def _terms(self, x: Floats) -> Iterator[tuple[sparse.csr_array, sparse.csr_array]]:
        """Batches of blocks: their weights (blocks, queries), and their mixtures (blocks, response boxes)."""
        problem, columns = self.problem, np.ascontiguousarray(x.T)
        for part in self.parts:
            probability = block_probabilities(part)
            holds = as_matrix(find_members(part.graph, columns, probability > _NEGLIGIBLE), len(x))
            wanted = (probability > _NEGLIGIBLE) & (np.diff(holds.indptr) > 0)
            members = find_members(part.graph, problem.columns, wanted)
            found = block_mixtures(problem.responses, problem.prior.model, members, np.flatnonzero(wanted))
            for blocks, mixtures in found:
                weights = holds[blocks]
                weights.data = np.repeat(probability[blocks] / len(self.parts), np.diff(weights.indptr))
                yield weights, mixtures


Rows = tuple[Ints, Ints, Floats]  # Where each row starts, and its entries' columns and values.


def _arrays(matrix: sparse.csr_array) -> Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(float)


@kernel
def _add_densities(weights: Rows, mixtures: Rows, holders: Rows, per_volume: Floats, out: Floats) -> None:
    (first_query, queries, weight), (first_box, boxes, mass), (first_holder, holder, _) = (
        weights,
        mixtures,
        holders,
    )
    height = np.zeros(len(per_volume))
    for block in range(len(first_query) - 1):
        for i in range(first_box[block], first_box[block + 1]):
            height[boxes[i]] = mass[i] * per_volume[boxes[i]]
        for i in range(first_query[block], first_query[block + 1]):
            total = 0.0
            for j in range(first_holder[queries[i]], first_holder[queries[i] + 1]):
                total += height[holder[j]]
            out[queries[i]] += weight[i] * total
        for i in range(first_box[block], first_box[block + 1]):
            height[boxes[i]] = 0.0


@kernel
def _add_product(weights: Rows, values: Rows, out: Floats) -> None:
    """Add the transpose of `weights` times `values` to the dense `out`."""
    (first_query, queries, weight), (first, columns, value) = weights, values
    for block in range(len(first) - 1):
        for i in range(first_query[block], first_query[block + 1]):
            row, factor = out[queries[i]], weight[i]
            for j in range(np.uint64(first[block]), np.uint64(first[block + 1])):
                row[np.uint32(columns[j])] += factor * value[j]


@kernel
def _keep_or_redraw(
    weights: Rows, mixtures: Rows, rng: np.random.Generator, seen: Floats, chosen: Ints
) -> None:
    """Reservoir sampling: a block replaces a query's response box by its share of the weight `seen` so far."""
    (first_query, queries, weight), (first_box, boxes, mass) = weights, mixtures
    for block in range(len(first_query) - 1):
        reach = np.cumsum(mass[first_box[block] : first_box[block + 1]])
        for i in range(first_query[block], first_query[block + 1]):
            seen[queries[i]] += weight[i]
            if rng.random() * seen[queries[i]] < weight[i]:
                chosen[queries[i]] = boxes[
                    first_box[block] + np.searchsorted(reach, rng.random() * reach[-1])
                ]
