"""All input files as one sample."""

import re
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qfactor_cli.config.schema import Config, Friend, item_key
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, ExpressionError, TextAsNumberError, contains
from qfactor_cli.expressions.arrays import Array, Flat, Lists, from_numpy
from qfactor_cli.expressions.kinds import Value
from qfactor_cli.expressions.scope import Scope
from qfactor_cli.expressions.syntax import KindError, LengthError, UnknownNameError
from qfactor_cli.io.access import open_access, reading
from qfactor_cli.io.candidates import Candidates
from qfactor_cli.io.formats import detect_format, open_chain, warn_about_chain
from qfactor_cli.io.friends import FriendChain, FriendColumn, friend_columns, side_by_side
from qfactor_cli.io.labels import join_labels
from qfactor_cli.io.locations import split_tree
from qfactor_cli.io.memory import MemorySource
from qfactor_cli.io.pairing import check_sizes, pair_rows
from qfactor_cli.io.source import BATCH_ROWS, FILE_NUMBER, Batch, Leaf, Source, with_rows

_EMPTY: Mapping[str, Any] = MappingProxyType({})
_QUOTED_CHARACTERS = 120
_REFERENCE = "reference.column"
_FILE_NUMBER_LEAF = Leaf(FILE_NUMBER, FILE_NUMBER, dtype=np.dtype(np.int64))

BoundFiles = list[tuple[Source, dict[str, Expression]]]  # each file with its parsed expressions


class _Evaluation(NamedTuple):
    """A batch of one file's rows, with the expressions as they are bound to that file."""

    source: Source
    expressions: dict[str, Expression]
    first_entry: int  # within the file
    rows: int
    columns: dict[str, Value]


