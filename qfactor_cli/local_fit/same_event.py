"""Neighbours that are rows of one event, and so count as one in errors and in the χ²."""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.compiled.jit import helper


class Repeats(NamedTuple):
    """Scratch for finding the neighbours that are rows of one event."""

    first_rows: Integers
    """For each neighbour, the first one of its event. Empty without `input.event`."""
    table: Integers
    sums: Floats


def make_repeats(n_c: int, size: int) -> Repeats:
    """Allocate the arrays for finding which of `n_c` neighbours are rows of one event."""
    table = np.zeros(1 << (2 * n_c).bit_length(), dtype=np.int64)
    return Repeats(np.zeros(n_c, dtype=np.int64), table, np.zeros(size))


@helper
def find_first_rows(repeats: Repeats, event_ids: Integers, neighbours: Integers) -> None:
    """Note for each neighbour the first neighbour that has the same event id."""
    table, mask = repeats.table, repeats.table.size - 1
    for slot in range(table.size):
        table[slot] = -1
    for j in range(neighbours.size):
        event_id = event_ids[neighbours[j]]
        slot = int(np.int64(scramble(np.uint64(event_id)) >> np.uint64(1))) & mask
        while table[slot] >= 0 and event_ids[neighbours[table[slot]]] != event_id:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = j
        repeats.first_rows[j] = table[slot]


@helper
def join_weights(repeats: Repeats, cells: Integers, weights: Floats) -> None:
    """Put the weights in `repeats.sums`, adding those of an event's rows in one cell together."""
    for j in range(repeats.first_rows.size):
        first_row = repeats.first_rows[j]
        repeats.sums[j] = 0.0
        repeats.sums[first_row if cells[first_row] == cells[j] else j] += weights[j]


@helper
def sum_of_squares(repeats: Repeats, weights: Floats, scores: Floats, response: Floats) -> float:
    """Return Σ_events (Σ_rows weight × scores · response)², a variance that allows for repeats."""
    for j in range(repeats.first_rows.size):
        repeats.sums[j] = 0.0
        for a in range(scores.shape[0]):
            repeats.sums[repeats.first_rows[j]] += weights[j] * scores[a, j] * response[a]
    squares = 0.0
    for j in range(repeats.first_rows.size):
        squares += repeats.sums[j] ** 2
    return squares
