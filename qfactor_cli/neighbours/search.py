"""The exact search for the nearest neighbours of consecutive events.

The events of one leaf share one walk of the tree, which lists the leaves within reach. Each event
then collects everything inside a radius guessed from the event before it, widens that if it finds
too few, and keeps the nearest. Neighbours come out in tree order, so the guesses, and with them
the way in which events are divided among calls, change nothing in the result.
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.vectors import (
    LANES,
    count,
    counting_from,
    load,
    maximum,
    minimum,
    spread,
    store_chosen,
)
from qfactor_cli.neighbours.index import HIGH, LEAF_SIZE, LOW, NEXT, START, STOP, Index
from qfactor_cli.neighbours.selection import Candidates, keep_nearest

# How much farther than the current squared radius a walk of the tree looks, so that it serves the
# leaf's other events too, and how much too far it may be before a new walk pays.
REACH, STALE_REACH = 1.4, 16.0


class _Runs(NamedTuple):
    """Stretches of at most LEAF_SIZE positions that lie within reach of the current leaf."""

    spans: Integers
    boxes: Floats
    """[LOW or HIGH, coordinate, run]."""
    near: Floats
    """The runs within the current event's radius..."""
    gaps: Floats
    """...and their squared distances from it."""


class Search:
    """Finds neighbours in an index built for the same `n_c` and `most_rows`. Use one a thread.

    Positions with equal `owners` are rows of one event. Without `include_self` they leave together.
    """

    def __init__(
        self,
        index: Index,
        n_c: int,
        *,
        include_self: bool,
        owners: Integers | None = None,
        most_rows: int = 1,
    ) -> None:
        self._enough = n_c + most_rows
        if owners is None or include_self:
            owners = np.empty(0, dtype=np.int64)
        self._owners = np.ascontiguousarray(owners, dtype=np.int64)
        self._index, self._n_c, self._include_self = index, n_c, include_self
        runs = len(index.nodes) + index.entries.size // LEAF_SIZE + LANES
        self._runs = _Runs(
            spans=np.empty((runs, 2), dtype=np.int64),
            boxes=np.empty((2, len(index.points), runs)),
            near=np.empty(runs),
            gaps=np.empty(runs),
        )
        room = 4 * n_c + 4 * LEAF_SIZE
        self._found = Candidates(np.zeros(room), np.zeros(room), np.zeros(room, dtype=np.int64))

    def __call__(self, start: int, stop: int) -> tuple[Integers, Floats]:
        """For the events at these positions: their neighbours' positions, one row each with the
        event first if it is included, and the distance to the farthest."""
        neighbours = np.empty((stop - start, self._n_c), dtype=np.int64)
        radii = np.empty(stop - start)
        first = start
        while first < stop:
            group = self._index.group_at(first)
            last = min(stop, int(self._index.group_starts[group + 1]))
            rows = slice(first - start, last - start)
            _search(
                self._index,
                self._index.roots[group],
                first,
                int(self._include_self),
                self._owners,
                self._enough,
                self._runs,
                self._found,
                neighbours[rows],
                radii[rows],
            )
            first = last
        return neighbours, radii


@inlined
def _leaf_of(index: Index, root: int, position: int, enough: int) -> tuple[int, float]:
    """The leaf that holds a position, and a squared radius sure to hold its events' neighbours."""
    nodes = index.nodes
    node = holder = root
    while nodes[node, NEXT] != node + 1:
        node = node + 1 if position < nodes[node + 1, STOP] else nodes[node + 1, NEXT]
        if nodes[node, STOP] - nodes[node, START] >= enough:
            holder = node
    diagonal = 0.0
    for axis in range(index.points.shape[0]):
        side = index.boxes[holder, HIGH, axis] - index.boxes[holder, LOW, axis]
        side *= index.inverse_scales[axis]
        diagonal += side * side
    return node, diagonal


@helper
def _list_runs(index: Index, root: int, leaf: int, reach: float, enough: int, runs: _Runs) -> int:
    nodes, boxes = index.nodes, index.boxes
    node, n_runs = root, 0
    while node < nodes[root, NEXT]:
        square = 0.0
        for axis in range(index.points.shape[0]):
            low, high = boxes[node, LOW, axis], boxes[node, HIGH, axis]
            own_low, own_high = boxes[leaf, LOW, axis], boxes[leaf, HIGH, axis]
            direct = max(low - own_high, own_low - high)
            around = index.periods[axis] - max(high - own_low, own_high - low)
            gap = max(min(direct, around), 0.0) * index.inverse_scales[axis]
            square += gap * gap
        if square > reach:
            node = nodes[node, NEXT]
            continue
        if nodes[node, NEXT] == node + 1:
            # Beyond its first `enough`, the events of a pile lose every tie.
            stop = nodes[node, STOP]
            if stop - nodes[node, START] > LEAF_SIZE:
                stop = min(stop, nodes[node, START] + enough)
            for start in range(nodes[node, START], stop, LEAF_SIZE):
                runs.spans[n_runs, START] = start
                runs.spans[n_runs, STOP] = min(start + LEAF_SIZE, stop)
                for axis in range(index.points.shape[0]):
                    runs.boxes[LOW, axis, n_runs] = boxes[node, LOW, axis]
                    runs.boxes[HIGH, axis, n_runs] = boxes[node, HIGH, axis]
                n_runs += 1
        node += 1
    return n_runs