class Dataset:
    """The rows of several files, one file after another, or of arrays in memory.

    If one of the expressions `reference` gives a list in each row, every element is a candidate,
    and is a row of the dataset. The files' own rows are then called its `input_rows`.

    `define` names expressions. `ranges` gives the range of the expressions that have one, so that
    a value stored as the nearest float32 to an end is read as that end. A friend must agree with
    the input on the columns `event`. Files are open only while they are read, so a dataset can
    still be used after `close`.
    """

    def __init__(
        self,
        files: Sequence[str] | MemorySource,
        tree: str | None = None,
        *,
        friends: Sequence[Friend] = (),
        define: Mapping[str, str] = _EMPTY,
        ranges: Mapping[str, tuple[float, float]] = _EMPTY,
        reference: Sequence[str] = (),
        event: Sequence[str] = (),
        threads: int = 1,
    ) -> None:
        self.define = define
        self.threads = threads
        self._ranges = ranges
        self.friends: list[FriendChain] = []
        self.listed = () if isinstance(files, MemorySource) else files
        self.sources: list[Source] = (
            [files] if isinstance(files, MemorySource) else open_chain(files, tree, threads=threads)
        )
        try:
            for position, friend in enumerate(friends):
                self._add_friend(item_key("input.friends", position, len(friends)), friend, event)
        except BaseException:
            self.close()
            raise
        input_columns = {name for source in with_rows(self.sources) for name in source.leaves}
        self._friend_columns: dict[str, FriendColumn] = friend_columns(self.friends, input_columns)
        self._list_reference = next(filter(self._gives_lists, reference), None)
        self._candidates: Candidates | None = None
        warn_about_chain(self.sources)

    def _gives_lists(self, text: str) -> bool:
        """Tell whether an expression gives a list in each row. Its faults are left for `read`."""
        leaves = self._leaves(with_rows(self.sources)[0])
        with suppress(ExpressionError):
            expression = Expression(text, leaves, self.define)
            return expression.lists({n: leaves[n].empty() for n in expression.names}) is not None
        return False

    def _add_friend(self, key: str, friend: Friend, event: Sequence[str]) -> None:
        try:
            sources = open_chain(friend.files, friend.tree, threads=self.threads)
        except InputError as error:
            cause = str(error).removeprefix("input.tree: ").replace("input.tree", f"{key}.tree")
            raise InputError(f"{key}: {cause}") from None
        pair = partial(pair_rows, key, self.sources, sources, event, self._label_in)
        self.friends.append(FriendChain(key, friend.name, friend.files, sources, pair))
        if not any(tree.index for source in sources for tree in source.trees):
            check_sizes(key, self.sources, sources)

    def _label_in(self, sources: Sequence[Source], text: str) -> Array | None:
        """Evaluate a label in these files alone, or return None if they cannot give it."""
        # Two chains may divide the same rows differently among their files.
        if contains(text, FILE_NUMBER, self.define):
            return None
        alone = copy(self)
        alone._list_reference = alone._candidates = None
        alone.sources, alone.friends, alone._friend_columns = [*sources], [], {}
        try:
            alone.check({text: text})
        except InputError:
            return None
        return alone.read(labels={text: text})[text]

    @property
    def has_lists(self) -> bool:
        """Whether each row of the files holds a list of candidates."""
        return self._list_reference is not None

    @property
    def unit(self) -> str:
        """The word that messages use for one of the dataset's rows."""
        return "candidate" if self.has_lists else "row"

    @property
    def input_rows(self) -> int:
        return sum(source.rows for source in self.sources)

    @property
    def rows(self) -> int:
        """The number of candidates, which is the length of every array that `read` gives."""
        return self.input_rows if self.candidates is None else self.candidates.size

    @property
    def candidates(self) -> Candidates | None:
        """The candidates of each input row, if it holds a list. They are counted on first use."""
        if self._candidates is None and (text := self._list_reference) is not None:
            counts = [np.empty(0, np.int64)]
            with closing(self._evaluations(self._bind({_REFERENCE: text}, ()), ())) as batches:
                for batch in batches:
                    with self._explaining_errors(_REFERENCE, text, batch.source, batch.first_entry):
                        lists = batch.expressions[_REFERENCE].lists(batch.columns)
                    counts.append(np.ones(batch.rows, int) if lists is None else lists.lengths())
            self._candidates = Candidates.counted(np.concatenate(counts))
        return self._candidates

    @property
    def all_sources(self) -> list[Source]:
        """The sources of the input, followed by the sources of its friends."""
        return [*self.sources, *(source for friend in self.friends for source in friend.sources)]

    def columns(self) -> dict[str, str]:
        """Return the type of each column that all files with rows have, or that is defined."""
        first, *others = with_rows(self.sources)
        stored = {
            name: leaf.describe()
            for name, leaf in self._leaves(first).items()
            if name in self._friend_columns or all(name in s.leaves for s in (first, *others))
        }
        return stored | dict.fromkeys(self.define, "defined")

    def read(
        self,
        *,
        numbers: Mapping[str, str] = _EMPTY,
        labels: Mapping[str, str] = _EMPTY,
        beside: Mapping[str, Array] | None = None,
    ) -> dict[str, Array]:
        """Evaluate expressions for every candidate, and return the arrays under the same keys.

        `numbers` give float64, with NaN where a value is missing. `labels` give masked arrays of
        int64, float64 or str. Expressions and definitions may also use the arrays `beside`, which
        have one value for each candidate and hide any column or definition of their name.
        """
        texts = {**numbers, **labels}
        beside = beside or {}
        # Bind for every file first, so that a column absent from the last one is reported at once.
        bound = self._bind(texts, beside)
        # A damaged file may claim more rows than memory holds.
        with reading(max(self.sources, key=lambda source: source.rows).location):
            result = {key: np.empty(self.rows) for key in numbers}
        parts: dict[str, list[tuple[str, Flat]]] = {key: [] for key in labels}
        start = 0
        with closing(self._evaluations(bound, beside)) as batches:
            for source, expressions, entry, rows, columns in batches:
                span, lists = slice(start, start + rows), None
                if self.candidates is not None:
                    candidates = self.candidates.of_rows(start, start + rows)
                    span, lists = candidates.span, self._as_lists(candidates.counts)
                for name, array in beside.items():
                    values = from_numpy(array[span])
                    columns[name] = values if lists is None else replace(lists, content=values)
                for key, expression in expressions.items():
                    with self._explaining_errors(key, texts[key], source, entry):
                        if key in parts:
                            parts[key].append((source.location, expression(columns, rows, lists)))
                        else:
                            result[key][span] = expression.numbers(columns, lists)
                    if key in result and (ends := self._ranges.get(texts[key])):
                        leaves = self._leaves(source)
                        used = [leaves[name] for name in expression.names - beside.keys()]
                        _snap_to_range_ends(result[key][span], ends, used)
                start += rows
        return result | {key: join_labels(key, parts[key]) for key in labels}

    def check(self, texts: Mapping[str, str], *, beside: Collection[str] = ()) -> None:
        """Raise an `InputError` if any of these expressions is invalid. No rows are read."""
        self._bind(texts, beside)

    def check_definitions(self) -> None:
        """Refuse any definition, used or not, that is malformed, circular or hides a column."""
        names = {name: None for source in with_rows(self.sources) for name in self._leaves(source)}
        Scope(names, self.define).definitions(self.define)

    def _leaves(self, source: Source) -> dict[str, Leaf]:
        """Return the columns of one input file together with the friends' columns, by name."""
        leaves = source.leaves | {n: column.leaf for n, column in self._friend_columns.items()}
        leaves.setdefault(FILE_NUMBER, _FILE_NUMBER_LEAF)
        return leaves

    def _bind(self, texts: Mapping[str, str], beside: Collection[str]) -> BoundFiles:
        """Parse and check the expressions in `texts` against the columns of each non-empty file."""
        define = {name: text for name, text in self.define.items() if name not in beside}
        shape = (None,) if self.has_lists else ()
        numbers = {n: Leaf(n, n, dtype=np.dtype(np.float64), shape=shape) for n in beside}
        bound: BoundFiles = []
        previous: dict[str, Leaf] | None = None
        for source in with_rows(self.sources):
            # The files of a chain are mostly alike.
            if (leaves := self._leaves(source) | numbers) != previous:
                previous = leaves
                expressions = {}
                for key, text in texts.items():
                    with self._explaining_errors(key, text, source):
                        expressions[key] = Expression(
                            text, leaves, define, has_candidates=self.has_lists
                        )
                        _check_expression(expressions[key], leaves, self._as_lists(np.empty(0)))
            bound.append((source, expressions))
        return bound

    def _as_lists(self, counts: Array) -> Lists | None:
        """Return lists of these lengths under the reference's name, if the rows hold candidates."""
        if self._list_reference is None:
            return None
        name = self._list_reference[:_QUOTED_CHARACTERS]
        return replace(Lists.packed(counts, Flat(np.empty(0))), name=name)

    def _evaluations(
        self, bound: BoundFiles, beside: Collection[str]
    ) -> Generator[_Evaluation, None, None]:
        """Yield each batch of rows together with its file and that file's expressions."""
        with closing(self._batches(bound, beside)) as batches:
            for source, expressions in bound:
                entry = 0
                while entry < source.rows:
                    rows, columns = next(batches)
                    yield _Evaluation(source, expressions, entry, rows, {**columns})
                    entry += rows
            # Only at its end does a reader know that the file holds no more than it says.
            next(batches, None)

    def _batches(self, bound: BoundFiles, beside: Collection[str]) -> Generator[Batch, None, None]:
        """Yield the columns that the expressions need, in batches that never span two files."""
        needed = [
            {name for expression in expressions.values() for name in expression.names} - {*beside}
            for _, expressions in bound
        ]

        def input_batches() -> Generator[Batch, None, None]:
            for (source, _), names in zip(bound, needed, strict=True):
                stored = sorted(names & source.leaves.keys() - {*self._friend_columns})
                yield from source.batches(stored, threads=self.threads)

        streams = [input_batches()]
        all_needed = {name for names in needed for name in names}
        if FILE_NUMBER in all_needed:
            # First, so that a stored column of this name replaces it.
            streams.insert(0, _file_numbers(self.sources))
        wanted = {n: column for n, column in self._friend_columns.items() if n in all_needed}
        for friend in self.friends:
            names = {n: column.name for n, column in wanted.items() if column.friend is friend}
            if names:
                streams.append(friend.batches(names, self.threads))
        with ExitStack() as stack:
            yield from side_by_side([stack.enter_context(closing(stream)) for stream in streams])

    @contextmanager
    def _explaining_errors(
        self, key: str, text: str, source: Source, first_entry: int = 0
    ) -> Iterator[None]:
        """Turn an expression's error into a message that names the config key, file and fix."""
        try:
            yield
        except ExpressionError as error:
            cause = str(error)
            if isinstance(error, TextAsNumberError) and error.name is not None:
                holders, name = [source], error.name
                if column := self._friend_columns.get(name):
                    holders, name = column.friend.sources, column.name
                remarks = (s.leaves[name].remark for s in holders if name in s.leaves)
                cause = f"{cause} {next(filter(None, remarks), '')}".rstrip()
            elif isinstance(error, UnknownNameError) and key.startswith("simulation."):
                section = ".".join(re.split("[.,]", key)[:2])
                cause += (
                    f" If it has another name there, add {section}.define: {{{error.name}: …}}."
                )
            elif isinstance(error, LengthError):
                cause += f" The first such entry is {first_entry + error.row}."
            elif key.startswith("neighbours.") and text.count("(") > text.count(")"):
                cause += " In a list in [ ], put an expression that holds a comma in quotes."
            elif key.startswith(("neighbours.", "input.event")) and "," in text and "(" not in text:
                cause += f" Write several columns as a list: [{text[:_QUOTED_CHARACTERS]}]."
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


