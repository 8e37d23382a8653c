"""Where the candidates of each row lie, once the lists of all rows are laid end to end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qfactor_cli.arrays import Integers


@dataclass(frozen=True)
class Candidates:
    """The position of each row's first candidate, followed by the number of all candidates."""

    offsets: Integers

    @classmethod
    def counted(cls, counts: Integers) -> Candidates:
        """Return the positions for rows that have these numbers of candidates."""
        return cls(np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]))

    @property
    def size(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    @property
    def counts(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def span(self) -> slice:
        """The positions that these rows' candidates take."""
        return slice(int(self.offsets[0]), int(self.offsets[-1]))

    def of_rows(self, start: int, stop: int) -> Candidates:
        """Return the candidates of some rows, which keep their positions."""
        return Candidates(self.offsets[start : stop + 1])

    def entries(self) -> Integers:
        """Return the row of each candidate."""
        return np.repeat(np.arange(self.offsets.size - 1), self.counts)

    def first_of_row(self) -> Integers:
        """Return for each candidate the position of the first one in its row."""
        return np.repeat(self.offsets[:-1], self.counts)

    def numbers(self) -> Integers:
        """Return each candidate's index in its row's list."""
        return np.arange(self.offsets[0], self.offsets[-1]) - self.first_of_row()
