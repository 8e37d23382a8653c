"""A k-d tree over the events. Its order, which keeps near events together, is the working order."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.compiled.jit import helper, kernel
from qfactor_cli.compiled.scratch import small_vector
from qfactor_cli.compiled.vectors import (
    LANES,
    count,
    counting_from,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    spread,
    where,
)
from qfactor_cli.neighbours.metric import Axis

LEAF_SIZE = 32
PIVOT_SAMPLES = 2 * LANES
# From this many coordinates on, the search gains by a survey of cells before it walks the tree.
SURVEY_AXES, CELL_SIZE, CELL_SAMPLES = 4, 1024, 64

# The columns of `Index.nodes` and the rows of a box.
START, STOP, NEXT = range(3)
LOW, HIGH = range(2)


class Index(NamedTuple):
    """One tree for each group. A *position* is an event's place in tree order.

    Nodes are stored depth first: a node's left child follows it, and NEXT is the first node
    outside it, so a leaf is a node whose NEXT follows it. Equal points are never parted: a leaf
    above LEAF_SIZE is a pile of them, which begins with those that win ties.
    """

    points: Floats
    """[coordinate, position], with room to read a whole leaf's worth past the end."""
    entries: Integers
    inverse_scales: Floats
    periods: Floats
    nodes: Integers
    boxes: Floats
    """[node, LOW or HIGH, coordinate]."""
    roots: Integers
    group_starts: Integers
    """The first position of each group, then the number of events."""
    cells: Integers
    """The topmost nodes of at most CELL_SIZE events, and larger piles. None in few coordinates."""
    moments: Floats
    """[cell, mean or standard deviation, coordinate]."""

    def group_at(self, position: int) -> int:
        return int(np.searchsorted(self.group_starts, position, side="right")) - 1

    def leaf_sizes(self) -> Integers:
        leaves = self.nodes[self.nodes[:, NEXT] == np.arange(1, len(self.nodes) + 1)]
        return np.asarray(leaves[:, STOP] - leaves[:, START])