def _file_numbers(sources: Sequence[Source]) -> Generator[Batch, None, None]:
    """Yield the column `File$`, which counts the files, or their trees if a pattern names them."""
    for number, tree in enumerate(tree for source in sources for tree in source.trees):
        for start in range(0, tree.rows, BATCH_ROWS):
            rows = min(BATCH_ROWS, tree.rows - start)
            yield rows, {FILE_NUMBER: Flat(np.full(rows, number))}


def from_arrays(columns: Mapping[str, ArrayLike]) -> Dataset:
    """Make a dataset of arrays: NumPy (also masked, structured or 2-D), Awkward or lists."""
    return Dataset(MemorySource(columns))


def list_trees(location: str) -> dict[str, int]:
    """Return the number of rows of each TTree and RNTuple in a file; other formats have none."""
    path, _ = split_tree(location)
    with open_access(path) as access:
        if detect_format(access) != "root":
            return {}
        from qfactor_cli.io.root.trees import tree_sizes

        return tree_sizes(access)


def _check_expression(
    expression: Expression, leaves: Mapping[str, Leaf], candidates: Lists | None
) -> None:
    """Raise unless the expression's columns are readable and have suitable types."""
    for name in sorted(expression.names):
        if problem := leaves[name].problem:
            raise ExpressionError(f"the column '{name}' cannot be read: {problem}.")
    try:
        expression({name: leaves[name].empty() for name in expression.names}, 0, candidates)
    except KindError:
        raise
    except ExpressionError:
        # Whether a column of a CSV file is text is certain only once all its rows are read.
        pass


