"""The results of each chunk of the fits as one file, and all of them merged back into input order.

A chunk is a range of positions. Its file holds the results in parts of bounded size, each sorted by
entry. Neighbours lie anywhere in the input, so every part holds a few rows of any range of the
output. To keep the reads in proportion to the sample, the output is cut into a fixed number of
windows, and each window is gathered once, by one slice of every part.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.errors import QFactorError
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.results import SQ, as_records, blank_records
from qfactor_cli.prepare.bundle import Bundle, DamagedError, write_bundle
from qfactor_cli.run.fitter import Advance, Fitter
from qfactor_cli.run.summary import sum_results
from qfactor_cli.run.work import Chunk, WorkFolder

PART_ROWS, PART_BYTES = 1 << 16, 1 << 25
# The threads of a writer hold about two windows at a time: 3% of a large output.
MOST_WINDOWS, LEAST_WINDOW_BYTES = 64, 8 << 20


def write_chunk(fitter: Fitter, chunk: Chunk, path: Path, advance: Advance) -> None:
    prepared = fitter.prepared
    positions = chunk.positions(prepared.size)
    part_rows = max(1, min(PART_ROWS, PART_BYTES // fitter.columns.itemsize))
    with write_bundle(path) as bundle:
        sums = []
        for part, start in enumerate(spill.releasing(positions[::part_rows], 16)):
            stop = min(start + part_rows, positions.stop)
            rows = fitter.rows(start, stop, advance)
            sums.append(sum_results(prepared, start, rows))
            as_records(rows, fitter.columns)
            entries = prepared.index.entries[start:stop]
            order = np.argsort(entries)
            bundle.add(f"entries.{part}", entries[order])
            bundle.add(f"rows.{part}", rows.take(order, axis=0))
        bundle.description = {"prepared": prepared.checksum, "chunk": chunk, "sums": sums}


def read_sq(files: Iterable[Bundle]) -> Iterator[tuple[Integers, Floats]]:
    """Yield the entries and the sQ of each part of these chunks."""
    for file in files:
        arrays = file.mapped()
        for part in range(len(file.description["sums"])):
            yield arrays[f"entries.{part}"], arrays[f"rows.{part}"][:, SQ]


def open_prepared(path: Path, identity: dict[str, Any]) -> Bundle:
    """Open the file of prepared events, which must be intact and made for this `identity`."""
    bundle = Bundle(path)
    bundle.verify()
    if bundle.description.get("facts", {}).get("identity") != identity:
        raise DamagedError(f"{path} is from another config or input. Run the same command again.")
    return bundle


def open_chunk(chunk: Chunk, path: Path, prepared_checksum: str) -> Bundle | None:
    """Open a chunk's file, or return None unless it is intact and from this very preparation."""
    try:
        bundle = Bundle(path)
        bundle.verify()
    except DamagedError:
        return None
    made_from = bundle.description.get("prepared"), bundle.description.get("chunk")
    return bundle if made_from == (prepared_checksum, list(chunk)) else None


def open_chunks(
    folder: WorkFolder, total: int, prepared_checksum: str, threads: int
) -> dict[Chunk, Bundle | None]:
    """Return each of `total` chunks, with its opened file if that is intact."""
    chunks = [Chunk(number, total) for number in range(total)]

    def opened(chunk: Chunk) -> Bundle | None:
        return open_chunk(chunk, folder.chunk_path(chunk), prepared_checksum)

    return dict(zip(chunks, in_order(opened, chunks, threads=threads), strict=True))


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
            window.served = (window.served + piece.size) % raw.size
            window.raw = raw if window.served else None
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
