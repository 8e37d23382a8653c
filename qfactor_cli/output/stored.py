"""Reading back what qfactor wrote."""

import json
from collections.abc import Collection, Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat, Lists, to_numpy
from qfactor_cli.io.access import FileAccess, open_access, reading
from qfactor_cli.io.candidates import Candidates
from qfactor_cli.io.formats import CSV_PROVENANCE_PREFIX, PROVENANCE_KEY, detect_format, open_source
from qfactor_cli.io.locations import is_url
from qfactor_cli.io.source import Source
from qfactor_cli.output.content import csv_headings
from qfactor_cli.version import FORMAT_VERSION


def open_output(path: str) -> tuple[dict[str, Any], "StoredColumns"]:
    """Return an output's provenance record, in the format it was written in, and its columns."""
    if not is_url(path) and not Path(path).exists():
        raise InputError(f"The output '{path}' does not exist. Make it with 'qfactor run'.")
    if (record := read_record(path)) is None:
        raise InputError(f"'{path}' was not written by qfactor. Name the output of a run.")
    if not isinstance(version := record.get("format_version"), int):
        raise damaged_record_error(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' was written by qfactor {record.get('version')} in format {version}, but "
            f"this one reads formats up to {FORMAT_VERSION}. Upgrade qfactor."
        )
    return record, StoredColumns(path, record)


def damaged_record_error(path: str) -> InputError:
    return InputError(f"The record of the run in '{path}' is damaged. Run again.")


