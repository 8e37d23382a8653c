"""The queries that walk the tree together, their guessed radii, and the float32 frame they share.

The search sifts in float32 and decides in float64. Its float32 coordinates are measured from one
of the queries, in units of that query's radius, so their precision follows the neighbourhood and
not the offset or range of the data. A query that a frame cannot resolve waits for the next.
"""

import math
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.simd_float32 import (
    WIDTH,
    Floats32,
    Indices32,
    Vector32,
    add_square,
    aligned_zeros32,
    load,
    load_one,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
)
from qfactor_cli.neighbours.index import HIGH, LOW, NEXT, START, STOP, Index

MAX_QUERIES, MAX_NEIGHBOURS = 1024, 200_000
ROW = MAX_QUERIES + WIDTH
# Each level of `Batch.levels` has at most 3/4 of the vectors of the one above.
MAX_LEVELS = 14

# A frame serves a query this many of its radii away, and radii this many times off its unit.
MAX_OFFSET, MAX_RATIO = 1e3, 1e6
# After so many that it cannot serve, it is not offered to any more.
MAX_REFUSED = 16
IDLE = -1.0
"""The limit of a query that takes no part in a walk: no squared distance is below it."""

# The walks that a query may take, in order. A SURVEY improves its first bound, and most are DONE
# after the GUESS. A RETRY widens that by what it lacked. Where guessing fails, a search among the
# NEARBY positions alone gives a bound that is SURE.
SURVEY, GUESS, RETRY, NEARBY, SURE, DONE = range(6)
# A poor guess of a radius costs only time. The fewest events whose box tells the density.
SAMPLE = 24
# A side this much shorter than the widest adds no dimension to it.
THIN = 0.15
# A radius aims at a margin times the events wanted. A second walk serves few queries and so costs
# each of them more, which makes it pay to keep the fraction that need one this low.
FIRST_MARGIN, RETRY_FRACTION = 1.35, 0.05


class Frame(NamedTuple):
    """Float32 coordinates: (value − origin) × scale, in the nearest period."""

    origin: Floats
    zoom: Floats
    """One number: the frame's units in one of the metric's."""
    scales: Floats
    floor: float
    """How far float64 itself can be off in a distance, by underflow or across a period's ends."""
    periods: Floats32
    wraps: Integers
    """Whether a query can reach half a period from the origin, so that gaps go both ways round."""
    order: Integers
    """The coordinates, with the `n_straight[0]` that do not wrap first."""
    n_straight: Integers


class Batch(NamedTuple):
    """Scratch for consecutive events. A *query* is an event's number among them."""

    wanted: int
    enough: int
    """A number of events that always includes `wanted` which a query may take as neighbours."""
    power: float
    """2 / dimensions: a squared radius goes as the count inside it to this power."""
    event_ids: Integers
    frame: Frame
    stages: Integers
    """The next walk of each query."""
    bounds: Floats
    """The squared radius within which each query looks."""
    ceilings: Floats
    """A squared radius that is sure to be enough."""
    estimates: Floats
    """How many events a survey expects within it."""
    offsets: Floats
    """Each query's distance from the origin."""
    levels: Floats32
    """[level, row, ROW]: the queries that are left at some depths of a walk. Row 0 has their
    limits, which are float32 bounds, and the next have their coordinates. Level 0 has them all."""
    members: Indices32
    """[level, ROW]: which queries those are."""
    room: int
    overflows: Integers
    """How often each query's list has filled in this walk."""
    sizes: Integers
    squares: Floats32
    """[query, room]: the squared distances of each query's `sizes` candidates..."""
    positions: Indices32
    """...and their positions, which ascend."""


