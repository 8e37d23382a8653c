"""One chunk of the fits, as one file.

A chunk is a range of positions. Its file holds the results in parts of bounded size, each sorted
by entry, so that any range of the output is one slice of every part.
"""

from pathlib import Path
from typing import Any

import numpy as np

from qfactor_cli import spill
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.results import as_records
from qfactor_cli.prepare.bundle import Bundle, DamagedError, write_bundle
from qfactor_cli.run.fitter import Advance, Fitter
from qfactor_cli.run.summary import sum_results
from qfactor_cli.run.work import Chunk, WorkFolder

PART_ROWS, PART_BYTES = 1 << 16, 1 << 25


def write_chunk(fitter: Fitter, chunk: Chunk, path: Path, advance: Advance) -> None:
    """Fit the events of one chunk, and write their results to `path`."""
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
