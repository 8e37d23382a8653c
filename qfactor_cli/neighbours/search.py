"""The exact search for the nearest neighbours of consecutive events.

A batch of events shares one walk of the tree. Each collects everything inside a guessed radius and
keeps the nearest; those that find too few walk again with a wider one. Neighbours come out in tree
order, so the guesses, and with them the way in which events are divided among calls, change
nothing in the result.

A node's box is tested against sixteen queries at a time, and those that miss it are left behind.
At a leaf, sixteen events at a time are tested against each query that got there.
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled import vectors
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.scratch import by_reference
from qfactor_cli.compiled.simd_float32 import (
    WIDTH,
    Floats32,
    Indices32,
    Vector32,
    add_square,
    aligned_zeros32,
    at_most,
    count,
    indices_from,
    load,
    load_one,
    maximum,
    not_zero,
    prefetch,
    spread,
    store,
    store_chosen,
    to_float32,
)
from qfactor_cli.compiled.vectors import LANES, where
from qfactor_cli.neighbours.batch import (
    DONE,
    FIRST_MARGIN,
    GUESS,
    IDLE,
    MAX_LEVELS,
    NEARBY,
    ROW,
    SURE,
    SURVEY,
    Batch,
    add_estimates,
    enter_frame,
    float32_limit,
    guess_from_density,
    make_batch,
    next_margin,
    periodic_gap,
    wrap,
)
from qfactor_cli.neighbours.index import CELL_SIZE, HIGH, LOW, NEXT, START, STOP, Index
from qfactor_cli.neighbours.selection import Borderline, keep_nearest, make_borderline

# Rounding a box's centre and half-width costs what `rounding_bound` allows for a point, and at most
# 8 × 2⁻²⁴ of the half-width besides.
WIDER = 1 + 2.0**-19
# A larger box is shrunk towards the origin, to fit float32. If it was in reach of any query, what
# WIDER adds to it still holds them all.
HUGE = 1e30
# A node this small costs less to scan than to look into. Only equal points make larger leaves.
SCAN_SIZE = 48
# A guess that fills a list this often may hold most of the sample.
MAX_OVERFLOWS = 3
# Sums of squares start from a slice of this, so that lanes past a node's end are never near.
BLANKS = np.repeat(np.array([0, np.inf], dtype=np.float32), WIDTH)


class Walk(NamedTuple):
    counts: Integers
    """The number of queries in each level..."""
    ends: Integers
    """...and the first node that it does not serve."""
    box: Floats32
    """[coordinate, centre or half-width]."""
    masks: Integers
    """For each vector of a level, which queries reach the node..."""
    arrivals: Indices32
    """...and, at a leaf, the same as a list."""
    tile: Floats32
    """[coordinate, WIDTH]: the events being scanned."""
    squares: Floats32
    """[arrival, WIDTH]: each arrival's squared distances from those..."""
    near: Indices32
    """...the mask of those within its radius..."""
    hits: Indices32
    """...and the list of the arrivals that have any."""


