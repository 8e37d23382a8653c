"""Carrying over what is still true of the inputs' Parquet or Arrow metadata."""

import json
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from qfactor_cli.io.readers.arrow import TableSource
from qfactor_cli.messages import warn

_PANDAS = b"pandas"
# These list all columns, so that their programs would hide ours or refuse the file.
_WHOLE_TABLE = re.compile(rb"(?i)schema|^(awkward|ak:|org\.apache\.spark|huggingface)")


def carried_metadata(sources: Sequence[TableSource], copy: Any) -> dict[bytes, bytes]:
    """What all inputs agree on, unless it names a column that the schema `copy` lacks."""
    every = [source.stored_schema.metadata or {} for source in sources]
    stored = sources[0].stored_schema
    gone = [json.dumps(name).encode() for name in stored.names if name not in copy.names]
    kept = {
        key: value
        for key, value in _agreed(every).items()
        if key != _PANDAS and not _WHOLE_TABLE.search(key) and not any(n in value for n in gone)
    }
    # What pandas itself could not read is left out.
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        records = [json.loads(metadata.get(_PANDAS, "{}")) for metadata in every]
        if any(records):
            types = dict(zip(copy.names, copy.types, strict=True))
            unchanged = {field.name for field in stored if types.get(field.name) == field.type}
            record = _agreed(records) | {
                "columns": _columns(records, unchanged),
                "index_columns": _index(records, sources[0].rows, unchanged),
                "column_indexes": _headings(records),
            }
            kept[_PANDAS] = json.dumps(record).encode()
    return kept


def _agreed(every: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    return {k: value for k, value in every[0].items() if all(o.get(k) == value for o in every)}


def _columns(records: list[Any], names: Collection[str]) -> list[Any]:
    columns: dict[str, Any] = {}
    for column in (column for record in records for column in record.get("columns", [])):
        name = column.get("field_name", column["name"])
        # A nullable type, such as Int64, also holds the values of a file that has int64.
        if name in names and (name not in columns or column["numpy_type"][0].isupper()):
            columns[name] = column
    return list(columns.values())


def _index(records: list[Any], rows: int, names: Collection[str]) -> list[Any]:
    """Each level is a column's name, or a range of numbers that describes one file only."""
    kept = []
    for level in records[0].get("index_columns", []):
        if isinstance(level, str):
            if level in names and all(level in r.get("index_columns", []) for r in records):
                kept.append(level)
        elif len(records) == 1 and len(range(level["start"], level["stop"], level["step"])) == rows:
            kept.append(level)
        elif level["name"] is not None:
            warn(
                f"The copy lacks the pandas index '{level['name']}', which the input stores only "
                "as a range. To keep it, write the input with index=True."
            )
    return kept


def _headings(records: list[Any]) -> list[Any]:
    """If the input's column names stand for numbers or tuples, ours would not convert."""
    levels = _agreed(records).get("column_indexes", [])
    return levels if [level["pandas_type"] for level in levels] == ["unicode"] else []
