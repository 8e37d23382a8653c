"""Copy mode: the checks, common to all formats, that the input's columns can be copied."""

import json
from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from typing import Any, Protocol, cast

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.source import Source, with_rows
from qfactor_cli.wording import abridged

# These pairs of formats can be copied into one file.
_FAMILY = {"rntuple": "ttree", "arrow": "parquet"}


class Copy(Protocol):
    """The plan by which the input's columns reach one output."""

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        """Yield (number of rows, input columns) for each batch, as the writer takes them."""

    def take(self, columns: Any, rows: Array) -> Any:
        """Return a batch's columns with only the rows in which the mask `rows` is set."""


def quoted(names: Iterable[str]) -> str:
    """Return the distinct names in quotes for a message, shortened if there are many."""
    return abridged([f"'{name}'" for name in dict.fromkeys(names)])


def refuse_columns(
    problems: Mapping[str, str], source: Source, format: str, drop: Collection[str]
) -> None:
    """Raise an `InputError` if there are `problems`, which map uncopyable columns to reasons."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in problems.items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        causes = "; ".join(f"{quoted(names)} ({reason})" for reason, names in by_reason.items())
        # What cannot be read cannot be copied to any format.
        is_unreadable = any(leaf.problem in by_reason for leaf in source.leaves.values())
        other = "" if format == "parquet" or is_unreadable else " or a .parquet output"
        raise InputError(
            f"output.mode: these columns of '{source.location}' cannot be copied to {format}: "
            f"{causes}. Use 'mode: friend'{other}, or {_how_to_drop([*drop, *problems])}"
        )


def check_candidate_lists(dataset: Dataset, drop: Collection[str]) -> None:
    """Refuse to copy lists to CSV that do not have an element for each candidate's line."""
    first = with_rows(dataset.sources)[0]
    problems = {}
    for name, leaf in first.leaves_without(drop).items():
        if len(leaf.shape) == 1 and not leaf.problem:
            try:
                dataset.read(labels={name: name})
            except InputError as error:
                if "differ in length" not in str(error):
                    raise
                problems[first.column_of(leaf)] = "not one element for each candidate"
    refuse_columns(problems, first, "csv", drop)


def _how_to_drop(names: Iterable[str]) -> str:
    """Return the advice to leave these columns out with `output.drop`."""
    as_yaml = []
    for name in dict.fromkeys(names):
        needs_quotes = not name.isidentifier() or name.lower() in ("true", "false", "null")
        as_yaml.append(json.dumps(name, ensure_ascii=False) if needs_quotes else name)
    return f"leave them out with output.drop: [{', '.join(as_yaml)}]"


def compatible_sources(
    sources: Sequence[Source], format: str, drop: Collection[str]
) -> list[Source]:
    """Return the non-empty sources, after checking that they have the same columns and types."""
    nonempty = with_rows(sources)
    kept = [source.leaves_without(drop) for source in nonempty]
    for other, leaves in zip(nonempty[1:], kept[1:], strict=True):
        refuse_differences(nonempty[0], other, sorted(kept[0].keys() ^ leaves.keys()), drop)
        if len({_FAMILY.get(s.format, s.format) for s in (nonempty[0], other)}) > 1:
            raise InputError(
                f"output.mode: '{nonempty[0].location}' and '{other.location}' have different "
                "formats. Copy each to its own file, with {stem} in output.file."
            )
    if nonempty[0].format == "csv":
        from qfactor_cli.io.csv.source import CsvSource

        tables = cast(list[CsvSource], nonempty)
        for table in tables:
            if repeated := [name for name, leaf in table.leaves.items() if leaf.problem]:
                raise InputError(
                    f"output.mode: the header of '{table.location}' repeats {quoted(repeated)}. "
                    "Rename the columns, or use 'mode: friend'."
                )
            stored = {*tables[0].stored_schema.names} ^ {*table.stored_schema.names}
            refuse_differences(tables[0], table, sorted(stored - {*drop}), drop)
        return list(CsvSource.with_final_types(tables, drop))
    first = kept[0]
    for other, leaves in zip(nonempty[1:], kept[1:], strict=True):
        unequal = [
            name
            for name, leaf in leaves.items()
            if (leaf.describe(), leaf.counter) != (first[name].describe(), first[name].counter)
        ]
        # A column that one file cannot give is the cause, and no other output would cure it.
        for source in (nonempty[0], other):
            suspects = [source.leaves[name] for name in unequal]
            problems = {source.column_of(leaf): leaf.problem for leaf in suspects if leaf.problem}
            refuse_columns(problems, source, format, drop)
        refuse_differences(nonempty[0], other, unequal, drop)
    return nonempty


def refuse_differences(
    first: Source, other: Source, names: Sequence[str], drop: Collection[str]
) -> None:
    """Raise an `InputError` if `names` lists any columns in which the two files differ."""
    if names:
        holders = ((first if name in first.leaves else other, name) for name in names)
        columns = [s.column_of(s.leaves[name]) if name in s.leaves else name for s, name in holders]
        raise InputError(
            f"output.mode: '{first.location}' and '{other.location}' differ in the presence or "
            f"type of {quoted(names)}. Copy each to its own file, with {{stem}} in output.file, "
            f"or {_how_to_drop([*drop, *columns])}"
        )
