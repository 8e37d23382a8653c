"""The two forms that a column takes in memory, whichever format it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TEXT = np.dtype(object)


@dataclass(frozen=True)
class Flat:
    """A column of one number, boolean or string a row. Ignore `data` where `missing` is set."""

    data: Array
    missing: Array | None = None

    def __len__(self) -> int:
        return len(self.data)

    def take(self, rows: Array | slice) -> Flat:
        return Flat(self.data[rows], None if self.missing is None else self.missing[rows])

    def broadcast(self, n_rows: int) -> Flat:
        missing = None if self.missing is None else np.broadcast_to(self.missing, n_rows)
        return Flat(np.broadcast_to(self.data, n_rows), missing)


@dataclass(frozen=True)
class Lists:
    """A column with a list in each row: `counts[i]` items of `content`, from `starts[i]` on."""

    starts: Array
    counts: Array
    content: Flat | Lists
    missing: Array | None = None
    name: str = ""  # in an expression, the column that messages blame

    @classmethod
    def packed(cls, counts: Array, content: Flat | Lists, missing: Array | None = None) -> Lists:
        """Make lists whose items follow each other in `content` without gaps."""
        counts = counts.astype(np.int64)
        return cls(np.cumsum(counts) - counts, counts, content, missing)

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, rows: Array | slice) -> Lists:
        missing = None if self.missing is None else self.missing[rows]
        return Lists(self.starts[rows], self.counts[rows], self.content, missing)

    def lengths(self) -> Array:
        """Return the length of each row's list, which is 0 where the list is missing."""
        return self.counts if self.missing is None else np.where(self.missing, 0, self.counts)

    def offsets(self) -> Array:
        """Return where each row's list starts in `items()`, followed by the total length."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    def items(self) -> Flat | Lists:
        """Return the items of all rows, one row after another."""
        offsets = self.offsets()
        shift = np.repeat(self.starts - offsets[:-1], self.counts)
        return self.content.take(np.arange(offsets[-1]) + shift)

    def element(self, index: Array, index_missing: Array | None) -> Flat | Lists:
        """Return item `index` of each row. It is missing where the item or the index is."""
        absent = (index < 0) | (index >= self.lengths())
        absent = absent if index_missing is None else absent | index_missing
        content = self.content if len(self.content) else _one_dummy_row(self.content)
        picked = content.take(np.where(absent, 0, self.starts + index))
        return replace(picked, missing=mask_union(absent, picked.missing))


Column = Flat | Lists


def mask_union(*masks: Array | None) -> Array | None:
    """Return the union of the masks, where None stands for a mask with nothing set."""
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def concatenate(parts: Sequence[Column]) -> Column:
    """Join columns of one kind, one after another."""
    missing = None
    if any(part.missing is not None for part in parts):
        masks = (np.zeros(len(p), bool) if p.missing is None else p.missing for p in parts)
        missing = np.concatenate([*masks])
    if lists := [part for part in parts if isinstance(part, Lists)]:
        counts = np.concatenate([part.counts for part in lists])
        return Lists.packed(counts, concatenate([part.items() for part in lists]), missing)
    return Flat(np.concatenate([part.data for part in parts if isinstance(part, Flat)]), missing)


def from_numpy(array: Array) -> Column:
    """Make a column of an array. Further dimensions become lists, and a mask `missing`."""
    if array.ndim > 1:
        items = array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
        return Lists.packed(np.full(len(array), array.shape[1]), from_numpy(items))
    mask = getattr(array, "mask", None)
    data = np.asarray(array)
    missing = None if mask is None else np.broadcast_to(mask, data.shape)
    if data.dtype.kind == "S":
        data = np.char.decode(data, errors="backslashreplace")
    return Flat(data.astype(TEXT) if data.dtype.kind in "UT" else data, missing)


def to_numpy(column: Column, shape: tuple[int | None, ...]) -> Array:
    """Make an array of a column whose lists have a fixed `shape`. Missing floats become NaN."""
    rows = len(column)
    while isinstance(column, Lists):
        column = column.items()
    data = column.data
    if column.missing is not None and data.dtype.kind == "f":
        data = np.where(column.missing, np.nan, data)
    return data.reshape([rows, *(size or 0 for size in shape)])


def _one_dummy_row(like: Column) -> Column:
    if isinstance(like, Lists):
        return Lists.packed(np.zeros(1), like.content)
    return Flat(np.full(1, "" if like.data.dtype == TEXT else 0, like.data.dtype))
