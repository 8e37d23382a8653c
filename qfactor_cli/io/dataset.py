"""All input files as one sample."""

from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qfactor_cli.config.inputs import Friend
from qfactor_cli.config.schema import item_key
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, ExpressionError, TextAsNumberError
from qfactor_cli.expressions.arrays import Array, Flat, from_numpy
from qfactor_cli.expressions.lists import Value
from qfactor_cli.expressions.scope import Scope
from qfactor_cli.expressions.syntax import KindError
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.chain import file_identity, open_chain, warn_of_repeats, warn_of_trees_left_out
from qfactor_cli.io.formats import detect
from qfactor_cli.io.friends import Borrowed, FriendChain, borrowed_columns, side_by_side
from qfactor_cli.io.labels import join_labels
from qfactor_cli.io.locations import split_tree
from qfactor_cli.io.readers.memory import MemorySource
from qfactor_cli.io.source import Batch, Leaf, Source, with_rows

__all__ = ["Dataset", "file_identity", "from_arrays", "list_trees"]

_NONE: Mapping[str, Any] = MappingProxyType({})
_QUOTED_CHARACTERS = 120

Bound = list[tuple[Source, dict[str, Expression]]]


class Dataset:
    """The rows of several files, one file after another, or of arrays in memory.

    `define` names expressions. `ranges` gives the range of the expressions that have one, so that
    a value stored as the nearest float32 to an end is read as that end. Files are open only while
    they are read, so a dataset can still be used after `close`.
    """

    def __init__(
        self,
        files: Sequence[str] | MemorySource,
        tree: str | None = None,
        *,
        friends: Sequence[Friend] = (),
        define: Mapping[str, str] = _NONE,
        ranges: Mapping[str, tuple[float, float]] = _NONE,
        threads: int = 1,
    ) -> None:
        self.define, self.threads, self._ranges = define, threads, ranges
        self.friends: list[FriendChain] = []
        self.listed = () if isinstance(files, MemorySource) else files
        self.sources: list[Source] = (
            [files] if isinstance(files, MemorySource) else open_chain(files, tree, threads=threads)
        )
        try:
            for position, friend in enumerate(friends):
                self._befriend(item_key("input.friends", position, len(friends)), friend)
        except BaseException:
            self.close()
            raise
        own = {name for source in with_rows(self.sources) for name in source.leaves}
        self._borrowed: dict[str, Borrowed] = borrowed_columns(self.friends, own)
        warn_of_repeats(self.sources)
        warn_of_trees_left_out(self.sources)

    def _befriend(self, key: str, friend: Friend) -> None:
        try:
            sources = open_chain(friend.files, friend.tree, threads=self.threads)
        except InputError as error:
            cause = str(error).removeprefix("input.tree: ").replace("input.tree", f"{key}.tree")
            raise InputError(f"{key}: {cause}") from None
        self.friends.append(FriendChain(key, friend.name, friend.files, sources))
        self.friends[-1].check_rows(self.sources)

    @property
    def rows(self) -> int:
        return sum(source.rows for source in self.sources)

    @property
    def all_sources(self) -> list[Source]:
        """The input's, then the friends'."""
        return [*self.sources, *(source for friend in self.friends for source in friend.sources)]

    def columns(self) -> dict[str, str]:
        """The type of each column that all files with rows have, friends and definitions included.

        Fields are named `kin.mass`.
        """
        first, *others = with_rows(self.sources)
        stored = {
            name: leaf.describe()
            for name, leaf in self._leaves(first).items()
            if name in self._borrowed or all(name in other.leaves for other in others)
        }
        return stored | dict.fromkeys(self.define, "defined")

    def read(
        self,
        *,
        numbers: Mapping[str, str] = _NONE,
        labels: Mapping[str, str] = _NONE,
        beside: Mapping[str, Array] | None = None,
    ) -> dict[str, Array]:
        """Evaluate columns or expressions, each under a key that messages call it by.

        `numbers` give float64, with NaN where a value is missing. `labels` give masked arrays of
        int64, float64 or str. Expressions and definitions may also use the arrays `beside`, which
        have one value for each row and hide any column or definition of their name.
        """
        texts, beside = {**numbers, **labels}, beside or {}
        # Bind for every file first, so that a column absent from the last one is reported at once.
        bound = self._bind(texts, beside)
        # A damaged file may claim more rows than memory holds.
        with reading(max(self.sources, key=lambda source: source.rows).location):
            result = {key: np.empty(self.rows) for key in numbers}
        parts: dict[str, list[tuple[str, Flat]]] = {key: [] for key in labels}
        start, files, left = 0, iter(bound), 0
        with closing(self._batches(bound, beside)) as batches:
            for rows, stored in batches:
                if not left:
                    source, expressions = next(files)
                    left, leaves = source.rows, self._leaves(source)
                here = slice(start, start + rows)
                columns: dict[str, Value] = {**stored}
                columns |= {name: from_numpy(array[here]) for name, array in beside.items()}
                for key, expression in expressions.items():
                    with self._explained(key, texts[key], source):
                        if key in parts:
                            parts[key].append((source.location, expression(columns, rows)))
                        else:
                            result[key][here] = expression.numbers(columns)
                    if key in result and (ends := self._ranges.get(texts[key])):
                        used = [leaves[name] for name in expression.names - beside.keys()]
                        _restore_ends(result[key][here], ends, used)
                start, left = start + rows, left - rows
        return result | {key: join_labels(key, parts[key]) for key in labels}

    def check(self, texts: Mapping[str, str], *, beside: Collection[str] = ()) -> None:
        """Refuse what `read` would refuse of these expressions, whatever the rows hold."""
        self._bind(texts, beside)

    def check_definitions(self) -> None:
        """Refuse any definition, used or not, that is malformed, circular or hides a column."""
        names = {name: None for source in with_rows(self.sources) for name in self._leaves(source)}
        Scope(names, self.define).definitions(self.define)

    def _leaves(self, source: Source) -> dict[str, Leaf]:
        return source.leaves | {name: column.leaf for name, column in self._borrowed.items()}

    def _bind(self, texts: Mapping[str, str], beside: Collection[str]) -> Bound:
        define = {name: text for name, text in self.define.items() if name not in beside}
        numbers = {name: Leaf(name, name, dtype=np.dtype(np.float64)) for name in beside}
        bound: Bound = []
        previous: dict[str, Leaf] | None = None
        for source in with_rows(self.sources):
            # The files of a chain are mostly alike.
            if (leaves := self._leaves(source) | numbers) != previous:
                previous, expressions = leaves, {}
                for key, text in texts.items():
                    with self._explained(key, text, source):
                        expressions[key] = _checked(Expression(text, leaves, define), leaves)
            bound.append((source, expressions))
        return bound

    def _batches(self, bound: Bound, beside: Collection[str]) -> Generator[Batch, None, None]:
        """The columns that the expressions need. No batch spans two of the input's files."""
        needed = [
            {name for expression in expressions.values() for name in expression.names} - {*beside}
            for _, expressions in bound
        ]

        def own() -> Generator[Batch, None, None]:
            for (source, _), names in zip(bound, needed, strict=True):
                yield from source.batches(sorted(names - {*self._borrowed}), threads=self.threads)

        streams = [own()]
        borrowed = {n: self._borrowed[n] for names in needed for n in names if n in self._borrowed}
        for friend in self.friends:
            if names := {
                n: column.name for n, column in borrowed.items() if column.friend is friend
            }:
                streams.append(friend.batches(names, self.threads))
        with ExitStack() as stack:
            yield from side_by_side([stack.enter_context(closing(stream)) for stream in streams])

    @contextmanager
    def _explained(self, key: str, text: str, source: Source) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            cause = str(error)
            if isinstance(error, TextAsNumberError) and error.name is not None:
                holders, name = [source], error.name
                if column := self._borrowed.get(name):
                    holders, name = column.friend.sources, column.name
                remarks = (each.leaves[name].remark for each in holders if name in each.leaves)
                cause = f"{cause} {next(filter(None, remarks), '')}".rstrip()
            elif key.startswith("neighbours.") and text.count("(") > text.count(")"):
                cause += " In a list in [ ], put an expression that holds a comma in quotes."
            elif key.startswith("neighbours.") and "," in text and "(" not in text:
                cause += " Write several columns as a list: [a, b]."
            shown = text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "…"
            friends = " and its friends" if self.friends else ""
            raise InputError(
                f"{key}: cannot read '{shown}' from '{source.location}'{friends}: {cause}"
            ) from None

    def close(self) -> None:
        for source in self.all_sources:
            source.access.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def from_arrays(columns: Mapping[str, ArrayLike]) -> Dataset:
    """A dataset of arrays in memory: NumPy (also masked, structured or 2-D), Awkward or lists."""
    return Dataset(MemorySource(columns))


