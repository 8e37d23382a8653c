"""What copies into all formats share."""

import json
from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from typing import Any, Protocol, cast

from qfactor_cli.errors import InputError
from qfactor_cli.io.source import Source, with_rows
from qfactor_cli.wording import abridged


class Copy(Protocol):
    """The plan by which the input's columns reach one output."""

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        """The number of rows and the input's columns, in the form that the writer takes."""


def listed(names: Iterable[str]) -> str:
    return abridged([f"'{name}'" for name in dict.fromkeys(names)])


def refuse(problems: Mapping[str, str], source: Source, format: str, drop: Collection[str]) -> None:
    """Raise if there are whole columns that cannot be copied, given with their reasons."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in problems.items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        causes = "; ".join(f"{listed(names)} ({reason})" for reason, names in by_reason.items())
        # What cannot be read cannot be copied to any format.
        is_unreadable = any(leaf.problem in by_reason for leaf in source.leaves.values())
        other = "" if format == "parquet" or is_unreadable else " or a .parquet output"
        raise InputError(
            f"output.mode: these columns of '{source.location}' cannot be copied to {format}: "
            f"{causes}. Use 'mode: friend'{other}, or {_how_to_drop([*drop, *problems])}"
        )


def _how_to_drop(names: Iterable[str]) -> str:
    return f"leave them out with output.drop: [{', '.join(map(_as_yaml, dict.fromkeys(names)))}]"


def _as_yaml(name: str) -> str:
    is_plain = name.isidentifier() and name.lower() not in ("true", "false", "null")
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def alike(sources: Sequence[Source], format: str, drop: Collection[str]) -> list[Source]:
    """The sources that have rows, once it is certain that the same columns are copied."""
    chosen = with_rows(sources)
    kept = [source.leaves_without(drop) for source in chosen]
    for other, leaves in zip(chosen[1:], kept[1:], strict=True):
        differ(chosen[0], other, sorted(kept[0].keys() ^ leaves.keys()), drop)
        if _family(other) != _family(chosen[0]):
            raise InputError(
                f"output.mode: '{chosen[0].location}' and '{other.location}' have different "
                "formats. Copy each to its own file, with {stem} in output.file."
            )
    if chosen[0].format == "csv":
        from qfactor_cli.io.csv.source import CsvSource

        tables = cast(list[CsvSource], chosen)
        for table in tables:
            if twice := [name for name, leaf in table.leaves.items() if leaf.problem]:
                raise InputError(
                    f"output.mode: the header of '{table.location}' repeats {listed(twice)}. "
                    "Rename the columns, or use 'mode: friend'."
                )
            stored = {*tables[0].stored_schema.names} ^ {*table.stored_schema.names}
            differ(tables[0], table, sorted(stored - {*drop}), drop)
        return list(CsvSource.settled(tables, drop))
    first = kept[0]
    for other, leaves in zip(chosen[1:], kept[1:], strict=True):
        unequal = [
            name
            for name, leaf in leaves.items()
            if (leaf.describe(), leaf.counter) != (first[name].describe(), first[name].counter)
        ]
        # A column that one file cannot give is the cause, and no other output would cure it.
        for source, own in ((chosen[0], first), (other, leaves)):
            problems = {source.column_of(own[n]): why for n in unequal if (why := own[n].problem)}
            refuse(problems, source, format, drop)
        differ(chosen[0], other, unequal, drop)
    return chosen


def differ(first: Source, other: Source, names: Sequence[str], drop: Collection[str]) -> None:
    if names:
        owners = ((first if name in first.leaves else other, name) for name in names)
        whole = [s.column_of(s.leaves[name]) if name in s.leaves else name for s, name in owners]
        raise InputError(
            f"output.mode: '{first.location}' and '{other.location}' differ in the presence or "
            f"type of {listed(names)}. Copy each to its own file, with {{stem}} in output.file, "
            f"or {_how_to_drop([*drop, *whole])}"
        )


def _family(source: Source) -> str:
    return {"rntuple": "ttree", "arrow": "parquet"}.get(source.format, source.format)


def leaf_parts(
    sources: Sequence[Source], names: Collection[str], most_rows: int
) -> Generator[tuple[int, Any], None, None]:
    """These leaves of the sources, by name."""
    for source in sources:
        yield from source.batches(list(names), most_rows=most_rows)
