"""All input files as one sample."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from types import MappingProxyType
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, ExpressionError, TextAsNumberError
from qfactor_cli.expressions.arrays import Array, Flat, from_numpy
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.formats import detect, open_source
from qfactor_cli.io.labels import join_labels
from qfactor_cli.io.locations import is_url, split_tree
from qfactor_cli.io.readers.folder_keys import add_columns, with_folder_keys
from qfactor_cli.io.readers.memory import MemorySource
from qfactor_cli.io.source import Source, with_rows
from qfactor_cli.messages import warn

_NONE: Mapping[str, str] = MappingProxyType({})
_QUOTED_CHARACTERS = 120


class Dataset:
    """The rows of several files, one file after another.

    Files are open only while they are read, so a dataset can still be used after `close`.
    """

    def __init__(
        self,
        files: Sequence[str],
        tree: str | None = None,
        *,
        threads: int = 1,
    ) -> None:
        self.sources: list[Source] = []
        self.listed, self.threads = files, threads
        try:
            located = with_folder_keys(files)
            for location, _ in located:
                self.sources.append(open_source(location, tree, threads=threads))
            if any(keys for _, keys in located):
                add_columns(self.sources, [keys for _, keys in located])
            if len(tables := [source for source in self.sources if source.format == "csv"]) > 1:
                from qfactor_cli.io.readers.csv import CsvSource

                CsvSource.share_text(cast(list[CsvSource], tables))
        except BaseException:
            self.close()
            raise
        seen = set()
        for source in self.sources:
            if (identity := (file_identity(source.location), source.tree)) in seen:
                warn(
                    f"'{source.location}' is listed twice in input.files, so its events count "
                    "twice and are their own nearest neighbours."
                )
            seen.add(identity)

    @property
    def rows(self) -> int:
        return sum(source.rows for source in self.sources)

    def columns(self) -> dict[str, str]:
        """The type of each column that all files with rows have. Fields are named `kin.mass`."""
        first, *others = with_rows(self.sources)
        return {
            name: leaf.describe()
            for name, leaf in first.leaves.items()
            if all(name in other.leaves for other in others)
        }

    def read(
        self,
        *,
        numbers: Mapping[str, str] = _NONE,
        labels: Mapping[str, str] = _NONE,
        beside: Mapping[str, Array] | None = None,
    ) -> dict[str, Array]:
        """Evaluate columns or expressions, each under a key that messages call it by.

        `numbers` give float64, with NaN where a value is missing. `labels` give masked arrays of
        int64, float64 or str. Expressions may also use the arrays `beside`, which have one value
        for each row and hide any column of their name.
        """
        texts, beside = {**numbers, **labels}, beside or {}
        sources = with_rows(self.sources)
        # Bind for every file first, so that a column absent from the last one is reported at once.
        bound = [{key: _bind(key, text, s, beside) for key, text in texts.items()} for s in sources]
        # A damaged file may claim more rows than memory holds.
        with reading(max(sources, key=lambda source: source.rows).location):
            result = {key: np.empty(self.rows) for key in numbers}
        parts: dict[str, list[tuple[str, Flat]]] = {key: [] for key in labels}
        start = 0
        for source, expressions in zip(sources, bound, strict=True):
            names = {name for each in expressions.values() for name in each.names} - beside.keys()
            with closing(source.batches(sorted(names), threads=self.threads)) as batches:
                for rows, columns in batches:
                    columns |= {n: from_numpy(a[start : start + rows]) for n, a in beside.items()}
                    for key, expression in expressions.items():
                        with _explained(key, texts[key], source):
                            if key in parts:
                                parts[key].append((source.location, expression(columns, rows)))
                            else:
                                result[key][start : start + rows] = expression.numbers(columns)
                    start += rows
        return result | {key: join_labels(key, parts[key]) for key in labels}

    def check(self, texts: Mapping[str, str]) -> None:
        """Refuse what `read` would refuse of these expressions before it reads any row."""
        for source in with_rows(self.sources):
            for key, text in texts.items():
                _bind(key, text, source, {})

    def close(self) -> None:
        for source in self.sources:
            source.access.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def from_arrays(columns: Mapping[str, ArrayLike]) -> Dataset:
    """A dataset of arrays in memory: NumPy (also masked, structured or 2-D), Awkward or lists."""
    dataset = Dataset.__new__(Dataset)
    dataset.sources, dataset.listed, dataset.threads = [MemorySource(columns)], (), 1
    return dataset


def list_trees(location: str) -> dict[str, int]:
    """The rows of each TTree and RNTuple in a file; nothing for formats without trees."""
    path, _ = split_tree(location)
    with reading(path), closing(Access(path)) as access:
        if detect(access) != "root":
            return {}
        from qfactor_cli.io.readers.root import tree_sizes

        return tree_sizes(access)


def file_identity(location: str) -> object:
    """Equal for all names of one file, through symbolic and hard links."""
    if is_url(location):
        return location
    try:
        status = os.stat(location)  # noqa: PTH116
    except OSError:
        return os.path.realpath(location)
    return status.st_dev, status.st_ino


def _bind(key: str, text: str, source: Source, beside: Mapping[str, Array]) -> Expression:
    with _explained(key, text, source):
        expression = Expression(text, [*source.leaves, *beside])
        for name in sorted(expression.names - beside.keys()):
            if problem := source.leaves[name].problem:
                raise ExpressionError(f"the column '{name}' cannot be read: {problem}.")
    return expression


@contextmanager
def _explained(key: str, text: str, source: Source) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        cause = str(error)
        if isinstance(error, TextAsNumberError) and error.name in source.leaves:
            cause = f"{cause} {source.leaves[error.name].remark}".rstrip()
        elif key.startswith("neighbours.") and text.count("(") > text.count(")"):
            cause += " In a list in [ ], put an expression that holds a comma in quotes."
        elif key.startswith("neighbours.") and "," in text and "(" not in text:
            cause += " Write several columns as a list: [a, b]."
        shown = text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "…"
        raise InputError(
            f"{key}: cannot read '{shown}' from '{source.location}': {cause}"
        ) from None
