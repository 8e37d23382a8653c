"""Results back in input order, a range of rows at a time.

Neighbours lie anywhere in the input, so every part of every chunk holds a few rows of any range.
To keep the reads in proportion to the sample, it is cut into a fixed number of windows, and each
window is gathered once, by one slice of every part.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qfactor_cli.arrays import Records
from qfactor_cli.errors import QFactorError
from qfactor_cli.local_fit.results import blank_records
from qfactor_cli.prepare.bundle import Bundle

# The threads of a writer hold about two windows at a time: 3% of a large output.
MOST_WINDOWS, LEAST_WINDOW_BYTES = 64, 8 << 20


@dataclass
class _Window:
    """A range of the output, kept until as many rows as it has were asked for."""

    raw: Records | None = None
    served: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)


class MergedRows:
    """A function `rows(start, stop)` that gives the records of those input rows.

    Threads may share one.
    """

    def __init__(self, statuses: Records, columns: np.dtype, chunks: Sequence[Bundle]) -> None:
        self._statuses, self._columns = statuses, columns
        self._raw = np.dtype(f"V{columns.itemsize}")
        self._step = max(-(-statuses.size // MOST_WINDOWS), LEAST_WINDOW_BYTES // columns.itemsize)
        edges = np.arange(0, statuses.size + self._step, self._step)
        self._windows = [_Window() for _ in edges[1:]]
        self._parts = [
            (chunk, part, chunk.read(f"entries.{part}").searchsorted(edges))
            for chunk in chunks
            for part in range(len(chunk.description["sums"]))
        ]

    def __call__(self, start: int, stop: int) -> Records:
        numbers = range(start // self._step, -(-stop // self._step))
        pieces = [self._take(number, start, stop) for number in numbers]
        joined = pieces[0] if len(pieces) == 1 else np.hstack([np.empty(0, self._raw), *pieces])
        return joined.view(self._columns)

    def _take(self, number: int, start: int, stop: int) -> Records:
        """Return the rows from `start` to `stop` that lie in window `number`, as raw records."""
        window, offset = self._windows[number], number * self._step
        with window.lock:
            raw = self._gather(number) if window.raw is None else window.raw
            piece = raw[max(0, start - offset) : stop - offset]
            window.served += piece.size
            window.raw = raw if window.served < raw.size else None
        return piece

    def _gather(self, number: int) -> Records:
        """Read the rows of window `number` from all the chunks, as raw records in input order."""
        start = number * self._step
        statuses = self._statuses[start : start + self._step]
        _, raw = blank_records(statuses, self._columns)
        unfilled = statuses.size - np.count_nonzero(statuses)
        for chunk, part, bounds in self._parts:
            first, last = bounds[number : number + 2].tolist()
            if first < last:
                entries = chunk.read(f"entries.{part}", first, last)
                rows = chunk.read(f"rows.{part}", first, last)
                raw[entries - start] = rows.view(self._raw)[:, 0]
                unfilled -= last - first
        if unfilled:
            raise QFactorError("The chunks do not cover each event once. Delete the work folder.")
        return raw
