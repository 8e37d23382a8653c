"""Reading back what qfactor wrote."""

import json
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import TEXT, Array, Flat, to_numpy
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.formats import CSV_PROVENANCE_PREFIX, PROVENANCE_KEY, detect, open_source
from qfactor_cli.io.locations import is_url
from qfactor_cli.io.source import Source
from qfactor_cli.output.naming import spread
from qfactor_cli.version import FORMAT_VERSION


def read_provenance(path: str) -> dict[str, Any] | None:
    """What a file records about the run that wrote it; None if it is not a readable output."""
    try:
        return read_record(path)
    except InputError:
        return None


def read_result(path: str, names: Collection[str] | None = None) -> dict[str, Array]:
    """Our columns under our own names, floats as float64, `Q_replicas` in two dimensions."""
    if not is_url(path) and not Path(path).exists():
        raise InputError(f"The output '{path}' does not exist. Make it with 'qfactor run'.")
    provenance = read_record(path)
    if provenance is None:
        raise InputError(f"'{path}' was not written by qfactor. Name the output of a run.")
    with reading(path):
        if provenance.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError(
                f"'{path}' was written by qfactor {provenance.get('version')} in format "
                f"{provenance['format_version']}, but this one reads formats up to "
                f"{FORMAT_VERSION}. Upgrade qfactor."
            )
        record = provenance["output"]
        for name in names or ():
            if name not in record["names"]:
                raise InputError(f"'{path}' has no '{name}'. {suggest(name, record['names'])}")
        return _read_columns(path, record, list(record["names"] if names is None else names))


def check_whole(path: str, record: dict[str, Any]) -> None:
    """Read through all our columns, and refuse damage or another order of rows."""
    with reading(path):
        source = open_source(path, record["tree"])
        for rows, columns in _batches(path, source, record, list(record["names"])):
            for message in reordering(path, columns["entry"], rows.start):
                raise InputError(message)


def reordering(path: str, entries: Array, first: int = 0) -> Iterator[str]:
    """A sentence, if the entries from this row on are not those of their rows."""
    if not np.array_equal(entries, first + np.arange(entries.size)):
        yield f"The rows of '{path}' have been reordered since it was written."


def is_replaceable(path: str) -> bool:
    """Whether a file is one of ours to which nobody has added anything.

    Other programs carry our provenance along when they add columns or histograms.
    """
    try:
        record = (read_record(path) or {})["output"]
        with reading(path), closing(Access(path)) as access:
            format = detect(access)
            if format == "root":
                from qfactor_cli.io.readers.root_file import open_root

                with open_root(access) as directory:
                    kinds = directory.classnames(cycle=False)
                objects = {name for name, kind in kinds.items() if "TDirectory" not in kind}
                if objects != {PROVENANCE_KEY, record["tree"]}:
                    return False
            if record["mode"] == "copy":
                return True
            ours = {h for name in record["names"] for h in _headings(record, name, format)}
            if format == "csv":
                from qfactor_cli.io.readers.csv import read_layout

                return set(read_layout(access).names) == ours
            return set(open_source(path, record["tree"]).leaves) == ours
    except (InputError, KeyError):
        return False


def read_record(path: str, program: str = "qfactor") -> dict[str, Any] | None:
    """The provenance, if this program wrote the file. An unreadable file is an error."""
    with reading(path), closing(Access(path)) as access:
        text = _provenance_text(access)
    try:
        provenance = json.loads(text or "null")
    except (ValueError, RecursionError):
        return None
    is_ours = isinstance(provenance, dict) and provenance.get("program") == program
    return provenance if is_ours else None


def _provenance_text(access: Access) -> str | bytes | None:
    format = detect(access)
    if format == "csv":
        with access.open() as file:
            marked = file.read(len(CSV_PROVENANCE_PREFIX)) == CSV_PROVENANCE_PREFIX
            return file.readline() if marked else None
    if format == "root":
        from qfactor_cli.io.readers.root_file import open_root

        with open_root(access) as directory:
            marked = directory.classnames(cycle=False).get(PROVENANCE_KEY) == "TObjString"
            return str(directory[PROVENANCE_KEY]) if marked else None
    from qfactor_cli.io.readers.arrow import ArrowSource, ParquetSource

    source = ArrowSource(access) if format == "arrow" else ParquetSource(access)
    return (source.schema.metadata or {}).get(PROVENANCE_KEY.encode())


def _headings(record: dict[str, Any], name: str, format: str) -> list[str]:
    stored, (_, *shape) = record["names"][name], record["types"][name]
    return spread(stored, tuple(shape)) if format == "csv" else [stored]


def _read_columns(path: str, record: dict[str, Any], names: list[str]) -> dict[str, Array]:
    source, result = open_source(path, record["tree"]), {}
    for name in names:
        dtype, *shape = record["types"][name]
        is_float = np.dtype(dtype).kind == "f"
        result[name] = np.empty((source.rows, *shape), np.float64 if is_float else dtype)
    for rows, columns in _batches(path, source, record, names):
        for name, values in columns.items():
            result[name][rows] = values
    return result


def _batches(
    path: str, source: Source, record: dict[str, Any], names: list[str]
) -> Iterator[tuple[slice, dict[str, Array]]]:
    """One stretch of rows after another, with these columns as they were written."""
    headings = {name: _headings(record, name, source.format) for name in names}
    wanted = [heading for each in headings.values() for heading in each]
    changed = InputError(f"'{path}' has been cut or changed since it was written. Run again.")
    with closing(source.access), closing(source.batches(wanted)) as batches:
        if source.rows != record["rows"] or not source.leaves.keys() >= set(wanted):
            raise changed
        start = 0
        for rows, columns in batches:
            for column in columns.values():
                is_text = isinstance(column, Flat) and column.data.dtype == TEXT
                if is_text or (column.missing is not None and column.missing.any()):
                    raise changed
            batch = {}
            for name, each in headings.items():
                dtype, *shape = record["types"][name]
                parts = np.stack([to_numpy(columns[h], source.leaves[h].shape) for h in each], 1)
                batch[name] = parts.reshape(rows, *shape).astype(dtype, copy=False)
            yield slice(start, start + rows), batch
            start += rows
