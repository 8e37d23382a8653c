"""Merging gives the rows in input order, with reads in proportion to the sample."""

import tracemalloc

import numpy as np
import pytest

from qfactor_cli.errors import QFactorError
from qfactor_cli.run.chunks import MergedRows

COLUMNS = np.dtype([("Q", "f8"), ("fit_status", "i8")])
PART_ROWS, BATCH_ROWS = 1000, 100


class Chunk:
    """Stands in for a chunk's file, and counts how often it is read. Q is the row's entry."""

    def __init__(self, entries):
        self.arrays, self.reads = {}, 0
        starts = range(0, entries.size, PART_ROWS)
        for part, start in enumerate(starts):
            own = self.arrays[f"entries.{part}"] = np.sort(entries[start : start + PART_ROWS])
            self.arrays[f"rows.{part}"] = np.column_stack([own, np.zeros(own.size)])
        self.description = {"sums": starts}

    def read(self, name, start=0, stop=None):
        self.reads += 1
        return self.arrays[name][start:stop].copy()


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr("qfactor_cli.run.chunks.LEAST_WINDOW_BYTES", BATCH_ROWS * COLUMNS.itemsize)


def sample(size, seed=0, excluded=0.0):
    rng = np.random.default_rng(seed)
    statuses = (4 * (rng.random(size) < excluded)).astype(np.int8)
    entries = rng.permutation(np.flatnonzero(statuses == 0))
    return statuses, [Chunk(share) for share in np.array_split(entries, 2)]


@pytest.mark.parametrize("seed", range(20))
def test_any_stretches_in_any_order(seed):
    rng = np.random.default_rng(seed)
    statuses, chunks = sample(size := int(rng.choice([1, 100, 101, 6400, 9001])), seed, 0.3)
    rows = MergedRows(statuses, COLUMNS, chunks)
    for start, stop in [(0, size), (size, size), *np.sort(rng.integers(size + 1, size=(9, 2)))]:
        found, fitted = rows(start, stop), statuses[start:stop] == 0
        np.testing.assert_array_equal(found["Q"], np.arange(start, stop) * fitted)
        np.testing.assert_array_equal(found["fit_status"], statuses[start:stop])


def stream(statuses, chunks):
    rows = MergedRows(statuses, COLUMNS, chunks)
    for start in range(0, statuses.size, BATCH_ROWS):
        rows(start, start + BATCH_ROWS)
    return sum(chunk.reads for chunk in chunks)


def test_ten_times_the_events_take_ten_times_the_reads():
    assert stream(*sample(100_000)) == 10 * stream(*sample(10_000))


def test_only_a_small_share_of_the_rows_is_in_memory():
    statuses, chunks = sample(100_000)
    tracemalloc.start()
    try:
        stream(statuses, chunks)
        assert tracemalloc.get_traced_memory()[1] < 0.15 * statuses.size * COLUMNS.itemsize
    finally:
        tracemalloc.stop()


def test_a_missing_chunk_is_noticed():
    statuses, chunks = sample(500)
    with pytest.raises(QFactorError, match="do not cover"):
        stream(statuses, chunks[:1])
