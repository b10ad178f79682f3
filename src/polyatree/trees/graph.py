"""Many trees in one set of flat arrays.

A box may have several cuts, which are alternatives, and several cuts may lead to the same box. A tree is
a choice of one cut at each box that it reaches, and its weight is the product of those cuts' weights.
So one graph holds every midpoint tree, or a thousand particles, or a single tree.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polyatree._arrays import distinct, offsets
from polyatree._jit import kernel
from polyatree._threads import at_once, in_parallel, spans
from polyatree._types import Floats, Ints
from polyatree.models.base import Splits

LEAF = -1
MAX_DEPTH = 50  # Deeper midpoints are not distinct in double precision.
_SPLITS = 2**14  # In one call to a model.
_CUTS = 2**19  # Among so many, those with the same counts are found. More would overflow the cache.


class Level(NamedTuple):
    """The cuts at one depth, as an engine hands them over."""

    box: Ints  # (cuts,) the label of the box that each divides, in ascending order
    column: Ints  # (cuts,)
    threshold: Floats  # (cuts,) values at or above it go right
    child: Ints  # (cuts, 2) labels in the next level; a label with no cuts there, or LEAF, is a leaf
    log_weight: Floats  # (cuts,)
    splits: Splits


class Graph(NamedTuple):
    """Box 0 is the root, and boxes are in order of depth. Leaves are not stored."""

    depth: Ints  # (boxes,)
    first: Ints  # (boxes + 1,) box b has cuts first[b] to first[b + 1]
    column: Ints  # (cuts,)
    threshold: Floats  # (cuts,)
    child: Ints  # (cuts, 2) boxes, or LEAF
    log_weight: Floats  # (cuts,)
    split: Ints  # (cuts,) index into `splits`: cuts with the same counts are scored once
    splits: Splits
    first_split: Ints  # (levels + 1,) where each depth's splits start

    def per_split(self, function: Callable[[Splits, int], Floats], shape: tuple[int, ...]) -> Floats:
        """(splits, *shape) from `function(splits, depth)`, whose results have the splits last."""
        result = np.empty((len(self.splits.location), *shape))

        def fill(piece: tuple[int, slice]) -> None:
            depth, some = piece
            result[some] = np.moveaxis(function(self.splits.take(some), depth), -1, 0)

        levels = enumerate(pairwise(self.first_split.tolist()))
        pieces = [(depth, some) for depth, (a, b) in levels for some in spans(b - a, _SPLITS, a)]
        in_parallel(fill, pieces)
        return result

    def cuts_by_depth(self) -> Iterator[slice]:
        bounds = self.first[np.searchsorted(self.depth, np.arange(len(self.first_split)))]
        return (slice(start, stop) for start, stop in pairwise(bounds))

    def box_of_cuts(self) -> Ints:
        return np.repeat(np.arange(len(self.depth), dtype=np.int32), np.diff(self.first))


def assemble(levels_from_deepest: Iterable[Level]) -> Graph:
    """Build a graph, holding only two levels' full counts at a time. With no cuts, the root is a leaf."""
    parts: list[Graph] = []
    below: Ints = np.full(1, LEAF, np.int32)
    following = partial(next, iter(levels_from_deepest), None)
    level = following()
    while level is not None:
        steps = partial(_one_level, level, below), following
        (part, below), level = at_once(*steps) if len(level.box) > _SPLITS else (step() for step in steps)
        parts.append(part)
    return _stack(parts[::-1])


def _one_level(level: Level, below: Ints) -> tuple[Graph, Ints]:
    """Its graph, and the numbers of its boxes."""
    box, child = (np.require(labels, np.int32, ["C", "W"]) for labels in (level.box, level.child))
    sizes, child, numbers = _number_boxes(box, child, below)
    kinds, split = _distinct_splits(level.splits)
    column, splits = level.column.astype(np.int32), level.splits.take(kinds)
    return Graph(
        sizes, sizes, column, level.threshold, child, level.log_weight, split, splits, sizes
    ), numbers


def _distinct_splits(splits: Splits) -> tuple[Ints, Ints]:
    """As `distinct`, though a kind may have several numbers."""
    left, right, location = splits
    pieces = spans(len(location), _CUTS)
    found = in_parallel(lambda some: distinct(location[some], *left[:, some], *right[:, some]), pieces)
    if len(found) == 1:
        return found[0]
    firsts, kinds = zip(*found, strict=True)
    n_before = offsets(list(map(len, firsts)))[:-1].tolist()
    for some, first, kind, shift in zip(pieces, firsts, kinds, n_before, strict=True):
        first += some.start
        kind += shift
    return np.concatenate(firsts), np.concatenate(kinds)


@kernel
def _number_boxes(box: Ints, child: Ints, below: Ints) -> tuple[Ints, Ints, Ints]:
    """Each box's number of cuts, the children's numbers by `below`, and the number of each label here."""
    sizes, n_boxes = np.zeros(len(box), np.int64), 0
    number = np.empty(box[-1] + 1 if len(box) else 0, np.int32)
    number[:] = LEAF
    numbered = np.empty_like(child)
    for cut in range(len(box)):
        n_boxes += cut == 0 or box[cut] != box[cut - 1]
        sizes[n_boxes - 1] += 1
        number[box[cut]] = n_boxes - 1
        for side in range(2):
            label = child[cut, side]
            numbered[cut, side] = below[label] if 0 <= label < len(below) else LEAF
    return sizes[:n_boxes], numbered, number


@kernel
def _shift(labels: Ints, by: int) -> None:
    for i in range(len(labels)):
        labels[i] += by if labels[i] != LEAF else 0


def _stack(levels: list[Graph]) -> Graph:
    """Join one-level graphs, whose `first` holds each box's number of cuts."""
    n_boxes = [len(level.first) for level in levels]
    first_split = offsets([len(level.splits.location) for level in levels])
    for level, next_box, split in zip(levels, offsets(n_boxes)[1:], first_split, strict=False):
        _shift(level.child.reshape(-1), next_box)
        _shift(level.split, split)
    _, sizes, *cuts, splits, _ = zip(*levels, strict=True)
    depth = np.repeat(np.arange(len(levels), dtype=np.int32), n_boxes)
    column, threshold, child, log_weight, split = in_parallel(np.concatenate, cuts)
    first = offsets(np.concatenate(sizes))
    return Graph(
        depth, first, column, threshold, child, log_weight, split, Splits.join(list(splits)), first_split
    )


def join_levels(parts: list[Level]) -> Level:
    """One level with the cuts of all the `parts`, whose labels already agree."""
    if len(parts) == 1:
        return parts[0]
    *arrays, splits = zip(*parts, strict=True)
    return Level._make([*map(np.concatenate, arrays), Splits.join(list(splits))])


def side_by_side(forests: list[list[Level]]) -> list[Level]:
    """The levels, from the root down, of a graph whose root offers the root cuts of all the `forests`."""
    result, shifts = [], [0] * len(forests)
    for depth in range(max(map(len, forests))):
        parts, n_labels = [], 0
        for i, forest in enumerate(forests):
            if depth < len(forest):
                level = forest[depth]
                child = np.where(level.child == LEAF, LEAF, level.child + n_labels)
                parts.append(level._replace(box=level.box + shifts[i], child=child))
                shifts[i] = n_labels
                n_labels += int(level.child.max(initial=LEAF)) + 1
        result.append(join_levels(parts))
    return result
