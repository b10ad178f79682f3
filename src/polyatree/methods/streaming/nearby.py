"""A pass that counts what refining some boxes needs: the rows in and near each, and how the boxes overlap."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from polyatree._arrays import distinct, offsets
from polyatree._run import RunContext
from polyatree._types import Bools, Floats, Ints
from polyatree.columns.ranks import RankScale
from polyatree.methods.designs.design import Contrast
from polyatree.methods.regions.refine import Grid, score_cells
from polyatree.methods.scan.bins import Bins
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.streaming.passes import Passes, Placed

_BINS = 64  # Of a column, away from a box's edges,
_NEAR = np.unique((1.15 ** np.arange(64)).astype(int))  # and further borders, so many cells from an edge.


def key_of(conditions: Conditions) -> bytes:
    """Equal for equal boxes."""
    return b"".join(b"%d:" % j + np.packbits(conditions[j]).tobytes() for j in sorted(conditions))


class Overlaps(NamedTuple):
    """The rows of a stratum that are in just the same boxes make one class."""

    keys: list[bytes]  # The boxes'.
    bits: Ints  # (bytes, classes) one for each box
    stratum: Ints  # (classes,)
    counts: Floats

    def inside(self, conditions: Conditions) -> Bools:
        if not conditions:
            return np.ones(len(self.counts), bool)
        byte, bit = divmod(self.keys.index(key_of(conditions)), 8)
        return (self.bits[byte] >> bit & 1).astype(bool)

    def merged(self) -> "Overlaps":
        first, kind = distinct(self.stratum, *self.bits)
        counts = np.bincount(kind, self.counts).astype(float)
        return Overlaps(self.keys, self.bits[:, first], self.stratum[first], counts)

    def joined(self, *others: "Overlaps") -> "Overlaps":
        _, *arrays = zip(self, *others, strict=True)
        return Overlaps(self.keys, *(np.concatenate(each, axis=-1) for each in arrays))

    def class_of(self, rows: "Overlaps") -> Ints:
        """Of some of the counted rows, each of which is given as a class."""
        both = self.joined(rows)
        return np.minimum(distinct(both.stratum, *both.bits)[1][len(self.counts) :], len(self.counts) - 1)


def classify(grid: Grid, boxes: list[Conditions], stratum: Ints) -> Overlaps:
    """With a class for each row."""
    bits = np.zeros((len(boxes) // 8 + 1, len(stratum)), np.uint8)
    for number, conditions in enumerate(boxes):
        bits[number // 8] |= grid.inside(conditions).view(np.uint8) * np.uint8(1 << number % 8)
    return Overlaps(list(map(key_of, boxes)), bits, stratum, np.ones(len(stratum)))


class Probe(NamedTuple):
    """A box whose surroundings are counted."""

    contrast: Contrast
    conditions: Conditions


class Nearby(NamedTuple):
    """Each side's rows that meet a box's conditions on the other columns, in bins, so that they are few."""

    starts: Ints  # (bins,) in the cells of all the columns
    sums: Floats  # (2, bins)
    shares: Floats  # (cells,) of their columns' rows

    def by_cell(self) -> Floats:
        """(2, cells), spread evenly over a bin's rows."""
        each = self.sums / np.add.reduceat(self.shares, self.starts)
        return each.repeat(np.diff(self.starts, append=len(self.shares)), axis=1) * self.shares


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What is the same in each such pass."""

    cells: Passes
    n_rows: int
    scales: tuple[RankScale, ...]
    sides: dict[Contrast, Floats]  # (strata, 2) what a row counts for on each side

    def count(
        self, probes: list[Probe], boxes: list[Conditions], run: RunContext
    ) -> tuple[list[Nearby], Overlaps]:
        starts = [self._bin_starts(probe.conditions) for probe in probes]
        sums, classes = [np.zeros((2, len(each))) for each in starts], list[Overlaps]()

        def take(_: Ints, found: tuple[list[Floats], Overlaps]) -> None:
            for total, each in zip(sums, found[0], strict=True):
                total += each
            classes.append(found[1])
            if sum(len(each.counts) for each in classes[1:]) > len(classes[0].counts):
                classes[:] = [Overlaps.joined(*classes).merged()]

        sides = {probe.contrast: self.sides[probe.contrast].astype(np.float32) for probe in probes}
        self.cells.visit(partial(_count, sides, probes, starts, boxes), take, run)
        nearby = [Nearby(*each, self._shares) for each in zip(starts, sums, strict=True)]
        return nearby, Overlaps.joined(*classes).merged()

    def _bin_starts(self, conditions: Conditions) -> Ints:
        found = self._even_starts.copy()
        for j, allowed in conditions.items():
            if self.scales[j].kind != "category":
                near = np.flatnonzero(np.diff(allowed))[:, None] + 1 + np.r_[0, _NEAR, -_NEAR]
                found[j] = np.union1d(found[j], near.clip(0, len(allowed) - 1))
        first = offsets([scale.n_cells for scale in self.scales])
        return (np.concatenate(found) + first[:-1].repeat(list(map(len, found)))).astype(np.int32)

    @cached_property
    def _even_starts(self) -> list[Ints]:
        return [Bins.fine(scale, self.n_rows, _BINS).starts[:-1] for scale in self.scales]

    @cached_property
    def _shares(self) -> Floats:
        return np.concatenate([np.diff(scale.edges) for scale in self.scales])


def _count(
    sides: dict[Contrast, Floats],
    probes: list[Probe],
    starts: list[Ints],
    boxes: list[Conditions],
    part: Placed,
) -> tuple[list[Floats], Overlaps]:
    grid, stratum = Grid.of(part.rows), part.strata[part.stratum]
    every, scores, found = np.arange(len(grid.cells)), np.empty(grid.first[-1]), list[Floats]()
    values = cache(lambda contrast, side: sides[contrast][:, side][stratum])
    for (contrast, conditions), own in zip(probes, starts, strict=True):
        box, misses, sums = grid.box(conditions), grid.misses(conditions), np.zeros((2, len(own)))
        for side in np.flatnonzero(sides[contrast][part.strata].any(axis=0)).tolist():
            score_cells(grid, box, every, misses, values(contrast, side), scores)
            sums[side] = np.add.reduceat(scores, own)
        found.append(sums)
    return found, classify(grid, boxes, stratum).merged()