def make_batch(index: Index, wanted: int, enough: int, event_ids: Integers) -> Batch:
    """Allocate the scratch arrays to find `wanted` neighbours for each of a batch of events."""
    if index.entries.size >= 2**32 - WIDTH:
        raise ValueError("the search numbers events with 32 bits")
    axes = len(index.points)
    # In few coordinates a walk is short, and it pays more to keep the lists in the cache.
    queries = min(MAX_QUERIES, 64 << max(axes, 2), max(MAX_NEIGHBOURS // wanted, 1))
    # An odd number of cache lines, so that the ends of the lists do not evict each other.
    room = WIDTH * (4 * wanted // WIDTH + 6 | 1)
    periodic = np.isfinite(index.periods)
    floor = 2.0**-49 * float(index.periods[periodic] @ index.inverse_scales[periodic]) + 1e-150
    # This keeps a frame's scales finite when its anchor's radius is 0.
    floor += 1e-300 * float(index.inverse_scales.max())
    origin, scales = np.zeros((2, axes))
    wraps, order = np.zeros((2, axes), np.int64)
    periods, n_straight = aligned_zeros32(axes), np.zeros(1, np.int64)
    frame = Frame(origin, np.ones(1), scales, floor, periods, wraps, order, n_straight)
    members = aligned_zeros32(MAX_LEVELS * ROW).view(np.uint32)
    members[:ROW] = np.arange(ROW)
    return Batch(
        wanted,
        enough,
        2 / axes,
        event_ids,
        frame,
        stages=np.zeros(queries, dtype=np.int64),
        bounds=np.zeros(queries),
        estimates=np.zeros(queries),
        ceilings=np.zeros(queries),
        offsets=np.zeros(queries),
        levels=aligned_zeros32(MAX_LEVELS * (axes + 1) * ROW),
        members=members,
        room=room,
        overflows=np.zeros(queries, dtype=np.int64),
        sizes=np.zeros(queries, dtype=np.int64),
        squares=aligned_zeros32(queries * room),
        positions=aligned_zeros32(queries * room).view(np.uint32),
    )


@inlined
def wrap(difference: float, period: float) -> float:
    """Return the `difference` of two periodic values, brought within half a period of 0."""
    if abs(difference) > period / 2:
        return difference - period if difference > 0 else difference + period
    return difference


@inlined
def periodic_gap(gap: Vector32, period: Vector32) -> Vector32:
    """Return the size of a `gap` in a periodic coordinate, the shorter way round."""
    return minimum(abs(gap), period - abs(gap))


@inlined
def rounding_bound(batch: Batch, query: int) -> float:
    """Return the most by which a float32 distance near or inside a query's radius can differ from
    the float64 one, in the frame's units.

    Let u = 2⁻²⁴, and in one coordinate let p be the point, q the query and g their gap. Rounding
    p, q and p − q costs u(|p| + |q| + g) ≤ 2u(|q| + g). The way round a period P is the shorter
    only if P/2 ≤ |q| + g. Then rounding p, q, p − q, P and P − |p − q| costs at most 7u(|q| + g).
    By the triangle inequality, the distance is off by at most 7u(offset + radius). Squaring and
    adding d gaps, and rounding the limit that they are compared with, add (d/2 + 1)u × radius.
    We allow over twice the sum. That covers all terms in u², the relative rounding of float64,
    and underflow in float32, which is 10⁻¹⁸ where a radius is at least 1 / MAX_RATIO.
    """
    frame = batch.frame
    reach = batch.offsets[query] + np.sqrt(batch.bounds[query])
    return float(((frame.origin.size + 32) * 2.0**-24 * reach + frame.floor) * frame.zoom[0])


@helper
def float32_limit(batch: Batch, query: int) -> float:
    """Return a query's squared search radius in the float32 frame, widened to allow for rounding,
    or IDLE if the frame is too coarse for this query."""
    radius, zoom = np.sqrt(batch.bounds[query]), batch.frame.zoom[0]
    padded = radius + batch.frame.floor
    if batch.offsets[query] <= MAX_OFFSET * padded and 1 / MAX_RATIO < padded * zoom < MAX_RATIO:
        limit = radius * zoom + rounding_bound(batch, query)
        return float(limit * limit)
    return IDLE


@helper
def enter_frame(index: Index, batch: Batch, first: int, anchor: int, queries: int) -> int:
    """Centre the float32 frame on the query `anchor`, and convert to it the coordinates and radii
    of the later queries at the same stage. Return the query after the last one looked at."""
    frame, levels, axes = batch.frame, batch.levels, index.points.shape[0]
    frame.zoom[0] = zoom = 1 / (np.sqrt(batch.bounds[anchor]) + frame.floor)
    for axis in range(axes):
        frame.origin[axis], frame.wraps[axis] = index.points[axis, first + anchor], False
        frame.scales[axis] = index.inverse_scales[axis] * zoom
        period = index.periods[axis]
        frame.periods[axis] = period * frame.scales[axis] if period < np.inf else np.inf
    # A walk measures four queries at a time, so up to three past the last must be idle too.
    for k in range(0, queries + 3, WIDTH):
        store(levels, k, spread(IDLE))
    refused, stop = 0, queries
    for query in range(anchor, queries):
        if batch.stages[query] != batch.stages[anchor]:
            continue
        square = 0.0
        for axis in range(axes):
            offset = index.points[axis, first + query] - frame.origin[axis]
            offset = wrap(offset, index.periods[axis]) * index.inverse_scales[axis]
            levels[(axis + 1) * ROW + query] = offset * zoom
            square += offset * offset
        batch.offsets[query], batch.estimates[query] = np.sqrt(square), 0.0
        batch.sizes[query] = batch.overflows[query] = 0
        levels[query] = limit = float32_limit(batch, query)
        if limit == IDLE:
            refused += 1
            if refused == MAX_REFUSED:
                stop = query
                break
            continue
        for axis in range(axes):
            reach = abs(levels[(axis + 1) * ROW + query]) + np.sqrt(limit)
            frame.wraps[axis] |= reach > 0.49 * frame.periods[axis]
    frame.n_straight[0] = n_wrapped = 0
    for axis in range(axes):
        n_wrapped += frame.wraps[axis]
        frame.order[axes - n_wrapped if frame.wraps[axis] else frame.n_straight[0]] = axis
        frame.n_straight[0] += 1 - frame.wraps[axis]
    return stop


def next_margin(margin: float, retries: int, queries: int) -> float:
    """Return the safety margin on the next batch's radii: larger if many `queries` of this batch
    needed `retries`, and otherwise smaller."""
    # A small batch says little.
    step = min((retries - RETRY_FRACTION * queries) / max(queries, 200), 0.5)
    return min(max(margin * math.exp(step), 0.2), 200.0)


@helper
def guess_from_density(
    index: Index, batch: Batch, root: int, first: int, queries: int, aim: float
) -> None:
    """Guess for each query event the squared radius that holds `aim` events, from the density in
    its node of the tree, and store it in `batch.bounds`."""
    nodes, boxes, stop = index.nodes, index.boxes, 0
    guess = ceiling = 0.0
    for query in range(queries):
        if first + query >= stop:
            node = holder = sample = root
            while nodes[node, NEXT] != node + 1:
                node = node + 1 if first + query < nodes[node + 1, STOP] else nodes[node + 1, NEXT]
                stop = nodes[node, STOP]
                if stop - nodes[node, START] >= batch.enough:
                    holder = node
                if stop - nodes[node, START] >= SAMPLE and nodes[node, NEXT] != node + 1:
                    sample = node
            ceiling, widest, sides = 0.0, 0.0, 1e-9
            log_volume = np.log(aim / (nodes[sample, STOP] - nodes[sample, START]))
            for axis in range(index.points.shape[0]):
                scale = index.inverse_scales[axis]
                # These are the operations of a distance, so rounding never makes that the larger.
                side = (boxes[holder, HIGH, axis] - boxes[holder, LOW, axis]) * scale
                ceiling += side * side
                widest = max(widest, (boxes[sample, HIGH, axis] - boxes[sample, LOW, axis]) * scale)
            for axis in range(index.points.shape[0]):
                side = boxes[sample, HIGH, axis] - boxes[sample, LOW, axis]
                side *= index.inverse_scales[axis]
                if side > THIN * widest:
                    log_volume, sides = log_volume + np.log(side), sides + 1
            # The factor is about the squared radius of a ball of unit volume.
            guess = min((0.18 + 0.08 * sides) * np.exp(2 * log_volume / sides), ceiling)
        batch.bounds[query], batch.ceilings[query] = guess, ceiling
        batch.stages[query] = SURVEY if index.cells.size else GUESS


@helper
def add_estimates(
    index: Index,
    batch: Batch,
    node: int,
    level: int,
    size: int,
    cell_box: Floats32,
    lanes: Floats32,
) -> None:
    """Estimate how many events of the tree's `node` lie within each query's radius, and add that to
    `batch.estimates`. The queries are the `size` that are left at this `level` of the walk.

    In many coordinates most radii reach an edge of the data or span a slope of its density, which
    the density at the query cannot tell. A cell's moments give the mean and the spread of its
    events' distances from a query, and so the fraction that is near enough.
    """
    frame, levels, axes = batch.frame, batch.levels, index.points.shape[0]
    cell, step = 0, index.cells.size
    while step > 1:
        cell += step // 2 * (index.cells[cell + step // 2] <= node)
        step -= step // 2
    second = fourth = 1e-12
    for axis in range(axes):
        mean = wrap(index.moments[cell, 0, axis] - frame.origin[axis], index.periods[axis])
        deviation = index.moments[cell, 1, axis] * frame.scales[axis]
        cell_box[2 * axis], cell_box[2 * axis + 1] = mean * frame.scales[axis], deviation
        second += deviation * deviation
        fourth += deviation * deviation * deviation * deviation
    limits, events = level * (axes + 1) * ROW, index.nodes[node, STOP] - index.nodes[node, START]
    for k in range(0, size, WIDTH):
        # The mean of the squared distance, and a quarter of its variance in a flat cell.
        square, variance = spread(second), spread(fourth / 5)
        for axis in range(axes):
            gap = load(levels, limits + (axis + 1) * ROW + k) - load_one(cell_box, 2 * axis)
            gap = periodic_gap(gap, load_one(frame.periods, axis))
            square = add_square(square, gap)
            variance = add_square(variance, gap * load_one(cell_box, 2 * axis + 1))
        z = (sqrt(load(levels, limits + k) * square) - square) / sqrt(variance)
        # The fraction z deviations from the mean distance is about (1 + z/4)⁵, by trial.
        t = minimum(maximum(spread(1.0) + z * spread(0.25), spread(0.0)), spread(1.0))
        store(lanes, 0, t * t * (t * t) * t * spread(events))
        for lane in range(min(size - k, WIDTH)):
            batch.estimates[batch.members[level * ROW + k + lane]] += lanes[lane]
