"""Keeping the nearest of a list of candidates, without sorting them."""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import (
    LANES,
    count,
    largest,
    load,
    maximum,
    spread,
    store,
    store_chosen,
    where,
)

MAX_THRESHOLDS = 14


class Candidates(NamedTuple):
    squares: Floats
    """Squared distances."""
    positions: Floats
    """Whole numbers, held as floats so that they travel in the same vectors."""
    order: Integers
    """Scratch for ties."""


@inlined
def _precedes(found: Candidates, entries: Integers, a: int, b: int) -> bool:
    if found.squares[a] != found.squares[b]:
        return bool(found.squares[a] < found.squares[b])
    entry_a, entry_b = entries[int(found.positions[a])], entries[int(found.positions[b])]
    return bool(scramble(np.uint64(entry_a)) < scramble(np.uint64(entry_b)))


@helper
def _drop_by_rank(
    found: Candidates, entries: Integers, size: int, low: float, high: float, wanted: int
) -> None:
    """Of the candidates in (low, high], leave the `wanted` first, by distance and then by hash."""
    order, between = found.order, 0
    for j in range(size):
        order[between] = j
        between += (found.squares[j] > low) & (found.squares[j] <= high)
    left, right = 0, between
    while left < wanted < right:
        middle = (left + right) // 2
        pivot, order[middle] = order[middle], order[right - 1]
        split = left
        for j in range(left, right - 1):
            candidate = order[j]
            order[j], order[split] = order[split], candidate
            split += _precedes(found, entries, candidate, pivot)
        order[right - 1], order[split] = order[split], pivot
        if split < wanted:
            left = split + 1
        else:
            right = split
    for j in range(wanted, between):
        found.squares[order[j]] = np.inf


@helper
def keep_nearest(
    found: Candidates, entries: Integers, size: int, wanted: int, bound: float
) -> float:
    """Cut `size` candidates within `bound` down to `wanted`, in their order. Returns the largest
    squared distance kept."""
    squares, positions = found.squares, found.positions
    store(squares, size, np.inf)
    # Counting is cheap, so home in on a threshold with exactly `wanted` candidates below it.
    low, high, n_low, n_high = 0.0, bound, 0, size
    for _ in range(MAX_THRESHOLDS):
        if n_high == wanted or low == high:
            break
        threshold = low + (high - low) * (wanted - n_low + 0.5) / (n_high - n_low + 1)
        below = 0
        for j in range(0, size, LANES):
            below += count(load(squares, j) <= threshold)
        if below >= wanted:
            high, n_high = threshold, below
        else:
            low, n_low = threshold, below
    if n_high > wanted:
        _drop_by_rank(found, entries, size, low if n_low else -1.0, high, wanted - n_low)

    kept, farthest = 0, spread(0.0)
    for j in range(0, size, LANES):
        square, position = load(squares, j), load(positions, j)
        near = square <= high
        farthest = maximum(farthest, where(near, square, 0.0))
        store_chosen(squares, kept, square, near)
        store_chosen(positions, kept, position, near)
        kept += count(near)
    return float(largest(farthest))
