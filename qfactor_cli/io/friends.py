"""Further columns for the input's rows, from other files."""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Array, Column, concatenate, mask_union
from qfactor_cli.io.source import BATCH_ROWS, Batch, Leaf, Source, with_rows


@dataclass(frozen=True)
class FriendChain:
    """The files of one item of `input.friends`."""

    key: str
    name: str | None
    listed: Sequence[str]
    sources: list[Source]
    pair_rows: Callable[[], Array | None]

    @cached_property
    def order(self) -> Array | None:
        """The friend's row for each input row, −1 if it has none; None if they are in step."""
        return self.pair_rows()

    def leaves(self) -> Iterator[tuple[str, str, Leaf]]:
        """Yield (name in expressions, name in the file, leaf) for each way to write a column."""
        sources = with_rows(self.sources)
        for name, leaf in {n: leaf for s in sources[::-1] for n, leaf in s.leaves.items()}.items():
            for source in sources:
                problem = source.leaves[name].problem if name in source.leaves else "it is absent"
                if problem:
                    leaf = replace(leaf, problem=f"in '{source.location}', {problem}")
                    break
            yield name, name, leaf
            if self.name is not None:
                yield f"{self.name}.{name}", name, leaf

    def batches(self, names: Mapping[str, str], threads: int) -> Generator[Batch, None, None]:
        """Yield batches of columns. `names` maps their names in expressions to stored names."""
        stored = sorted({*names.values()})
        batches = (b for source in self.sources for b in source.batches(stored, threads=threads))
        with closing(batches):
            for rows, columns in batches if self.order is None else self._reordered(batches):
                yield rows, {written: columns[name] for written, name in names.items()}

    def _reordered(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Gather the friend's batches in memory, and yield their rows in the input's order."""
        parts = [columns for _, columns in batches]
        whole: dict[str, Column] = {}
        for name in parts[0]:
            leaves = [source.leaves[name] for source in with_rows(self.sources)]
            if len({(leaf.dtype.kind, len(leaf.shape)) for leaf in leaves}) > 1:
                raise InputError(f"{self.key}: its files give '{name}' two types. Give it one.")
            whole[name] = concatenate([columns[name] for columns in parts])
        order = np.asarray(self.order)
        for rows in np.split(order, range(BATCH_ROWS, order.size, BATCH_ROWS)):
            batch = {}
            for name, column in whole.items():
                taken = column.take(rows)
                batch[name] = replace(taken, missing=mask_union(taken.missing, rows < 0))
            yield rows.size, batch


@dataclass(frozen=True)
class FriendColumn:
    """A column of a friend, with its `name` in the friend's files."""

    friend: FriendChain
    name: str
    leaf: Leaf


def friend_columns(
    friends: Sequence[FriendChain], input_columns: Collection[str]
) -> dict[str, FriendColumn]:
    """Return the friends' columns, by each name that an expression may use for them.

    A name that could mean two columns is marked unreadable. But the input's column wins over that
    of a named friend, which can still be reached as `friend.column`.
    """
    columns: dict[str, FriendColumn] = {}
    for friend in friends:
        for written, name, leaf in friend.leaves():
            if written in input_columns and written == name and friend.name is not None:
                continue
            if written in input_columns or written in columns:
                other = "the input" if written in input_columns else columns[written].friend.key
                fix = (
                    f"Write '{friend.name}.{name}' for the friend's column"
                    if friend.name is not None and written == name
                    else f"Give the friend a new name, and write 'NAME.{name}' for its column"
                )
                problem = f"it is ambiguous, as both {other} and {friend.key} have it. {fix}"
                leaf = replace(leaf, problem=problem)
            columns[written] = FriendColumn(friend, name, leaf)
    return columns


def side_by_side(streams: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    """Merge streams of batches of the same rows into one stream that has all their columns."""
    pending = [next(stream, (0, {})) for stream in streams]
    while rows := min(size for size, _ in pending):
        yield rows, {n: c.take(slice(rows)) for _, columns in pending for n, c in columns.items()}
        pending = [
            (size - rows, {name: c.take(slice(rows, None)) for name, c in columns.items()})
            if size > rows
            else next(stream, (0, {}))
            for stream, (size, columns) in zip(streams, pending, strict=True)
        ]
