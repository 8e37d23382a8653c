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
        """Rows are matched by position, so all that can be checked is how many there are."""
        theirs, ours = with_rows(inputs), with_rows(self.sources)
        wanted, found = ([source.rows for source in chain] for chain in (theirs, ours))
        if sum(found) != sum(wanted):
            others = f" and {len(self.sources) - 1} more" if len(self.sources) > 1 else ""
            raise InputError(
                f"{self.key}: there are {sum(found):,} rows in '{self.sources[0].location}'"
                f"{others}, but {sum(wanted):,} in the input. A friend is matched by row: make it "
                "from the same files, without a cut."
            )
        if found != wanted and sorted(found) == sorted(wanted):
            a, b = next((a, b) for a, b in zip(ours, theirs, strict=True) if a.rows != b.rows)
            raise InputError(
                f"{self.key}: its files are in another order than the input's. '{a.location}' "
                f"({a.rows:,} rows) stands beside '{b.location}' ({b.rows:,} rows). List them one "
                "by one, or name them so that they sort alike."
            )

    def leaves(self) -> Iterator[tuple[str, str, Leaf]]:
        """Each way to write a column, with the column's own name and its description."""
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
        """`names` gives each column's own name, by the name that is written."""
        for source in self.sources:
            for rows, columns in source.batches(sorted({*names.values()}), threads=threads):
                yield rows, {written: columns[name] for written, name in names.items()}


@dataclass(frozen=True)
class Borrowed:
    """A friend's column."""

    friend: FriendChain
    name: str
    leaf: Leaf


def borrowed_columns(friends: Sequence[FriendChain], own: Collection[str]) -> dict[str, Borrowed]:
    """The friends' columns, by the names that can be written beside the input's `own`.

    A name that could mean two columns is unusable. But the input keeps its names against a friend
    that has a name, since it has no other way to be asked.
    """
    columns: dict[str, Borrowed] = {}
    for friend in friends:
        for written, name, leaf in friend.leaves():
            if written in own and written == name and friend.name is not None:
                continue
            if written in own or written in columns:
                other = "the input" if written in own else columns[written].friend.key
                fix = (
                    f"Write '{friend.name}.{name}' for the friend's column"
                    if friend.name is not None and written == name
                    else f"Give the friend a new name, and write 'NAME.{name}' for its column"
                )
                problem = f"it is ambiguous, as both {other} and {friend.key} have it. {fix}"
                leaf = replace(leaf, problem=problem)
            columns[written] = Borrowed(friend, name, leaf)
    return columns


def side_by_side(streams: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    """The columns of streams of equal length together, cut wherever one of them is."""
    held = [next(stream, (0, {})) for stream in streams]
    while rows := min(size for size, _ in held):
        yield rows, {n: c.take(slice(rows)) for _, columns in held for n, c in columns.items()}
        held = [
            (size - rows, {name: c.take(slice(rows, None)) for name, c in columns.items()})
            if size > rows
            else next(stream, (0, {}))
            for stream, (size, columns) in zip(streams, held, strict=True)
        ]
