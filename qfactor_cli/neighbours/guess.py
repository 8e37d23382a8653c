"""Guessing each query's radius. A poor guess costs time, and changes nothing in the result."""

import math

import numpy as np

from qfactor_cli.compiled.jit import helper
from qfactor_cli.compiled.simd_float32 import (
    WIDTH,
    Floats32,
    add_square,
    load,
    load_one,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
)
from qfactor_cli.neighbours.batch import GUESS, ROW, SURVEY, Batch, periodic_gap, wrap
from qfactor_cli.neighbours.index import HIGH, LOW, NEXT, START, STOP, Index

# The fewest events whose box tells the density.
SAMPLE = 24
# A side this much shorter than the widest adds no dimension to it.
THIN = 0.15
# A radius aims at a margin times the events wanted. A second walk serves few queries and so costs
# each of them more, which makes it pay to keep the fraction that need one this low.
FIRST_MARGIN, RETRY_FRACTION = 1.35, 0.05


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
