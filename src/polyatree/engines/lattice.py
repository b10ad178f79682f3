"""Every midpoint box that holds data, and the cuts that join them.

A box's shape is the sorted tuple of the columns that were cut to reach it. Its key is the sequence of sides
taken, in that order, read as a binary number. The deepest boxes are counted from the rows; every other
level comes from merging the sorted keys of the level below.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyatree._arrays import batches, distinct, offsets
from polyatree._jit import kernel
from polyatree._run import RunContext
from polyatree._threads import in_parallel, spans
from polyatree._types import Bools, Floats, Ints
from polyatree.engines.base import Atoms, UnitData, snap
from polyatree.engines.partition import Partition
from polyatree.models.base import Splits
from polyatree.trees.graph import LEAF, Level, join_levels

_TASK = 8_000_000  # Rows and table entries, over all the shapes in one piece of parallel work.
_BOXES = 2**15  # In one piece of the parallel work of finding their cuts.
_BLOCK = 2048  # Rows that stay in cache while every shape counts them.
_ROWS_A_CELL = 16  # The least that makes it worth counting into finer tables first.


class Layer(NamedTuple):
    """The occupied boxes at one depth."""

    first: Ints  # (shapes + 1,) shape s has boxes first[s] to first[s + 1], in order of key
    key: Ints  # (boxes,)
    counts: Floats  # (boxes, groups)


class _Rows(NamedTuple):
    paths: Ints  # (columns, rows) as from `side_paths`
    group: Ints
    weight: Floats


def midpoint_levels(data: UnitData, partition: Partition, run: RunContext) -> Iterator[Level]:
    """The levels of the graph of all midpoint trees, from the deepest up."""
    n_columns = data.points.shape[1]
    shapes, below = list_shapes(n_columns, partition.max_depth)
    paths = side_paths(data.points, data.atoms, partition.max_depth)
    rows = _Rows(paths, data.group, data.weight)
    layer, place = _count_deepest(rows, data.n_groups, shapes[-1], run.part(0.6))
    below[-1] = place[below[-1]]
    for depth in reversed(range(partition.max_depth)):
        deeper, layer = layer, _merge_pairs(layer, np.ascontiguousarray(below[depth][:, -1]))
        is_open = np.dot(layer.counts, np.ones(data.n_groups)) >= partition.min_split
        yield _level(layer, is_open, shapes[depth], deeper, below[depth], data.atoms)
        run.advance(0.4 / partition.max_depth)


def list_shapes(n_columns: int, max_depth: int) -> tuple[list[Ints], list[Ints]]:
    """For each depth its shapes (shapes, depth), and the shape below each by column (shapes, columns)."""
    shapes: list[Ints] = [np.empty((1, 0), np.int32)]
    below: list[Ints] = []
    for _ in range(max_depth):
        longer = np.empty((len(shapes[-1]), n_columns, len(shapes)), np.int32)
        longer[:, :, :-1], longer[:, :, -1] = shapes[-1][:, None], np.arange(n_columns)
        longer = np.sort(longer.reshape(-1, len(shapes)), axis=1)
        first, kind = distinct(*longer.T)
        shapes.append(longer[first])
        below.append(kind.reshape(-1, n_columns))
    return shapes, below


def side_paths(points: Floats, atoms: Atoms, depth: int) -> Ints:
    """(columns, rows): the sides that each value takes in `depth` halvings of its column, first bit first."""
    paths = np.empty(points.shape[::-1], np.uint16 if depth <= 16 else np.int64)
    _fill_paths(points, atoms, depth, paths)
    return paths


@kernel
def _fill_paths(points: Floats, atoms: Atoms, depth: int, paths: Ints) -> None:
    for start in range(0, len(points), _BLOCK):
        rows = range(np.uint64(start), np.uint64(min(start + _BLOCK, len(points))))
        for column in range(len(paths)):
            if atoms.first[column + 1] == atoms.first[column]:
                for row in rows:
                    paths[column, row] = min(int(points[row, column] * (1 << depth)), (1 << depth) - 1)
                continue
            for row in rows:
                value, low, high, path = points[row, column], 0.0, 1.0, 0
                for _ in range(depth):
                    cut = snap(atoms, column, (low + high) / 2, low, high)
                    path = 2 * path + (value >= cut)
                    low, high = (cut, high) if value >= cut else (low, cut)
                paths[column, row] = path


def _count_deepest(rows: _Rows, n_groups: int, shapes: Ints, run: RunContext) -> tuple[Layer, Ints]:
    """The deepest layer, and each shape's place in it.

    Where rows are many, they go into a few finer tables, from each of which many shapes are counted.
    """
    (n_columns, n_rows), depth = rows.paths.shape, shapes.shape[1]
    most_bits = min((n_rows // (_ROWS_A_CELL * n_groups)).bit_length(), 16)
    if most_bits > depth + 1 and len(shapes) > 1:
        covers = _covers((shapes[:, :, None] == np.arange(n_columns)).sum(axis=1), most_bits)
        counted = run.map(_count_cover, covers, rows, n_groups, shapes)
        place = np.argsort(np.concatenate([members for _, members in covers]))
    else:
        cost = n_rows + min(2**depth, 4 * n_rows) * n_groups
        pieces = [shapes[batch] for batch in batches(np.full(len(shapes), cost), _TASK)]
        counted, place = run.map(_count_shapes, pieces, rows, n_groups), np.arange(len(shapes))
    return _join(counted), place.astype(np.int32)


def _join(parts: list[Layer]) -> Layer:
    if len(parts) == 1:
        return parts[0]
    firsts, keys, counts = zip(*parts, strict=True)
    sizes = np.concatenate([first[1:] - first[:-1] for first in firsts])
    return Layer(offsets(sizes), np.concatenate(keys), np.concatenate(counts))


def _covers(times_cut: Ints, most_bits: int) -> list[tuple[Ints, Ints]]:
    """Finer shapes, as the times that each column is cut, with the shapes that each serves. Greedily."""
    covers, waiting = [], np.arange(len(times_cut))
    while len(waiting):
        cover = times_cut[waiting[0]]
        while True:
            bits = np.maximum(cover, times_cut[waiting]).sum(axis=1)
            is_served = bits == cover.sum()
            nearest = np.where(is_served, most_bits + 1, bits).argmin()
            if is_served[nearest] or bits[nearest] > most_bits:
                break
            cover = np.maximum(cover, times_cut[waiting[nearest]])
        covers.append((cover, waiting[is_served]))
        waiting = waiting[~is_served]
    return covers


def _count_cover(
    rows: _Rows, n_groups: int, shapes: Ints, cover: tuple[Ints, Ints], run: RunContext
) -> Layer:
    """Count the rows in a finer shape's cells, which then stand in for them."""
    (times_cut, members), depth = cover, shapes.shape[1]
    finer = np.arange(len(times_cut), dtype=np.int32).repeat(times_cut)
    cells = _as_rows(_tally(rows, n_groups, finer[None], depth)[0], times_cut, depth)
    return _count_shapes(cells, n_groups, shapes[members], run)


