"""Further columns for the input's rows, from other files."""

from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from qfactor_cli.errors import InputError
from qfactor_cli.io.source import Batch, Leaf, Source, with_rows


@dataclass(frozen=True)
class FriendChain:
    """The files of one item of `input.friends`."""

    key: str
    name: str | None
    listed: Sequence[str]
    sources: list[Source]

    def check_rows(self, inputs: Sequence[Source]) -> None:
        """Raise unless the friend's files have as many rows as the input's, in the same order."""
        input_files, friend_files = with_rows(inputs), with_rows(self.sources)
        input_rows, friend_rows = (
            [source.rows for source in chain] for chain in (input_files, friend_files)
        )
        if sum(friend_rows) != sum(input_rows):
            others = f" and {len(self.sources) - 1} more" if len(self.sources) > 1 else ""
            raise InputError(
                f"{self.key}: there are {sum(friend_rows):,} rows in '{self.sources[0].location}'"
                f"{others}, but {sum(input_rows):,} in the input. A friend is matched by row: "
                "make it from the same files, without a cut."
            )
        if friend_rows != input_rows and sorted(friend_rows) == sorted(input_rows):
            a, b = next(
                (a, b) for a, b in zip(friend_files, input_files, strict=True) if a.rows != b.rows
            )
            raise InputError(
                f"{self.key}: its files are in another order than the input's. '{a.location}' "
                f"({a.rows:,} rows) stands beside '{b.location}' ({b.rows:,} rows). List them one "
                "by one, or name them so that they sort alike."
            )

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
        for source in self.sources:
            for rows, columns in source.batches(sorted({*names.values()}), threads=threads):
                yield rows, {written: columns[name] for written, name in names.items()}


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
