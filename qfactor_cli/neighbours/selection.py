"""Keeping the nearest of a query's candidates, without sorting them.

Float32 settles all but those within rounding of the last one kept. These are measured in float64.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.simd_float32 import (
    WIDTH,
    Indices32,
    at_most,
    count,
    indices_from,
    largest,
    load,
    maximum,
    spread,
    store,
    store_chosen,
    zero_above,
)
from qfactor_cli.neighbours.batch import Batch, rounding_bound
from qfactor_cli.neighbours.index import Index

MAX_THRESHOLDS = 14


class Borderline(NamedTuple):
    """The candidates that float32 cannot settle."""

    slots: Indices32
    """Their places in `Batch.squares`."""
    squares: Floats
    ranks: NDArray[np.uint64]
    """The lower wins a tie."""
    order: Indices32


def make_borderline(room: int) -> Borderline:
    """Allocate room for the candidates whose distances must be compared in float64."""
    slots, order = np.zeros((2, room), dtype=np.uint32)
    return Borderline(slots, np.zeros(room), np.zeros(room, dtype=np.uint64), order)


@inlined
def _bracket(batch: Batch, start: int, stop: int, limit: float) -> tuple[float, float]:
    """Return two float32 squared distances between which the k-th nearest candidate lies, for k =
    `batch.wanted`. The candidates are `batch.squares[start:stop]`, all below `limit`."""
    squares, wanted, power = batch.squares, batch.wanted, batch.power
    # Counting is cheap, so home in on a threshold with exactly `wanted` candidates below it.
    low, high, n_low, n_high = 0.0, limit, 0, stop - start
    for _ in range(MAX_THRESHOLDS):
        if n_high == wanted:
            farthest = spread(0.0)
            for j in range(start, stop, WIDTH):
                farthest = maximum(farthest, zero_above(load(squares, j), spread(high)))
            low = high = largest(farthest)
            break
        lack, excess = wanted - n_low + 0.5, (n_high - wanted + 0.5) * (1.0 if n_low else power)
        threshold, below = np.float64(np.float32(low + (high - low) * lack / (lack + excess))), 0
        for j in range(start, stop, WIDTH):
            below += count(at_most(load(squares, j), spread(threshold)))
        if below >= wanted:
            high, n_high = threshold, below
        else:
            low, n_low = threshold, below
    return low, high


@inlined
def _put_first(borderline: Borderline, size: int, wanted: int) -> None:
    """Move the `wanted` nearest of `size` candidates to the front by quickselect."""
    order, squares, ranks = borderline.order, borderline.squares, borderline.ranks
    left, right = 0, size
    while left < wanted < right:
        middle = (left + right) // 2
        pivot, order[middle] = order[middle], order[right - 1]
        square, rank, split = squares[pivot], ranks[pivot], left
        for j in range(left, right - 1):
            other = order[j]
            order[j], order[split] = order[split], other
            split += (squares[other] < square) | (squares[other] == square) & (ranks[other] < rank)
        order[right - 1], order[split] = order[split], pivot
        if split < wanted:
            left = split + 1
        else:
            right = split


@helper
def keep_nearest(
    index: Index, batch: Batch, borderline: Borderline, query: int, event: int
) -> float:
    """Cut a query's list of candidates down to its nearest neighbours, keeping their order. Return
    the squared distance of the farthest, which is infinite if there are too few."""
    squares, positions, event_ids = batch.squares, batch.positions, batch.event_ids
    start = query * batch.room
    stop = start + batch.sizes[query]
    if event_ids.size:
        kept = start
        for j in range(start, stop):
            squares[kept], positions[kept] = squares[j], positions[j]
            kept += event_ids[positions[j]] != event_ids[event]
        stop, batch.sizes[query] = kept, kept - start
    if stop - start < batch.wanted:
        return np.inf
    store(squares, stop, spread(np.inf))
    low, high = _bracket(batch, start, stop, np.float64(batch.levels[query]))

    # The last one wanted is truly within one rounding bound of the bracket, and each candidate
    # is as near to where it seems. So two bounds outside the bracket, its side is certain.
    doubt = 2 * rounding_bound(batch, query)
    low, high = np.sqrt(low) - doubt, np.sqrt(high) + doubt
    inner, outer = spread(low * abs(low)), spread(high * high)
    size, wanted = 0, batch.wanted
    for j in range(start, stop, WIDTH):
        certain = at_most(load(squares, j), inner)
        unsure = at_most(load(squares, j), outer) ^ certain
        store_chosen(borderline.slots, size, indices_from(j), unsure)
        size, wanted = size + count(unsure), wanted - count(certain)

    for k in range(size):
        position, square = positions[borderline.slots[k]], 0.0
        for axis in range(index.points.shape[0]):
            direct = abs(index.points[axis, position] - index.points[axis, event])
            gap = min(direct, index.periods[axis] - direct) * index.inverse_scales[axis]
            square += gap * gap
        borderline.order[k], borderline.squares[k] = k, square
        if size > wanted:
            borderline.ranks[k] = scramble(np.uint64(index.entries[position]))
    _put_first(borderline, size, wanted)
    farthest = 0.0
    for k in range(size):
        if k < wanted:
            farthest = max(farthest, borderline.squares[borderline.order[k]])
        else:
            squares[borderline.slots[borderline.order[k]]] = np.inf

    kept = start
    for j in range(start, stop, WIDTH):
        near = at_most(load(squares, j), outer)
        store_chosen(positions, kept, load(positions, j), near)
        store_chosen(squares, kept, load(squares, j), near)
        kept += count(near)
    batch.sizes[query] = batch.wanted
    return farthest