def make_walk(axes: int) -> Walk:
    """Allocate the scratch arrays for walking a tree in `axes` coordinates."""
    counts, ends = np.zeros((2, MAX_LEVELS), dtype=np.int64)
    arrivals, near, hits = np.zeros((3, ROW), dtype=np.uint32)
    masks = np.zeros(ROW // WIDTH, dtype=np.int64)
    box, tile, squares = map(aligned_zeros32, (2 * axes, WIDTH * axes, WIDTH * ROW))
    return Walk(counts, ends, box, masks, arrivals, tile, squares, near, hits)


@inlined
def _queries_reaching(index: Index, batch: Batch, walk: Walk, node: int, level: int) -> int:
    """Mark in `walk.masks` the queries of this `level` whose search radius reaches the box of a
    tree `node`, and return how many there are."""
    frame, levels, box, axes = batch.frame, batch.levels, walk.box, index.points.shape[0]
    boxes, periods, origin, scales = index.boxes, index.periods, frame.origin, frame.scales
    for axis in range(axes):
        low, half = boxes[node, LOW, axis], (boxes[node, HIGH, axis] - boxes[node, LOW, axis]) / 2
        centre = wrap(low - origin[axis] + half, periods[axis])
        scale = scales[axis] if half * scales[axis] < HUGE else HUGE / half
        box[2 * axis], box[2 * axis + 1] = centre * scale, half * scale * WIDER
    size, limits = 0, level * (axes + 1) * ROW
    for vector in range((walk.counts[level] + WIDTH - 1) >> 4):
        square, k = spread(0.0), limits + vector * WIDTH
        for axis in range(axes):
            gap = abs(load(levels, k + (axis + 1) * ROW) - load_one(box, 2 * axis))
            if periods[np.uint64(axis)] < np.inf:
                gap = periodic_gap(gap, load_one(frame.periods, axis))
            half = load_one(box, 2 * axis + 1)
            square = add_square(square, maximum(gap, half) - half)
        walk.masks[np.uint64(vector)] = near = at_most(square, load(levels, k))
        size += count(near)
    return size


@inlined
def _list_arrivals(batch: Batch, walk: Walk, level: int, queries: int) -> None:
    """List in `walk.arrivals` the queries that reach the current node, and then some idle ones."""
    size = 0
    for vector in range((walk.counts[level] + WIDTH - 1) >> 4):
        near = walk.masks[np.uint64(vector)]
        store_chosen(walk.arrivals, size, load(batch.members, level * ROW + vector * WIDTH), near)
        size += count(near)
    store(walk.arrivals, size, indices_from(queries))


@inlined
def _descend(batch: Batch, walk: Walk, level: int) -> None:
    """Copy the queries that reach the current node into the next level, and leave out the rest."""
    levels, rows = batch.levels, batch.frame.origin.size + 1
    size, above, below = 0, level * rows * ROW, (level + 1) * rows * ROW
    for vector in range((walk.counts[level] + WIDTH - 1) // WIDTH):
        near, k = walk.masks[vector], vector * WIDTH
        for row in range(rows):
            store_chosen(
                levels, below + row * ROW + size, load(levels, above + row * ROW + k), near
            )
        members = load(batch.members, level * ROW + k)
        store_chosen(batch.members, (level + 1) * ROW + size, members, near)
        size += count(near)
    store(levels, below + size, spread(IDLE))
    walk.counts[level + 1] = size


@inlined
def _fill_tile(index: Index, batch: Batch, tile: Floats32, start: int) -> None:
    """Put the float32 coordinates of sixteen events, from position `start` on, in `tile`."""
    frame = batch.frame
    for axis in range(index.points.shape[0]):
        a = vectors.load(index.points[axis], start) - frame.origin[axis]
        b = vectors.load(index.points[axis], start + LANES) - frame.origin[axis]
        period = index.periods[axis]
        if period < np.inf:
            a = where(abs(a) > period / 2, a - where(a > 0, period, -period), a)
            b = where(abs(b) > period / 2, b - where(b > 0, period, -period), b)
        store(tile, axis * WIDTH, to_float32(a * frame.scales[axis], b * frame.scales[axis]))


@inlined
def _record(batch: Batch, walk: Walk, arrival: int, square: Vector32) -> None:
    """Record an arrival's squared distances to the sixteen events, and which are near enough."""
    # A store whose address depended on the distances would hold up all the loads after it.
    store(walk.squares, arrival * WIDTH, square)
    limit = load_one(batch.levels, walk.arrivals[np.uint64(arrival)])
    walk.near[np.uint64(arrival)] = at_most(square, limit)


@inlined
def _measure_tile(batch: Batch, walk: Walk, size: int, blank: Vector32) -> int:
    """Compute the distances from `size` arrivals to the sixteen events in `walk.tile`, and list in
    `walk.hits` those that have one within their radius. Return their number."""
    frame, levels, arrivals, tile = batch.frame, batch.levels, walk.arrivals, walk.tile
    straight, wrapped = frame.order[: frame.n_straight[0]], frame.order[frame.n_straight[0] :]
    # Four at a time keep the processor busy.
    for four in range((size + 3) >> 2):
        k = np.uint32(4 * four)
        a, b, c, d = arrivals[k], arrivals[k + 1], arrivals[k + 2], arrivals[k + 3]
        square_a = square_b = square_c = square_d = blank
        for axis in wrapped:
            events, row = load(tile, axis * WIDTH), (axis + 1) * ROW
            period = load_one(frame.periods, axis)
            square_a = add_square(
                square_a, periodic_gap(events - load_one(levels, row + a), period)
            )
            square_b = add_square(
                square_b, periodic_gap(events - load_one(levels, row + b), period)
            )
            square_c = add_square(
                square_c, periodic_gap(events - load_one(levels, row + c), period)
            )
            square_d = add_square(
                square_d, periodic_gap(events - load_one(levels, row + d), period)
            )
        for axis in straight:
            events, row = load(tile, axis * WIDTH), (axis + 1) * ROW
            square_a = add_square(square_a, events - load_one(levels, row + a))
            square_b = add_square(square_b, events - load_one(levels, row + b))
            square_c = add_square(square_c, events - load_one(levels, row + c))
            square_d = add_square(square_d, events - load_one(levels, row + d))
        _record(batch, walk, 4 * four, square_a)
        _record(batch, walk, 4 * four + 1, square_b)
        _record(batch, walk, 4 * four + 2, square_c)
        _record(batch, walk, 4 * four + 3, square_d)
    n_hits = 0
    for first in range(0, size, WIDTH):
        has_any = not_zero(load(walk.near, first)) & (1 << min(size - first, WIDTH)) - 1
        store_chosen(walk.hits, n_hits, indices_from(first), has_any)
        n_hits += count(has_any)
    return n_hits


@helper
def _tighten(
    index: Index,
    batch: Batch,
    walk: Walk,
    borderline: Borderline,
    depth: int,
    first: int,
    event: int,
) -> None:
    """Cut an event's full list of candidates down to the nearest, and shrink its radius."""
    query = event - first
    farthest = keep_nearest(index, batch, borderline, query, event)
    batch.bounds[query] = min(batch.bounds[query], farthest)
    limit = float32_limit(batch, query)
    batch.overflows[query] += 1
    if batch.overflows[query] == MAX_OVERFLOWS and batch.stages[query] < NEARBY:
        batch.bounds[query] = min(batch.ceilings[query], farthest)
        batch.stages[query], limit = NEARBY, IDLE
    for level in range(depth + 1):
        for k in range(walk.counts[level]):
            if batch.members[level * ROW + k] == query:
                batch.levels[level * (batch.frame.origin.size + 1) * ROW + k] = limit


@helper
def collect(
    index: Index,
    batch: Batch,
    walk: Walk,
    borderline: Borderline,
    root: int,
    first: int,
    anchor: int,
    queries: int,
) -> None:
    """Walk the tree, and list for each query the other events within its radius. If a list
    overflows, the radius shrinks. In the stage SURVEY, only estimate how many there are."""
    nodes, node, level, fetched = index.nodes, root, 0, 0
    squares, positions, sizes, room = batch.squares, batch.positions, batch.sizes, batch.room
    axes, stride = index.points.shape
    survey, nearby = batch.stages[anchor] == SURVEY, batch.stages[anchor] == NEARBY
    lowest, highest = first + anchor - batch.enough, first + queries + batch.enough
    walk.counts[0], walk.ends[0] = queries, nodes[root, NEXT]
    while node < walk.ends[0]:
        while node >= walk.ends[level]:
            level -= 1
        start, stop, after = nodes[node, START], nodes[node, STOP], nodes[node, NEXT]
        # The walk skips too much for the processor to foresee what it will read.
        prefetch(nodes, 3 * after)
        prefetch(nodes, 3 * (node + 6))
        for k in range(0, 2 * axes + LANES - 1, LANES):
            prefetch(index.boxes, 2 * axes * after + k)
            prefetch(index.boxes, 2 * axes * (node + 3) + k)
        size = _queries_reaching(index, batch, walk, node, level)
        if size == 0 or (nearby and (stop <= lowest or start >= highest)):
            node = after
            continue
        if stop - start < 4 * SCAN_SIZE and not survey:
            fetched = max(fetched, start)
            while fetched < start + SCAN_SIZE + WIDTH:
                for axis in range(axes):
                    prefetch(index.points, axis * stride + fetched)
                fetched += LANES

        if stop - start > (CELL_SIZE if survey else SCAN_SIZE) and after > node + 1:
            if 4 * ((size + WIDTH - 1) // WIDTH) <= 3 * ((walk.counts[level] + WIDTH - 1) // WIDTH):
                _descend(batch, walk, level)
                level += 1
                walk.ends[level] = after
            node += 1
            continue
        if survey:
            add_estimates(index, batch, node, level, walk.counts[level], walk.box, walk.tile)
            node = after
            continue
        node = after
        if stop - start > SCAN_SIZE:
            # Beyond its first `enough`, equal points lose every tie.
            stop = min(stop, start + batch.enough)
        _list_arrivals(batch, walk, level, queries)
        for j in range(start, stop, WIDTH):
            _fill_tile(index, batch, walk.tile, j)
            n_hits = _measure_tile(batch, walk, size, load(BLANKS, max(j + WIDTH - stop, 0)))
            for arrival in walk.hits[:n_hits]:
                query = walk.arrivals[arrival]
                lane, end = first + query - j, query * room + sizes[query]
                near = walk.near[arrival] & ~(1 << lane if 0 <= lane < WIDTH else 0)
                sizes[query] += count(near)
                store_chosen(squares, end, load(walk.squares, arrival * WIDTH), near)
                store_chosen(positions, end, indices_from(j), near)
                prefetch(squares, end + 24)
                prefetch(positions, end + 24)
                if sizes[query] > room - 2 * WIDTH:
                    _tighten(index, batch, walk, borderline, level, first, first + query)


class Search:
    """The search of an index built for the same `n_c` and `most_rows`. Each thread needs its own.

    Rows with equal `event_ids` are one event. Without `include_self` they are left out together.
    """

    def __init__(
        self,
        index: Index,
        n_c: int,
        *,
        include_self: bool,
        event_ids: Integers | None = None,
        most_rows: int = 1,
    ) -> None:
        if event_ids is None or include_self:
            event_ids = np.empty(0, dtype=np.int64)
        event_ids = np.ascontiguousarray(event_ids, dtype=np.int64)
        self._index, self.n_c = index, n_c
        self._batch = make_batch(index, n_c - include_self, n_c + most_rows, event_ids)
        self._scratch = (make_walk(len(index.points)), make_borderline(self._batch.room))
        self._margin = FIRST_MARGIN
        self.block = self._batch.sizes.size
        """How many positions to ask for at once, for the best speed in many coordinates."""

    def __call__(self, start: int, stop: int) -> tuple[Integers, Floats]:
        """Return the neighbours' positions for the events from `start` to `stop`, one row each with
        the event first if it is included, and the distance to the farthest."""
        index, batch = self._index, self._batch
        neighbours = np.empty((stop - start, self.n_c), dtype=np.int64)
        squares = np.empty(stop - start)
        first = start
        while first < stop:
            group = index.group_at(first)
            last = min(stop, int(index.group_starts[group + 1]), first + self.block)
            rows, root = slice(first - start, last - start), index.roots[group]
            retries = _search(
                index,
                batch,
                *self._scratch,
                root,
                first,
                self._margin,
                neighbours[rows],
                squares[rows],
            )
            self._margin = next_margin(self._margin, retries, last - first)
            first = last
        return neighbours, np.sqrt(squares)


@kernel
def _search(
    tree: Index,
    queries: Batch,
    scratch: Walk,
    unsettled: Borderline,
    root: int,
    first: int,
    margin: float,
    neighbours: Integers,
    squares: Floats,
) -> int:
    """Fill in the `neighbours` of the events from position `first` on, and in `squares` the squared
    distance of the farthest. Return how many guessed radii were too small."""
    index, batch = by_reference(tree), by_reference(queries)
    walk, borderline = by_reference(scratch), by_reference(unsettled)
    stages, bounds, aim = batch.stages, batch.bounds, margin * batch.wanted
    guess_from_density(index, batch, root, first, squares.size, aim)
    anchor = retries = 0
    while anchor < squares.size:
        stage = stages[anchor]
        if stage == DONE:
            anchor += 1
            continue
        stop = enter_frame(index, batch, first, anchor, squares.size)
        collect(index, batch, walk, borderline, root, first, anchor, stop)
        for query in range(anchor, stop):
            if batch.levels[query] == IDLE:
                continue
            stages[query] += 1
            if stage == SURVEY:
                bound = bounds[query] * (aim / (batch.estimates[query] + 1)) ** batch.power
            else:
                bound = keep_nearest(index, batch, borderline, query, first + query)
                if stage != NEARBY and bound <= bounds[query]:
                    stages[query], squares[query], neighbours[query, 0] = DONE, bound, first + query
                    others = neighbours[query][-batch.wanted :]
                    kept = batch.positions[query * batch.room :]
                    for k in range(others.size):
                        others[k] = kept[k]
                elif stage == GUESS:
                    lack = (batch.wanted + 2) / (batch.sizes[query] + 0.5)
                    bound = bounds[query] * (FIRST_MARGIN * lack) ** batch.power
                    retries += 1
                elif stage == SURE:
                    raise ValueError("the group has too few events for n_c")
            bounds[query] = min(bound, batch.ceilings[query])
    return retries
