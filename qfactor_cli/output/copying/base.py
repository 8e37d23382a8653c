"""What copies into all formats share."""

import json
from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from typing import Any, Protocol, cast

from qfactor_cli.errors import InputError
from qfactor_cli.io.source import Source, with_rows
from qfactor_cli.wording import abridged


class Copy(Protocol):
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
        other = "" if format == "parquet" else " or a .parquet output"
        names = ", ".join(map(_as_yaml, dict.fromkeys([*drop, *problems])))
        raise InputError(
            f"output.mode: these columns of '{source.location}' cannot be copied to {format}: "
            f"{causes}. Use 'mode: friend'{other}, or leave them out with output.drop: [{names}]"
        )


def _as_yaml(name: str) -> str:
    is_plain = name.isidentifier() and name.lower() not in ("true", "false", "null")
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def alike(sources: Sequence[Source]) -> list[Source]:
    """The sources that have rows, once it is certain that they have the same columns."""
    chosen = with_rows(sources)
    for other in chosen[1:]:
        differ(chosen[0], other, sorted(chosen[0].leaves.keys() ^ other.leaves.keys()))
        if _family(other) != _family(chosen[0]):
            raise InputError(
                f"output.mode: '{chosen[0].location}' and '{other.location}' have different "
                "formats. Copy each to its own file, with {stem} in output.file."
            )
    if chosen[0].format == "csv":
        from qfactor_cli.io.readers.csv import CsvSource

        tables = cast(list[CsvSource], chosen)
        for table in tables:
            if twice := [name for name, leaf in table.leaves.items() if leaf.problem]:
                raise InputError(
                    f"output.mode: the header of '{table.location}' repeats {listed(twice)}. "
                    "Rename the columns, or use 'mode: friend'."
                )
            stored = {*tables[0].stored_schema.names} ^ {*table.stored_schema.names}
            differ(tables[0], table, sorted(stored))
        return list(CsvSource.settled(tables))
    first = chosen[0].leaves
    for other in chosen[1:]:
        unequal = [
            name
            for name, leaf in other.leaves.items()
            if (leaf.describe(), leaf.counter) != (first[name].describe(), first[name].counter)
        ]
        differ(chosen[0], other, unequal)
    return chosen


def differ(first: Source, other: Source, names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"output.mode: '{first.location}' and '{other.location}' differ in the presence or "
            f"type of {listed(names)}. Copy each to its own file, with {{stem}} in output.file."
        )


def _family(source: Source) -> str:
    return {"rntuple": "ttree", "arrow": "parquet"}.get(source.format, source.format)


def leaf_parts(
    sources: Sequence[Source], names: Collection[str], most_rows: int
) -> Generator[tuple[int, Any], None, None]:
    """These leaves of the sources, by name."""
    for source in sources:
        yield from source.batches(list(names), most_rows=most_rows)