@inlined
def _choose_runs(index: Index, event: int, bound: float, runs: _Runs, n_runs: int) -> int:
    # Box gaps repeat the operations of point distances, so rounding never makes them the larger.
    n_near = 0
    for run in range(0, n_runs, LANES):
        square = spread(0.0)
        for axis in range(index.points.shape[0]):
            own = index.points[axis, event]
            above = load(runs.boxes[LOW, axis], run) - own
            below = own - load(runs.boxes[HIGH, axis], run)
            around = index.periods[axis] + minimum(above, below)
            gap = maximum(minimum(maximum(above, below), around), 0.0) * index.inverse_scales[axis]
            square += gap * gap
        near = (square <= bound) & (counting_from(run) < n_runs)
        store_chosen(runs.near, n_near, counting_from(run), near)
        store_chosen(runs.gaps, n_near, square, near)
        n_near += count(near)
    return n_near


@inlined
def _collect(
    index: Index,
    owners: Integers,
    event: int,
    bound: float,
    wanted: int,
    runs: _Runs,
    n_runs: int,
    found: Candidates,
) -> tuple[int, float]:
    """List the other events within `bound`. If they overflow the list, the bound tightens."""
    size = 0
    for k in range(_choose_runs(index, event, bound, runs, n_runs)):
        if runs.gaps[k] > bound:
            continue
        start, stop = runs.spans[int(runs.near[k]), START], runs.spans[int(runs.near[k]), STOP]
        before = size
        for j in range(start, stop, LANES):
            square = spread(0.0)
            for axis in range(index.points.shape[0]):
                direct = abs(load(index.points[axis], j) - index.points[axis, event])
                gap = minimum(direct, index.periods[axis] - direct) * index.inverse_scales[axis]
                square += gap * gap
            positions = counting_from(j)
            near = (square <= bound) & (positions < stop) & (positions != event)
            store_chosen(found.squares, size, square, near)
            store_chosen(found.positions, size, positions, near)
            size += count(near)
        if owners.size:
            after, size = size, before
            for j in range(before, after):
                found.squares[size], found.positions[size] = found.squares[j], found.positions[j]
                size += owners[int(found.positions[j])] != owners[event]
        if size > found.squares.size - 2 * LEAF_SIZE:
            size, bound = wanted, keep_nearest(found, index.entries, size, wanted, bound)
    return size, bound


@kernel
def _search(
    index: Index,
    root: int,
    first: int,
    n_self: int,
    owners: Integers,
    enough: int,
    runs: _Runs,
    found: Candidates,
    neighbours: Integers,
    radii: Floats,
) -> None:
    n_c = neighbours.shape[1]
    wanted = n_c - n_self
    # The count inside a radius goes as the squared radius to the power dimensions / 2.
    power = 2 / index.points.shape[0]
    margin = max((1 + 2.5 / np.sqrt(wanted)) ** power, 1.15)
    leaf = leaf_stop = n_runs = 0
    guess, reach, ceiling = np.inf, -1.0, 0.0
    for row in range(radii.size):
        event = first + row
        if event >= leaf_stop:
            leaf, ceiling = _leaf_of(index, root, event, enough)
            leaf_stop, reach = index.nodes[leaf, STOP], -1.0
        bound = min(guess, ceiling)
        while True:
            if not bound <= reach <= bound * STALE_REACH:
                reach = bound * REACH
                n_runs = _list_runs(index, root, leaf, reach, enough, runs)
            size, bound = _collect(index, owners, event, bound, wanted, runs, n_runs, found)
            if size >= wanted:
                break
            if bound >= ceiling:
                raise ValueError("the group has too few events for n_c")
            wider = bound * margin * min(wanted / (size + 0.5), 8.0) ** power
            bound = wider if bound < wider < ceiling else ceiling
        farthest = keep_nearest(found, index.entries, size, wanted, bound)
        guess, radii[row] = farthest * margin, np.sqrt(farthest)
        neighbours[row, 0] = event
        others = neighbours[row][n_self:]
        for k in range(wanted):
            others[k] = int(found.positions[k])