@kernel
def _as_rows(table: Floats, times_cut: Ints, depth: int) -> _Rows:
    """One weighted row for each occupied entry of a `table` (keys, groups)."""
    keys, group, weight = np.empty(table.size, np.int32), np.empty(table.size, np.int32), np.empty(table.size)
    n = np.uint64(0)
    for key in range(len(table)):
        for own in range(table.shape[1]):
            keys[n], group[n], weight[n] = key, own, table[key, own]
            n += np.uint64(table[key, own] != 0)
    paths, later = np.empty((len(times_cut), np.int64(n)), np.uint16), 0
    for column in range(len(times_cut) - 1, -1, -1):
        bits = times_cut[column]
        for row in range(n):
            paths[column, row] = ((keys[row] >> later) & ((1 << bits) - 1)) << (depth - bits)
        later += bits
    return _Rows(paths, group[:n], weight[:n])


def _count_shapes(rows: _Rows, n_groups: int, shapes: Ints, run: RunContext) -> Layer:
    """Each shape's occupied keys and their counts: by table where there are few keys, or else by sorting."""
    n_rows, depth = len(rows.group), shapes.shape[1]
    if 2**depth <= min(4 * n_rows, 2**31):
        layer = _occupied(_tally(rows, n_groups, shapes, depth), n_rows)
    else:
        layer = _join([_count_by_sorting(rows, n_groups, shape) for shape in shapes])
    run.advance(1)
    return layer


