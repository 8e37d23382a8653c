"""Neighbours that are rows of one event, and so count as one in errors and in the χ²."""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.compiled.jit import helper


class Rows(NamedTuple):
    """Scratch for one neighbourhood."""

    leaders: Integers
    """For each neighbour, the first one of its event. Empty without `input.event`."""
    table: Integers
    sums: Floats


def make_rows(n_c: int, size: int) -> Rows:
    table = np.zeros(1 << (2 * n_c).bit_length(), dtype=np.int64)
    return Rows(np.zeros(n_c, dtype=np.int64), table, np.zeros(size))


@helper
def find_leaders(rows: Rows, event_ids: Integers, neighbours: Integers) -> None:
    table, mask = rows.table, rows.table.size - 1
    for slot in range(table.size):
        table[slot] = -1
    for j in range(neighbours.size):
        owner = event_ids[neighbours[j]]
        slot = int(np.int64(scramble(np.uint64(owner)) >> np.uint64(1))) & mask
        while table[slot] >= 0 and event_ids[neighbours[table[slot]]] != owner:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = j
        rows.leaders[j] = table[slot]


@helper
def join_weights(rows: Rows, cells: Integers, weights: Floats) -> None:
    """Put the weights in `sums`, with those of one event's rows in one cell added to the first."""
    for j in range(rows.leaders.size):
        leader = rows.leaders[j]
        rows.sums[j] = 0.0
        rows.sums[leader if cells[leader] == cells[j] else j] += weights[j]


@helper
def sum_of_squares(rows: Rows, weights: Floats, scores: Floats, response: Floats) -> float:
    """Σ_events (Σ_rows w s · response)²."""
    for j in range(rows.leaders.size):
        rows.sums[j] = 0.0
        for a in range(scores.shape[0]):
            rows.sums[rows.leaders[j]] += weights[j] * scores[a, j] * response[a]
    squares = 0.0
    for j in range(rows.leaders.size):
        squares += rows.sums[j] ** 2
    return squares