class StoredColumns:
    """The columns that qfactor wrote to one file. `layout` is the `output` field of its record."""

    def __init__(self, path: str, record: dict[str, Any]) -> None:
        try:
            self.path = path
            self.layout = record["output"]
            self.names: dict[str, str] = {**self.layout["names"]}
            self.tree = self.layout["tree"]
            self._rows = self.layout.get("lines", self.layout["rows"])
            self._size = self.layout.get("candidates", self._rows)
            self._has_lists = self.layout.get("has_lists", False)
            types = {name: self.layout["types"][name] for name in ("entry", *self.names)}
            self._types: dict[str, np.dtype[Any]] = {
                n: np.dtype((kind, tuple(shape))) for n, (kind, *shape) in types.items()
            }
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise damaged_record_error(path) from error
        self.stored_names = {**self.names}
        if self._has_lists:
            # A candidate's number is its place in the lists.
            self.names["candidate"], self._types["candidate"] = "candidate", np.dtype(np.int32)

    def read(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """Return these columns, or all, by qfactor's names. Lists become flat, floats float64."""
        result = {}
        _ = self._source
        for name in self.names if names is None else names:
            if name not in self.names:
                raise InputError(f"'{self.path}' has no '{name}'. {suggest(name, self.names)}")
            stored = self._types[name]
            kind = np.float64 if stored.base.kind == "f" else stored.base
            result[name] = np.empty((self._size, *stored.shape), kind)
        for rows, columns in self._batches(list(result)):
            for name, values in columns.items():
                result[name][rows] = values
        return result

    def check_intact(self) -> None:
        """Read all of qfactor's columns, and raise if they are damaged or reordered."""
        for _ in self._batches(list(self.names)):
            pass
        for message in self.reordering():
            raise InputError(message)

    def reordering(self) -> Iterator[str]:
        """Yield an error sentence unless the rows, and the candidates in each, are in order."""
        columns = self.read(self.names.keys() & {"entry", "candidate"})
        entries = columns["entry"]
        steps = np.diff(entries)
        if "candidate" in columns:
            steps = np.where(steps == 0, np.diff(columns["candidate"]), steps)
        if (steps <= 0).any() or not ((entries >= 0) & (entries < self.layout["rows"])).all():
            yield f"The rows of '{self.path}' have been reordered since it was written."

    def headings(self, name: str, format: str) -> list[str]:
        """Return the names under which a column is stored: several for an array in CSV."""
        stored = self.names[name]
        return csv_headings(stored, self._types[name].shape) if format == "csv" else [stored]

    @cached_property
    def _source(self) -> Source:
        """The opened file, which must still have the recorded number of rows."""
        source = open_source(self.path, self.tree)
        source.access.close()
        if source.rows != self._rows:
            raise self._changed_error()
        return source

    def _changed_error(self) -> InputError:
        return InputError(f"'{self.path}' has been cut or changed since it was written. Run again.")

    def _batches(self, names: list[str]) -> Iterator[tuple[slice, dict[str, Array]]]:
        """Yield (slice of rows, columns by name) for each batch, with the types as written."""
        source = self._source
        start = 0
        needed = [name for name in names if name in self.stored_names]
        if self._has_lists:
            needed = list(dict.fromkeys([*needed, "fit_status"]))
        headings = {name: self.headings(name, source.format) for name in needed}
        wanted = [heading for stored_names in headings.values() for heading in stored_names]
        if not source.leaves.keys() >= set(wanted):
            raise self._changed_error()
        with reading(self.path), closing(source.access), closing(source.batches(wanted)) as batches:
            for rows, columns in batches:
                batch = {}
                if self._has_lists:
                    batch["candidate"] = self._flatten(columns)
                    rows = len(batch["candidate"])
                if start + rows > self._size:
                    raise self._changed_error()
                for column in columns.values():
                    is_text = isinstance(column, Flat) and column.data.dtype == TEXT
                    if is_text or (column.missing is not None and column.missing.any()):
                        raise self._changed_error()
                for name, stored_names in headings.items():
                    kind = self._types[name]
                    shape = () if source.format == "csv" else kind.shape
                    parts = [to_numpy(columns[n], shape) for n in stored_names]
                    values = np.stack(parts, 1).reshape(rows, *kind.shape)
                    batch[name] = values.astype(kind.base, copy=False)
                yield slice(start, start + rows), {name: batch[name] for name in names}
                start += rows
        if start != self._size:
            raise self._changed_error()

    def _flatten(self, columns: dict[str, Column]) -> Array:
        """Give a batch's columns one row for each candidate, and return the candidates' numbers."""
        if not isinstance(lists := columns[self.names["fit_status"]], Lists):
            raise self._changed_error()
        candidates = Candidates.counted(lists.counts)
        for name, column in columns.items():
            if isinstance(column, Flat):
                columns[name] = column.take(candidates.entries())
            elif np.array_equal(column.lengths(), lists.counts):
                columns[name] = column.items()
            else:
                raise self._changed_error()
        return candidates.numbers()


def is_replaceable(path: str) -> bool:
    """Return whether qfactor wrote this file and nobody has added anything to it.

    Other programs carry our provenance along when they add columns or histograms.
    """
    try:
        stored = StoredColumns(path, read_record(path) or {})
        with open_access(path) as access:
            format = detect_format(access)
            if format == "root":
                from qfactor_cli.io.root.file import open_root

                with open_root(access) as directory:
                    classnames = directory.classnames(cycle=False)
                objects = {name for name, kind in classnames.items() if "TDirectory" not in kind}
                if objects != {PROVENANCE_KEY, stored.tree}:
                    return False
            if stored.layout.get("mode") == "copy":
                return True
            written = {h for name in stored.stored_names for h in stored.headings(name, format)}
            written |= {stored.layout.get("counter")} - {None}
            if format == "csv":
                from qfactor_cli.io.csv.source import read_layout

                return set(read_layout(access).names) == written
            return set(open_source(path, stored.tree).leaves) == written
    except InputError:
        return False


def read_record(path: str, program: str = "qfactor") -> dict[str, Any] | None:
    """Return the file's provenance record, or None if `program` did not write the file."""
    with open_access(path) as access:
        text = _provenance_text(access)
    try:
        provenance = json.loads(text or "null")
    except (ValueError, RecursionError):
        return None
    is_ours = isinstance(provenance, dict) and provenance.get("program") == program
    return provenance if is_ours else None


def _provenance_text(access: FileAccess) -> str | bytes | None:
    """Return the JSON text of the provenance stored in a file of any format, or None."""
    format = detect_format(access)
    if format == "csv":
        with access.open() as file:
            marked = file.read(len(CSV_PROVENANCE_PREFIX)) == CSV_PROVENANCE_PREFIX
            return file.readline() if marked else None
    if format == "root":
        from qfactor_cli.io.root.file import open_root

        with open_root(access) as directory:
            marked = directory.classnames(cycle=False).get(PROVENANCE_KEY) == "TObjString"
            return str(directory[PROVENANCE_KEY]) if marked else None
    from qfactor_cli.io.arrow import ArrowSource, ParquetSource

    source = ArrowSource(access) if format == "arrow" else ParquetSource(access)
    return (source.schema.metadata or {}).get(PROVENANCE_KEY.encode())