def build_index(
    axes: list[Axis],
    entries: Integers,
    group_starts: Integers,
    n_c: int,
    *,
    most_rows: int = 1,
    threads: int = 1,
    consume: bool = False,
) -> Index:
    """Build a k-d tree for each group of events, which must be sorted by group.

    `entries` are their row numbers in the input, and `most_rows` is the most rows that one event
    has in a group. With `consume`, each axis leaves the list as it is copied, to free its memory.
    """
    size, entries, axes = entries.size, entries.copy(), axes if consume else list(axes)
    points = np.zeros((len(axes), size + LEAF_SIZE))
    periods = np.array([axis.period for axis in axes], dtype=np.float64)
    inverse_scales = np.array([1 / axis.scale if axis.scale else 0.0 for axis in axes])
    for row in points:
        row[:size] = axes.pop(0).values
    grow = partial(_subtrees, points, entries, inverse_scales)
    with ThreadPoolExecutor(threads) as pool:
        each = pool.map if threads > 1 else map
        # The tree grows in stages, so that threads can take what hangs from each leaf so far.
        nodes, boxes = grow(group_starts, max(size - 1, LEAF_SIZE))
        for leaf_size in (max(size // 6, LEAF_SIZE), LEAF_SIZE):
            leaves = np.ascontiguousarray(nodes[nodes[:, NEXT] > 0, :NEXT])
            branches = each(grow, leaves, [leaf_size] * len(leaves))
            pieces = [
                next(branches) if nodes[k, NEXT] else (nodes[k : k + 1], boxes[k : k + 1])
                for k in range(len(nodes))
            ]
            nodes, boxes = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    is_leaf = nodes[:, NEXT].astype(bool)
    _link_nodes(nodes)

    enough = n_c + most_rows
    is_large = nodes[:, STOP] - nodes[:, START] > max(LEAF_SIZE, enough)
    for start, stop, _ in nodes[is_leaf & is_large]:
        pile = entries[start:stop]
        ranks = scramble(pile.astype(np.uint64))
        wins = ranks <= np.partition(ranks, enough - 1)[enough - 1]
        pile[:] = np.concatenate([pile[wins], pile[~wins]])

    roots = np.searchsorted(nodes[:, START], group_starts[:-1])
    cells, moments = _survey_cells(points, nodes, is_leaf)
    return Index(
        points, entries, inverse_scales, periods, nodes, boxes, roots, group_starts, cells, moments
    )


def _survey_cells(
    points: Floats, nodes: Integers, is_leaf: NDArray[np.bool_]
) -> tuple[Integers, Floats]:
    """Return the topmost nodes of at most CELL_SIZE events, and the mean and standard deviation of
    each one's coordinates. In few coordinates the search needs none."""
    if len(points) < SURVEY_AXES:
        return np.empty(0, dtype=np.int64), np.empty((0, 2, len(points)))
    small = np.flatnonzero(is_leaf | (nodes[:, STOP] - nodes[:, START] <= CELL_SIZE))
    covered = np.maximum.accumulate(nodes[small, NEXT])
    cells = small[small >= np.r_[0, covered[:-1]]]
    start, stop = nodes[cells, START, None], nodes[cells, STOP, None]
    positions = start + (stop - start) * np.arange(CELL_SAMPLES) // CELL_SAMPLES
    moments = np.empty((cells.size, 2, len(points)))
    for axis, values in enumerate(points):
        samples = values[positions]
        with np.errstate(over="ignore", invalid="ignore"):
            moments[:, :, axis] = np.c_[samples.mean(axis=1), samples.std(axis=1)]
    return cells, moments


def _subtrees(
    points: Floats, entries: Integers, inverse_scales: Floats, starts: Integers, leaf_size: int
) -> tuple[Integers, Floats]:
    """Build a tree over each run of events between `starts`, and return the nodes and their
    bounding boxes. The column NEXT only marks the leaves so far."""
    capacity, used = 4 * (starts[-1] - starts[0]) // leaf_size + 2 * starts.size + 16, -1
    while used < 0:
        nodes = np.empty((capacity, 3), dtype=np.int64)
        boxes = np.empty((capacity, 2, len(points)))
        pending = np.empty(capacity + 1, dtype=np.int64)
        used = _split_nodes(
            points, entries, inverse_scales, starts, leaf_size, nodes, boxes, pending
        )
        capacity *= 4
    return nodes[:used], boxes[:used]


@helper
def _extent(values: Floats, start: int, stop: int) -> tuple[float, float]:
    """Return the minimum and the maximum of `values[start:stop]`."""
    low = high = spread(values[start])
    for j in range(start, stop, LANES):
        inside = where(counting_from(j) < stop, load(values, j), values[start])
        low, high = minimum(low, inside), maximum(high, inside)
    return smallest(low), largest(high)


@helper
def _rough_median(values: Floats, start: int, stop: int) -> float:
    """Return the median of a few of `values[start:stop]`, drawn at random to suit any order."""
    samples = small_vector()
    stride = (stop - start) // PIVOT_SAMPLES
    for k in range(PIVOT_SAMPLES):
        jitter = np.int64(scramble(np.uint64(start + stop + k)) >> np.uint64(44)) * stride >> 20
        samples[k] = values[start + k * (stop - start) // PIVOT_SAMPLES + jitter]
    first, second = load(samples, 0), load(samples, LANES)
    median = -np.inf
    for k in range(PIVOT_SAMPLES):
        below = count(first < samples[k]) + count(second < samples[k])
        median = max(median, samples[k] if below <= PIVOT_SAMPLES // 2 else -np.inf)
    return median


@helper
def _move_left(values: Floats, keys: Floats, pivot: float) -> int:
    """Move to the front the values whose keys lie below the pivot, and return how many."""
    middle = np.uint64(0)
    for j in range(values.size):
        goes_left = keys[j] < pivot
        values[j], values[middle] = values[middle], values[j]
        middle += np.uint64(goes_left)
    return int(middle)


@kernel
def _split_nodes(
    points: Floats,
    entries: Integers,
    inverse_scales: Floats,
    starts: Integers,
    leaf_size: int,
    nodes: Integers,
    boxes: Floats,
    pending: Integers,
) -> int:
    """Sort the events into tree order by splitting each node near the median of its widest
    coordinate. Fill `nodes` and `boxes`, and return their number, or −1 if they do not fit."""
    used, start = 0, starts[0]
    for tree in range(1, starts.size):
        # The nodes still to make all follow each other, so only their ends need a stack.
        pending[0], depth = starts[tree], 0
        while depth >= 0:
            if used == nodes.shape[0]:
                return -1
            stop = pending[depth]
            widest, width = -1, -1.0
            for axis in range(points.shape[0]):
                low, high = _extent(points[axis], start, stop)
                boxes[used, LOW, axis], boxes[used, HIGH, axis] = low, high
                if high > low and (high - low) * inverse_scales[axis] > width:
                    widest, width = axis, (high - low) * inverse_scales[axis]
            is_leaf = stop - start <= leaf_size or widest < 0
            nodes[used, START], nodes[used, STOP], nodes[used, NEXT] = start, stop, is_leaf
            if is_leaf:
                start, depth = stop, depth - 1
            else:
                keys = points[widest][start:stop]
                pivot = _rough_median(points[widest], start, stop)
                if pivot == boxes[used, LOW, widest]:
                    pivot = np.nextafter(pivot, np.inf)
                for axis in range(points.shape[0]):
                    if axis != widest:
                        _move_left(points[axis][start:stop], keys, pivot)
                _move_left(entries[start:stop], keys, pivot)  # type: ignore[arg-type]
                depth += 1
                pending[depth] = start + _move_left(keys, keys, pivot)
            used += 1
    return used


@kernel
def _link_nodes(nodes: Integers) -> None:
    """Set each node's NEXT to the first node outside it. Until now, NEXT only marks the leaves."""
    for node in range(nodes.shape[0] - 1, -1, -1):
        nodes[node, NEXT] = node + 1 if nodes[node, NEXT] else nodes[nodes[node + 1, NEXT], NEXT]
