"""Writing Parquet and Arrow IPC, and copying input columns as Arrow arrays, which CSV also uses."""

import io
import json
import re
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, BinaryIO, cast

import numpy as np
import pyarrow as pa

from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat
from qfactor_cli.io.access import reading
from qfactor_cli.io.arrow import TableSource, is_list, map_type, without_views
from qfactor_cli.io.candidates import Candidates
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.io.source import Leaf, Source
from qfactor_cli.messages import warn
from qfactor_cli.output.content import Content
from qfactor_cli.output.copying import quoted, refuse_columns, refuse_differences

ROW_GROUP_BYTES = 32 << 20
_PANDAS = b"pandas"
# These list all columns, so that their programs would hide ours or refuse the file.
_WHOLE_TABLE = re.compile(rb"(?i)schema|^(awkward|ak:|org\.apache\.spark|huggingface)")


@contextmanager
def open_arrow_writer(
    stream: BinaryIO, content: Content, *, parquet: bool
) -> Iterator["_TableWriter"]:
    """Open a writer of Parquet or Arrow IPC, which finishes the file only if the block succeeds."""
    fields = [pa.field(name, _arrow_type(dtype)) for name, dtype in content.types.items()]
    fields = [f.with_type(pa.list_(f.type)) if f.name in content.lists else f for f in fields]
    copied = content.copy.schema if content.copy else pa.schema([])
    metadata = {**(copied.metadata or {}), PROVENANCE_KEY.encode(): content.provenance}
    schema = pa.schema([*copied, *fields], metadata=metadata)
    sink = _Sink(stream)
    if parquet:
        import pyarrow.parquet as pq

        # Looking for repeats among fit results would take most of the time and find none.
        repeating = [f.name for f in schema if not (pa.types.is_floating(f.type) or f == fields[0])]
        repeating += [f"{n}.list.element" for n in content.lists if content.types[n].kind == "i"]
        file = pq.ParquetWriter(sink, schema, use_dictionary=repeating, write_page_checksum=True)
    else:
        start = pa.ipc.new_stream if content.is_pipe else pa.ipc.new_file
        file = start(sink, schema, options=pa.ipc.IpcWriteOptions(use_threads=False))
    try:
        writer = _TableWriter(file, schema, ROW_GROUP_BYTES if parquet else 0)
        yield writer
        writer.flush()
        file.close()
    except BaseException:
        # Closing writes an end marker, with which half a table would pass for a whole one.
        sink.stream = io.BytesIO()
        with suppress(Exception):
            file.close()
        raise


class _Sink:
    """A wrapper that keeps pyarrow from closing or seeking in a stream, such as stdout."""

    closed = False

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream

    def write(self, data: Any) -> int:
        return self.stream.write(data)


class _TableWriter:
    """A `Writer` that gathers batches until they fill a row group."""

    def __init__(self, file: Any, schema: Any, gathered_bytes: int) -> None:
        self._file = file
        self._schema = schema
        self._gathered_bytes = gathered_bytes
        self._batches: list[Any] = []
        self._bytes = 0

    def prepare(self, results: Mapping[str, Array], copied: Any, counts: Array | None) -> Any:
        arrays = [*(copied or [])]
        offsets = None if counts is None else pa.array(np.cumsum(np.r_[0, counts]), pa.int32())
        for name, values in results.items():
            array = _arrow_array(values)
            has_lists = pa.types.is_list(self._schema.field(name).type)
            arrays.append(pa.ListArray.from_arrays(offsets, array) if has_lists else array)
        return pa.record_batch(arrays, schema=self._schema)

    def append(self, prepared: Any) -> None:
        self._batches.append(prepared)
        self._bytes += prepared.nbytes
        if self._bytes >= self._gathered_bytes:
            self.flush()

    def flush(self) -> None:
        if self._batches:
            self._file.write_table(pa.Table.from_batches(self._batches))
        self._batches, self._bytes = [], 0


def _arrow_type(dtype: np.dtype[Any]) -> Any:
    kind = pa.from_numpy_dtype(dtype.base)
    return pa.list_(kind, dtype.shape[0]) if dtype.shape else kind


def _arrow_array(values: Array) -> Any:
    flat = pa.array(values.ravel())
    return pa.FixedSizeListArray.from_arrays(flat, values.shape[1]) if values.ndim > 1 else flat


def by_candidate(column: Any, candidates: Candidates) -> Any:
    """Give an Arrow array one element for each candidate: flatten lists, and repeat the rest."""
    rows = candidates.entries()
    if not is_list(column.type):
        return column.take(rows)
    lengths = column.value_lengths().fill_null(0).to_numpy()
    positions = (np.cumsum(lengths) - lengths)[rows] + candidates.numbers()
    return column.flatten().take(pa.array(positions, mask=lengths[rows] == 0))


