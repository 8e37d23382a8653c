"""What every reader offers: named columns, in batches of rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Column, from_numpy
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.locations import is_url, stem_of

BATCH_ROWS = 1 << 17
BATCH_BYTES = 8 << 20

Batch = tuple[int, dict[str, Column]]


@dataclass(frozen=True)
class Leaf:
    """A column without fields. Records of every kind are taken apart into dotted leaves."""

    name: str
    key: str  # the branch or top-level field that holds it
    path: tuple[str, ...] = ()  # the fields that lead to it from there
    dtype: np.dtype[Any] = TEXT
    shape: tuple[int | None, ...] = ()  # a size for each level of lists, None where it varies
    on_disk: np.dtype[Any] | None = None  # where that may be narrower, as for a Double32_t
    nullable: bool = False
    counter: str | None = None  # the branch that holds a C array's length
    cpp_class: str | None = None  # the class whose member it is
    problem: str | None = None  # why it cannot be read
    remark: str = ""  # why it is text, when that may surprise

    def describe(self) -> str:
        if self.problem:
            return f"unreadable ({self.problem})"
        sizes = "".join(f"[{'' if size is None else size}]" for size in self.shape)
        return ("text" if self.dtype == TEXT else self.dtype.name) + sizes

    def empty(self) -> Column:
        """A column of its type, without rows."""
        return from_numpy(np.empty((0,) * (1 + len(self.shape)), self.dtype))


def by_name(leaves: Iterable[Leaf]) -> dict[str, Leaf]:
    """Index leaves. A name that occurs twice becomes unusable, since either could be meant."""
    named: dict[str, Leaf] = {}
    for leaf in leaves:
        twice = leaf.name in named
        named[leaf.name] = replace(leaf, problem="two columns have this name") if twice else leaf
    return named


class Source(ABC):
    """One table in one file."""

    format: str
    rows: int
    leaves: dict[str, Leaf]
    tree: str | None = None
    namesakes: Sequence[str] = ()  # trees of its name in the folders beside its own

    def __init__(self, access: Access) -> None:
        self.access = access
        self.location = access.location
        self.stem = stem_of(access.location)

    def batches(
        self, names: Collection[str], *, threads: int = 1, most_rows: int = BATCH_ROWS
    ) -> Generator[Batch, None, None]:
        """The number of rows and the named leaves, for one batch after another."""
        if not names or not self.rows:
            yield from ((min(most_rows, self.rows - i), {}) for i in range(0, self.rows, most_rows))
            return
        seen = 0
        leaves = [self.leaves[name] for name in names]
        # Only the main thread hears Ctrl-C while it waits for a server.
        threads = 1 if is_url(self.location) else threads
        with reading(self.location), closing(self._read(leaves, threads)) as parts:
            for columns in parts:
                lengths = {len(column) for column in columns.values()}
                seen += max(lengths)
                if len(lengths) > 1 or seen > self.rows:
                    raise self.wrong_length()
                for start in range(0, max(lengths), most_rows):
                    rows = slice(start, min(start + most_rows, *lengths))
                    yield rows.stop - start, {n: c.take(rows) for n, c in columns.items()}
        if seen != self.rows:
            raise self.wrong_length()

    def column_of(self, leaf: Leaf) -> str:
        """The name of the whole column that a leaf is, or is a field of."""
        if self.format in ("parquet", "arrow"):
            return leaf.key
        return leaf.name.partition(".")[0] if leaf.path or leaf.cpp_class else leaf.name

    def leaves_without(self, columns: Collection[str]) -> dict[str, Leaf]:
        return {n: leaf for n, leaf in self.leaves.items() if self.column_of(leaf) not in columns}

    def wrong_length(self) -> InputError:
        return InputError(
            f"The columns of '{self.location}' do not all hold its {self.rows:,} rows. The file is "
            "damaged or was changed while being read: copy or make it again."
        )

    @abstractmethod
    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        """The leaves in parts of whatever size suits the file."""


SomeSource = TypeVar("SomeSource", bound=Source)


def with_rows(sources: Sequence[SomeSource]) -> list[SomeSource]:
    """An empty file's columns do not count, unless all files are empty."""
    return [source for source in sources if source.rows] or [sources[0]]