def _count_by_sorting(rows: _Rows, n_groups: int, shape: Ints) -> Layer:
    row_keys = np.zeros(len(rows.group), np.int64)
    for column, times in Counter(shape.tolist()).items():
        row_keys <<= times
        row_keys |= rows.paths[column] >> (len(shape) - times)
    keys, box = np.unique(row_keys, return_inverse=True)
    counts = np.bincount(box * n_groups + rows.group, rows.weight, len(keys) * n_groups)
    return Layer(np.array([0, len(keys)]), keys, counts.reshape(-1, n_groups).astype(float))


@kernel
def _tally(rows: _Rows, n_groups: int, shapes: Ints, depth: int) -> Floats:
    """(shapes, keys, groups), from paths of `depth` bits. Masking a shift lets it work on 32-bit lanes."""
    (paths, group, weight), (n_shapes, n_bits) = rows, shapes.shape
    counts, keys = np.zeros((n_shapes, 1 << n_bits, n_groups)), np.empty(_BLOCK, np.uint32)
    for start in range(0, len(group), _BLOCK):
        size, first = np.uint64(min(_BLOCK, len(group) - start)), np.uint64(start)
        for shape in range(n_shapes):
            at = 0
            while at < n_bits:
                column, run = np.uint64(shapes[shape, at]), 1
                while at + run < n_bits and shapes[shape, at + run] == shapes[shape, at]:
                    run += 1
                kept, used, unused = np.uint32(-1 if at else 0), np.uint32(run), np.uint32(depth - run)
                for i in range(size):
                    bits = np.uint32(paths[column, first + i]) >> (unused & np.uint32(31))
                    keys[i] = ((keys[i] & kept) << (used & np.uint32(31))) | bits
                at += run
            for i in range(size):
                counts[shape, keys[i], np.uint32(group[first + i])] += weight[first + i]
    return counts


@kernel
def _occupied(tables: Floats, n_rows: int) -> Layer:
    n_shapes, n_keys, n_groups = tables.shape
    room = n_shapes * min(n_keys, n_rows) + 1
    first, keys, counts = (
        np.zeros(n_shapes + 1, np.int64),
        np.empty(room, np.int64),
        np.empty((room, n_groups)),
    )
    n = np.uint64(0)
    for shape in range(n_shapes):
        for key in range(n_keys):
            keys[n], is_occupied = key, False
            for group in range(n_groups):
                counts[n, group] = tables[shape, key, group]
                is_occupied |= tables[shape, key, group] != 0
            n += np.uint64(is_occupied)
        first[shape + 1] = n
    return Layer(first, keys[:n], counts[:n])


@kernel
def _merge_pairs(deeper: Layer, via_last_column: Ints) -> Layer:
    """The layer above: a cut of the last column adds the key's last bit, so siblings are neighbours."""
    first, room = np.zeros(len(via_last_column) + 1, np.int64), len(deeper.key)
    key, counts, n = np.empty(room, np.int64), np.zeros((room, deeper.counts.shape[1])), 0
    for shape, source in enumerate(via_last_column):
        for box in range(deeper.first[source], deeper.first[source + 1]):
            if n == first[shape] or key[n - 1] != deeper.key[box] >> 1:
                key[n] = deeper.key[box] >> 1
                n += 1
            for group in range(counts.shape[1]):
                counts[n - 1, group] += deeper.counts[box, group]
        first[shape + 1] = n
    return Layer(first, key[:n], counts[:n])