def _item_field(field: Any) -> Any:
    """Return the field with the type of its list's elements, if it is a list."""
    return field.with_type(field.type.value_type) if is_list(field.type) else field


class ArrowCopy:
    """A `Copy` whose columns are Arrow arrays of one `schema`."""

    def __init__(
        self,
        sources: Sequence[Source],
        format: str,
        *,
        drop: Collection[str],
        is_by_candidate: bool,
        is_selected: bool,
    ) -> None:
        first = sources[0]
        self._sources = sources
        self._drop = drop
        self._flatten = format == "csv"
        # From CSV to CSV the cells are passed on as text, so that `1.10` or `12E3` stay as typed.
        self._verbatim = format == first.format == "csv"
        if isinstance(first, TableSource):
            self.schema = _common_schema(sources, drop)
            counts = Counter(self.schema.names)
            problems = {name: "two columns have this name" for name in counts if counts[name] > 1}
        else:
            leaves = first.leaves_without(drop)
            self.schema = pa.schema((name, _leaf_arrow_type(leaf)) for name, leaf in leaves.items())
            problems = {name: leaf.problem for name, leaf in leaves.items() if leaf.problem}
        picks_rows = is_by_candidate or is_selected
        # Picking rows and decoding a dictionary both index the values.
        is_indexed = {f.name for f in self.schema if picks_rows or _decoded_type(f.type) != f.type}
        self.schema = pa.schema(
            f.with_type(without_views(f.type)) if f.name in is_indexed else f for f in self.schema
        )
        if format == "arrow":
            # An Arrow file allows one dictionary for a column, but each batch may bring its own.
            decoded = pa.schema(field.with_type(_decoded_type(field.type)) for field in self.schema)
            if changed := [a.name for a, b in zip(self.schema, decoded, strict=True) if a != b]:
                warn(f"The copy stores {quoted(changed)} as plain values, without a dictionary.")
            self.schema = decoded
        for column in self.schema:
            for field in self._stored(pa.schema([column])):
                stored = _item_field(field) if is_by_candidate else field
                if not _can_store(stored, format, picks_rows=picks_rows):
                    problems[column.name] = f"of the type {field.type}"
        if not isinstance(first, TableSource):
            problems = {first.column_of(first.leaves[n]): why for n, why in problems.items()}
        refuse_columns(problems, first, format, drop)
        self.schema = self._stored(self.schema)
        if isinstance(first, TableSource) and format != "csv":
            tables = cast(Sequence[TableSource], sources)
            self.schema = self.schema.with_metadata(_carried_metadata(tables, self.schema))

    def _stored(self, schema: Any) -> Any:
        """Return the schema as it is written: for CSV, each field of a struct becomes a column."""
        has_fields = self._flatten and any(map(pa.types.is_struct, schema.types))
        return _flattened(schema.empty_table()).schema if has_fields else schema

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        for source in self._sources:
            if isinstance(source, TableSource):
                yield from self._table_parts(source, most_rows)
                continue
            parts = source.batches(self.schema.names, most_rows=most_rows)
            with reading(source.location), closing(parts):
                for rows, columns in parts:
                    yield rows, [_to_arrow(columns[f.name], f.type) for f in self.schema]

    def take(self, columns: Any, rows: Array) -> Any:
        return [column.filter(rows) for column in columns]

    def _table_parts(self, source: Any, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        """Yield (number of rows, Arrow arrays) for each batch of a Parquet, Arrow or CSV source."""
        rows_read = 0
        keys = [name for name in source.schema.names if name not in self._drop]
        # Even with every column dropped, one is read for its rows.
        keys = keys or source.schema.names[:1]
        batches = source.verbatim() if self._verbatim else source.record_batches(keys)
        with reading(source.location), closing(batches):
            for batch in batches:
                rows_read += batch.num_rows
                if rows_read > source.rows:
                    break
                table = pa.table(batch)
                table = _flattened(table) if self._flatten else table
                arrays = [table[field.name].combine_chunks() for field in self.schema]
                if not self._verbatim:
                    arrays = [_cast(a, f.type) for a, f in zip(arrays, self.schema, strict=True)]
                for start in range(0, batch.num_rows, most_rows):
                    rows = min(most_rows, batch.num_rows - start)
                    yield rows, [array.slice(start, rows) for array in arrays]
        if rows_read != source.rows:
            raise source.wrong_length_error()


def _common_schema(sources: Sequence[Any], drop: Collection[str]) -> Any:
    """Return the sources' schema without the columns `drop`, refusing types that differ."""
    first, *others = ([f for f in source.schema if f.name not in drop] for source in sources)
    types = {field.name: field.type for field in first}
    for source, fields in zip(sources[1:], others, strict=True):
        unequal = [field.name for field in fields if field.type != types.get(field.name)]
        refuse_differences(sources[0], source, unequal, drop)
    return pa.schema(field.with_nullable(True) for field in first)


def _flattened(table: Any) -> Any:
    """Return the Arrow table with each field of a struct as a column of its own."""
    while any(pa.types.is_struct(arrow_type) for arrow_type in table.schema.types):
        table = table.flatten()
    return table


def _decoded_type(arrow_type: Any) -> Any:
    """Return the Arrow type with every dictionary encoding replaced by the type of its values."""
    return map_type(arrow_type, lambda t: t.value_type if pa.types.is_dictionary(t) else t)


def _cast(array: Any, arrow_type: Any) -> Any:
    """Cast an Arrow array. A dictionary of views can be decoded only once its values are plain."""
    if array.type != arrow_type:
        array = array.cast(without_views(array.type))
    return array.cast(arrow_type)


def _can_store(field: Any, format: str, *, picks_rows: bool) -> bool:
    """Return whether a column of this Arrow field's type can be copied to this format."""
    try:
        if picks_rows:
            pa.nulls(1, field.type).take([0]).filter([True])
        if format == "parquet":
            import pyarrow.parquet as pq

            pq.write_table(pa.schema([field]).empty_table(), pa.BufferOutputStream())
        if format == "csv":
            pa.nulls(1, field.type).cast(pa.large_string())
            return "binary" not in str(field.type) and not pa.types.is_nested(field.type)
    except pa.ArrowException:
        return False
    return True


def _leaf_arrow_type(leaf: Leaf) -> Any:
    arrow_type = pa.string() if leaf.dtype == TEXT else pa.from_numpy_dtype(leaf.dtype)
    for size in leaf.shape[::-1]:
        arrow_type = pa.list_(arrow_type, size or -1)
    return arrow_type


def _to_arrow(column: Column, arrow_type: Any) -> Any:
    """Convert a column to an Arrow array of this type."""
    missing = None if column.missing is None else np.ascontiguousarray(column.missing)
    if isinstance(column, Flat):
        native = column.data.astype(column.data.dtype.newbyteorder("="), copy=False)
        return pa.array(native, arrow_type, mask=missing)
    items = _to_arrow(column.items(), arrow_type.value_type)
    mask = None if missing is None else pa.array(missing)
    lists = pa.ListArray.from_arrays(pa.array(column.offsets(), pa.int32()), items, mask=mask)
    return lists.cast(arrow_type)


def _carried_metadata(sources: Sequence[TableSource], copy: Any) -> dict[bytes, bytes]:
    """Return the inputs' Parquet or Arrow metadata that still holds for the schema `copy`."""
    per_file = [source.stored_schema.metadata or {} for source in sources]
    stored = sources[0].stored_schema
    dropped = [json.dumps(name).encode() for name in stored.names if name not in copy.names]
    kept = {
        key: value
        for key, value in _common_items(per_file).items()
        if key != _PANDAS and not _WHOLE_TABLE.search(key) and not any(n in value for n in dropped)
    }
    # What pandas itself could not read is left out.
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        records = [json.loads(metadata.get(_PANDAS, "{}")) for metadata in per_file]
        if any(records):
            types = dict(zip(copy.names, copy.types, strict=True))
            unchanged = {field.name for field in stored if types.get(field.name) == field.type}
            record = _common_items(records) | {
                "columns": _pandas_columns(records, unchanged),
                "index_columns": _pandas_index(records, sources[0].rows, unchanged),
                "column_indexes": _pandas_column_indexes(records),
            }
            kept[_PANDAS] = json.dumps(record).encode()
    return kept


def _common_items(mappings: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the items that are the same in all the dictionaries."""
    return {
        k: value for k, value in mappings[0].items() if all(o.get(k) == value for o in mappings)
    }


def _pandas_columns(records: list[Any], names: Collection[str]) -> list[Any]:
    """Return pandas' descriptions of the columns `names`, merged from each input's metadata."""
    columns: dict[str, Any] = {}
    for column in (column for record in records for column in record.get("columns", [])):
        name = column.get("field_name", column["name"])
        # A nullable type, such as Int64, also holds the values of a file that has int64.
        if name in names and (name not in columns or column["numpy_type"][0].isupper()):
            columns[name] = column
    return list(columns.values())


def _pandas_index(records: list[Any], rows: int, names: Collection[str]) -> list[Any]:
    """Return the levels of the pandas index, columns or ranges, that hold for the copy."""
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


def _pandas_column_indexes(records: list[Any]) -> list[Any]:
    """Return pandas' `column_indexes` if the names are text; other kinds would not fit ours."""
    levels = _common_items(records).get("column_indexes", [])
    return levels if [level["pandas_type"] for level in levels] == ["unicode"] else []