def list_trees(location: str) -> dict[str, int]:
    """The rows of each TTree and RNTuple in a file; nothing for formats without trees."""
    path, _ = split_tree(location)
    with reading(path), closing(Access(path)) as access:
        if detect(access) != "root":
            return {}
        from qfactor_cli.io.root.trees import tree_sizes

        return tree_sizes(access)


def _checked(expression: Expression, leaves: Mapping[str, Leaf]) -> Expression:
    for name in sorted(expression.names):
        if problem := leaves[name].problem:
            raise ExpressionError(f"the column '{name}' cannot be read: {problem}.")
    try:
        expression({name: leaves[name].empty() for name in expression.names}, 0)
    except KindError:
        raise
    except ExpressionError:
        # Whether a column of a CSV file is text is certain only once all its rows are read.
        pass
    return expression


def _restore_ends(values: Array, ends: tuple[float, float], leaves: Sequence[Leaf]) -> None:
    """The float32 nearest to 5.1 is below it, and would fall outside a range that starts there."""
    types = {leaf.dtype if leaf.on_disk is None else leaf.on_disk for leaf in leaves}
    for dtype in {dtype.newbyteorder("=") for dtype in types} & {
        np.dtype(np.float32),
        np.dtype(np.float16),
    }:
        with np.errstate(over="ignore"):
            low, high = np.array(ends).astype(dtype).tolist()
        if -np.inf < low < ends[0]:
            values[values == low] = ends[0]
        if ends[1] < high < np.inf:
            values[values == high] = ends[1]