def _level(layer: Layer, is_open: Bools, shapes: Ints, deeper: Layer, below: Ints, atoms: Atoms) -> Level:
    """The cuts of a layer's open boxes. Each piece has room to cut every column, which an atom may forbid."""
    n_groups = layer.counts.shape[1]
    pieces = spans(len(shapes), _BOXES * len(shapes) // (len(layer.key) + 1) + 1)
    n_open = [np.count_nonzero(is_open[layer.first[some.start] : layer.first[some.stop]]) for some in pieces]
    *starts, room = (offsets(np.array(n_open)) * below.shape[1]).tolist()
    box, column = np.empty(room, np.int32), np.empty(room, np.int32)
    splits = Splits(np.empty((n_groups, room)), np.empty((n_groups, room)), np.empty(room))
    out = Level(box, column, np.empty(room), np.empty((room, 2), np.int32), np.empty(room), splits)

    def link(i: int) -> int:
        some = pieces[i]
        own = layer._replace(first=layer.first[some.start : some.stop + 1])
        return _link(own, is_open, shapes[some], deeper, below[some], atoms, out, starts[i])

    stops = in_parallel(link, range(len(pieces)))
    if stops == [*starts[1:], room]:
        return out
    filled = (slice(*ends) for ends in zip(starts, stops, strict=True))
    return join_levels(
        [Level._make([*(field[own] for field in out[:-1]), splits.take(own)]) for own in filled]
    )


@kernel
def _locate(atoms: Atoms, column: int, path: int, n_halvings: int) -> tuple[float, float]:
    """The threshold and location of the next cut of a column. The location is 1 if there is none."""
    low, high = 0.0, 1.0
    for i in range(n_halvings - 1, -1, -1):
        cut = snap(atoms, column, (low + high) / 2, low, high)
        low, high = (cut, high) if (path >> i) & 1 else (low, cut)
    cut = snap(atoms, column, (low + high) / 2, low, high)
    return cut, 0.5 if cut == (low + high) / 2 else (cut - low) / (high - low)


@kernel
def _link(
    layer: Layer,
    is_open: Bools,
    shapes: Ints,
    deeper: Layer,
    below: Ints,
    atoms: Atoms,
    out: Level,
    offset: int,
) -> int:
    """Fill `out`, from `offset` on, with the cuts of the layer's open boxes. Return where they end."""
    (n_columns, n_groups), one = (below.shape[1], deeper.counts.shape[1]), np.uint64(1)
    keys, deeper_keys, deeper_counts = layer.key, deeper.key, deeper.counts
    owners, columns, thresholds, child, log_weight, (left, right, locations) = out
    cursor = np.empty((n_columns, 2), np.uint64)  # Left children come in order of key, and so do right ones.
    times_cut, stops = np.empty(n_columns, np.int64), np.empty(n_columns, np.uint64)
    half_width, log_of_all, n = np.empty(n_columns), -np.log(n_columns), np.uint64(offset)
    for shape in range(len(shapes)):
        times_cut[:] = 0
        for i in range(shapes.shape[1]):
            times_cut[shapes[shape, i]] += 1
        for column in range(n_columns):
            cursor[column, 0] = cursor[column, 1] = deeper.first[below[shape, column]]
            stops[column] = deeper.first[below[shape, column] + 1]
            half_width[column] = 1 / (2 << times_cut[column])
        for box in range(np.uint64(layer.first[shape]), np.uint64(layer.first[shape + 1])):
            if not is_open[box]:
                continue
            start, n_later = n, shapes.shape[1]
            for column in range(n_columns):
                n_later -= times_cut[column]
                head, tail = keys[box] >> n_later, keys[box] & ((1 << n_later) - 1)
                path = head & ((1 << times_cut[column]) - 1)
                threshold, location = (2 * path + 1) * half_width[column], 0.5
                if atoms.first[column + 1] > atoms.first[column]:
                    threshold, location = _locate(atoms, column, path, times_cut[column])
                if location == 1:
                    continue
                owners[n], columns[n], thresholds[n], locations[n] = box, column, threshold, location
                for side in range(2):
                    wanted, at = ((2 * head + side) << n_later) | tail, cursor[column, side]
                    while at < stops[column] and deeper_keys[at] < wanted:
                        at += one
                    is_there = at < stops[column] and deeper_keys[at] == wanted
                    cursor[column, side] = at + np.uint64(is_there)
                    child[n, side] = np.int64(at) if is_there else LEAF
                    for group in range(n_groups):
                        count = deeper_counts[at, group] if is_there else 0.0
                        if side:
                            right[group, n] = count
                        else:
                            left[group, n] = count
                n += one
            n_cuts = np.int64(n - start)
            each = log_of_all if n_cuts == n_columns else -np.log(n_cuts)
            for cut in range(start, n):
                log_weight[cut] = each
    return int(n)
