"""Results back in input order, a stretch of rows at a time."""

from collections.abc import Sequence

import numpy as np

from qfactor_cli.arrays import Records
from qfactor_cli.errors import QFactorError
from qfactor_cli.prepare.bundle import Bundle


def blank_records(statuses: Records, columns: np.dtype) -> tuple[Records, Records]:
    """Records that hold only these statuses, and a view of each as plain bytes, fast to copy."""
    records = np.zeros(statuses.size, dtype=columns)
    if statuses.any():
        records["fit_status"] = statuses
    return records, records.view(f"V{columns.itemsize}")


class MergedRows:
    """`rows(start, stop)` gives the records of those input rows. Threads may share one."""

    def __init__(self, statuses: Records, columns: np.dtype, chunks: Sequence[Bundle]) -> None:
        self._statuses, self._columns = statuses, columns
        self._parts = [
            (chunk, f"rows.{part}", chunk.read(f"entries.{part}"))
            for chunk in chunks
            for part in range(len(chunk.description["tallies"]))
        ]

    def __call__(self, start: int, stop: int) -> Records:
        statuses = self._statuses[start:stop]
        records, plain = blank_records(statuses, self._columns)
        unfilled = statuses.size - np.count_nonzero(statuses)
        for chunk, name, entries in self._parts:
            first, last = entries.searchsorted((start, stop)).tolist()
            if first < last:
                plain[entries[first:last] - start] = chunk.read(name, first, last).view(
                    plain.dtype
                )[:, 0]
                unfilled -= last - first
        if unfilled:
            raise QFactorError("The chunks do not cover each event once. Delete the work folder.")
        return records