def _snap_to_range_ends(values: Array, ends: tuple[float, float], leaves: Sequence[Leaf]) -> None:
    """Move values that equal a float32-rounded end of the range onto that end, in place.

    The float32 nearest to 5.1 is below it, and would fall outside a range that starts there.
    """
    types = {leaf.dtype if leaf.on_disk is None else leaf.on_disk for leaf in leaves}
    narrow_floats = {np.dtype(np.float32), np.dtype(np.float16)}
    for dtype in {dtype.newbyteorder("=") for dtype in types} & narrow_floats:
        with np.errstate(over="ignore"):
            low, high = np.array(ends).astype(dtype).tolist()
        if -np.inf < low < ends[0]:
            values[values == low] = ends[0]
        if ends[1] < high < np.inf:
            values[values == high] = ends[1]


def open_input(
    config: Config, data: Mapping[str, ArrayLike] | None = None, *, threads: int = 1
) -> Dataset:
    """Open the config's input files, or the arrays `data` instead, with friends and definitions."""
    with Dataset(
        config.input.required_files() if data is None else MemorySource(data),
        config.input.tree,
        friends=config.input.friends,
        define=config.define,
        ranges={reference.column: reference.range for reference in config.reference},
        reference=[reference.column for reference in config.reference],
        event=config.input.event,
        threads=threads,
    ) as dataset:
        dataset.check_definitions()
        return dataset
