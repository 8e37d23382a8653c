"""The bytes of a branch's entries, for layouts that uproot reads wrongly, slowly or not at all."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from qfactor_cli.expressions.arrays import Array


class Cursors:
    """A position in each entry of a branch. All of them advance at once."""

    def __init__(self, branch: Any, start: int, stop: int) -> None:
        offsets = branch.entry_offsets
        data, starts, ends, size = [], [], [], 0
        for number in range(np.searchsorted(offsets, start, "right") - 1, len(offsets) - 1):
            if (first := offsets[number]) >= stop:
                break
            basket = branch.basket(number)
            edges = basket.byte_offsets
            if edges is None:
                count = int(basket.num_entries)
                edges = np.arange(count + 1) * (len(basket.data) // max(count, 1))
            edges = edges[max(start - first, 0) : stop - first + 1].astype(np.int64) + size
            data.append(basket.data)
            starts.append(edges[:-1])
            ends.append(edges[1:])
            size += len(basket.data)
        self._data, self._ends = np.concatenate(data), np.concatenate(ends)
        self.at: Array = np.concatenate(starts)

    def peek(self, dtype: DTypeLike, at: Array) -> Array:
        """The numbers that begin at these bytes."""
        stored = np.dtype(dtype).newbyteorder(">")
        size = max(len(self._data) - stored.itemsize + 1, 0)
        return np.asarray(np.ndarray(size, stored, self._data, strides=(1,))[at], dtype)

    def number(self, dtype: DTypeLike) -> Array:
        values = self.peek(dtype, self.at)
        self.at = self.at + values.itemsize
        return values

    def numbers(self, dtype: DTypeLike, counts: Array) -> Array:
        """So many from each entry, one entry after another."""
        size, before = np.dtype(dtype).itemsize, np.cumsum(counts) - counts
        first, self.at = self.at, self.at + size * counts
        self._check((counts >= 0) & (self.at <= self._ends))
        return self.peek(
            dtype, np.repeat(first - size * before, counts) + size * np.arange(counts.sum())
        )

    def skip_text(self) -> tuple[Array, Array]:
        """Pass a string, and tell where it began and ended. One of 255 bytes has a longer count."""
        lengths = self.number(np.uint8).astype(np.int64)
        is_long = lengths == 255
        lengths[is_long] = self.peek(np.int32, self.at[is_long])
        first = self.at + 4 * is_long
        self.at = first + lengths
        return first, self.at

    def text(self, first: int, end: int) -> str:
        return bytes(self._data[first:end]).decode(errors="backslashreplace")

    def finish(self) -> None:
        self._check(self.at == self._ends)

    def _check(self, fits: Array) -> None:
        if not fits.all():
            raise ValueError("an entry's size does not match what its branch describes")
