"""What every reader offers: named columns, in batches of rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Column, from_numpy
from qfactor_cli.io.access import FileAccess, reading
from qfactor_cli.io.locations import is_url, stem_of

BATCH_ROWS = 1 << 17
BATCH_BYTES = 8 << 20
FILE_NUMBER = "File$"

Batch = tuple[int, dict[str, Column]]


@dataclass(frozen=True)
class Leaf:
    """A column without fields. Records of every kind are taken apart into dotted leaves."""

    name: str
    key: str  # the branch or top-level field that holds it
    path: tuple[str, ...] = ()  # the fields that lead to it from there
    dtype: np.dtype[Any] = TEXT
    shape: tuple[int | None, ...] = ()  # a size for each level of lists, None where it varies
    on_disk: np.dtype[Any] | None = None  # the stored type, which is narrower for a Double32_t
    nullable: bool = False
    counter: str | None = None  # the branch that holds a C array's length
    cpp_class: str | None = None  # the class whose member it is
    problem: str | None = None  # why it cannot be read
    remark: str = ""  # why it is text, when that may surprise

    def describe(self) -> str:
        """Return the column's type as users see it, such as `float32[3]` or `text`."""
        if self.problem:
            return f"unreadable ({self.problem})"
        sizes = "".join(f"[{'' if size is None else size}]" for size in self.shape)
        return ("text" if self.dtype == TEXT else self.dtype.name) + sizes

    def empty(self) -> Column:
        """Return a column of this leaf's type, without rows."""
        return from_numpy(np.empty((0,) * (1 + len(self.shape)), self.dtype))


def by_name(leaves: Iterable[Leaf]) -> dict[str, Leaf]:
    """Return the leaves by name. A name that occurs twice is marked unreadable."""
    named: dict[str, Leaf] = {}
    for leaf in leaves:
        if named.setdefault(leaf.name, leaf) is not leaf:
            named[leaf.name] = replace(leaf, problem="two columns have this name")
    return named


class Source(ABC):
    """One table in one file."""

    format: str
    rows: int
    leaves: dict[str, Leaf]
    tree: str | None = None
    namesakes: Sequence[str] = ()  # the trees of the same name in sibling folders
    index: Sequence[str] = ()  # the expressions of a stored TTreeIndex
    is_reshuffled = False  # whether ROOT marks the tree as written by several threads

    def __init__(self, access: FileAccess) -> None:
        self.access = access
        self.location = access.location
        self.stem = stem_of(access.location)

    @property
    def trees(self) -> Sequence["Source"]:
        """The trees that a pattern matched, or else this table alone."""
        return [self]

    def batches(
        self, names: Collection[str], *, threads: int = 1, most_rows: int = BATCH_ROWS
    ) -> Generator[Batch, None, None]:
        """Yield (number of rows, columns by name) for one batch of rows after another."""
        if not names or not self.rows:
            yield from ((min(most_rows, self.rows - i), {}) for i in range(0, self.rows, most_rows))
            return
        rows_read = 0
        leaves = [self.leaves[name] for name in names]
        # Only the main thread hears Ctrl-C while it waits for a server.
        threads = 1 if is_url(self.location) else threads
        with reading(self.location), closing(self._read(leaves, threads)) as parts:
            for columns in parts:
                lengths = {len(column) for column in columns.values()}
                rows_read += max(lengths)
                if len(lengths) > 1 or rows_read > self.rows:
                    raise self.wrong_length_error()
                for start in range(0, max(lengths), most_rows):
                    rows = slice(start, min(start + most_rows, *lengths))
                    yield rows.stop - start, {n: c.take(rows) for n, c in columns.items()}
        if rows_read != self.rows:
            raise self.wrong_length_error()

    def column_of(self, leaf: Leaf) -> str:
        """Return the name of the top-level column to which a leaf belongs: `kin` for `kin.mass`."""
        if self.format in ("parquet", "arrow"):
            return leaf.key
        return leaf.name.partition(".")[0] if leaf.path or leaf.cpp_class else leaf.name

    def leaves_without(self, columns: Collection[str]) -> dict[str, Leaf]:
        """Return all leaves except those that belong to these top-level columns."""
        return {n: leaf for n, leaf in self.leaves.items() if self.column_of(leaf) not in columns}

    def wrong_length_error(self) -> InputError:
        """Return the error for a file whose columns do not have its stated number of rows."""
        return InputError(
            f"The columns of '{self.location}' do not all hold its {self.rows:,} rows. The file is "
            "damaged or was changed while being read: copy or make it again."
        )

    @abstractmethod
    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        """Yield the values of these leaves, by name, in batches of whatever size suits the file."""


SourceType = TypeVar("SourceType", bound=Source)


def with_rows(sources: Sequence[SourceType]) -> list[SourceType]:
    """Return the sources that have rows, or only the first one if all are empty."""
    return [source for source in sources if source.rows] or [sources[0]]
