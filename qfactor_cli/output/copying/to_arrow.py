"""Copying into Parquet, Arrow or CSV, all of which are written from Arrow arrays."""

from collections import Counter
from collections.abc import Collection, Generator, Sequence
from contextlib import closing
from typing import Any, cast

import numpy as np
import pyarrow as pa

from qfactor_cli.expressions.arrays import TEXT, Column, Flat
from qfactor_cli.io.access import reading
from qfactor_cli.io.readers.arrow import TableSource
from qfactor_cli.io.source import Leaf, Source
from qfactor_cli.messages import warn
from qfactor_cli.output.copying.base import differ, leaf_parts, listed, refuse
from qfactor_cli.output.copying.metadata import carried_metadata


class ArrowCopy:
    """A `Copy` whose columns are Arrow arrays of one `schema`."""

    def __init__(self, sources: Sequence[Source], format: str, *, drop: Collection[str]) -> None:
        first = sources[0]
        self._sources, self._drop = sources, drop
        self._flatten = format == "csv"
        # From CSV to CSV the cells are passed on as text, so that `1.10` or `12E3` stay as typed.
        self._verbatim = format == first.format == "csv"
        if isinstance(first, TableSource):
            self.schema = _common_schema(sources, drop)
            problems = dict.fromkeys(_repeated(self.schema.names), "two columns have this name")
        else:
            leaves = first.leaves_without(drop)
            self.schema = pa.schema((name, _type_of(leaf)) for name, leaf in leaves.items())
            problems = {name: leaf.problem for name, leaf in leaves.items() if leaf.problem}
        if format == "arrow":
            # An Arrow file allows one dictionary for a column, but each batch may bring its own.
            plain = pa.schema(field.with_type(_undictionaried(field.type)) for field in self.schema)
            if changed := [a.name for a, b in zip(self.schema, plain, strict=True) if a != b]:
                warn(f"The copy stores {listed(changed)} as plain values, without a dictionary.")
            self.schema = plain
        for column in self.schema:
            for field in self._stored(pa.schema([column])):
                if not _can_store(field, format):
                    problems[column.name] = f"of the type {field.type}"
        if not isinstance(first, TableSource):
            problems = {first.column_of(first.leaves[n]): why for n, why in problems.items()}
        refuse(problems, first, format, drop)
        self.schema = self._stored(self.schema)
        if isinstance(first, TableSource) and format != "csv":
            tables = cast(Sequence[TableSource], sources)
            self.schema = self.schema.with_metadata(carried_metadata(tables, self.schema))

    def _stored(self, schema: Any) -> Any:
        has_fields = self._flatten and any(map(pa.types.is_struct, schema.types))
        return _flattened(schema.empty_table()).schema if has_fields else schema

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        for source in self._sources:
            if isinstance(source, TableSource):
                yield from self._table_parts(source, most_rows)
                continue
            parts = leaf_parts([source], self.schema.names, most_rows)
            with reading(source.location), closing(parts):
                for rows, columns in parts:
                    yield rows, [_to_arrow(columns[f.name], f.type) for f in self.schema]

    def _table_parts(self, source: Any, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        seen = 0
        keys = [name for name in source.schema.names if name not in self._drop]
        # Even with every column dropped, one is read for its rows.
        keys = keys or source.schema.names[:1]
        batches = source.verbatim() if self._verbatim else source.record_batches(keys)
        with reading(source.location), closing(batches):
            for batch in batches:
                seen += batch.num_rows
                if seen > source.rows:
                    break
                table = pa.table(batch)
                table = _flattened(table) if self._flatten else table
                arrays = [table[field.name].combine_chunks() for field in self.schema]
                if not self._verbatim:
                    arrays = [a.cast(f.type) for a, f in zip(arrays, self.schema, strict=True)]
                for start in range(0, batch.num_rows, most_rows):
                    rows = min(most_rows, batch.num_rows - start)
                    yield rows, [array.slice(start, rows) for array in arrays]
        if seen != source.rows:
            raise source.wrong_length()


def _common_schema(sources: Sequence[Any], drop: Collection[str]) -> Any:
    first, *others = ([f for f in source.schema if f.name not in drop] for source in sources)
    types = {field.name: field.type for field in first}
    for source, fields in zip(sources[1:], others, strict=True):
        differ(sources[0], source, [f.name for f in fields if f.type != types.get(f.name)], drop)
    return pa.schema(field.with_nullable(True) for field in first)


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _flattened(table: Any) -> Any:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _undictionaried(kind: Any) -> Any:
    if pa.types.is_dictionary(kind):
        return kind.value_type
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_undictionaried(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        item = kind.value_field.with_type(_undictionaried(kind.value_type))
        return pa.list_(item) if pa.types.is_list(kind) else pa.large_list(item)
    return kind


def _can_store(field: Any, format: str) -> bool:
    try:
        if format == "parquet":
            import pyarrow.parquet as pq

            pq.write_table(pa.schema([field]).empty_table(), pa.BufferOutputStream())
        if format == "csv":
            pa.nulls(1, field.type).cast(pa.large_string())
            return "binary" not in str(field.type) and not pa.types.is_nested(field.type)
    except pa.ArrowException:
        return False
    return True


def _type_of(leaf: Leaf) -> Any:
    kind = pa.string() if leaf.dtype == TEXT else pa.from_numpy_dtype(leaf.dtype)
    for size in leaf.shape[::-1]:
        kind = pa.list_(kind, size or -1)
    return kind


def _to_arrow(column: Column, kind: Any) -> Any:
    missing = None if column.missing is None else np.ascontiguousarray(column.missing)
    if isinstance(column, Flat):
        native = column.data.astype(column.data.dtype.newbyteorder("="), copy=False)
        return pa.array(native, kind, mask=missing)
    items = _to_arrow(column.items(), kind.value_type)
    mask = None if missing is None else pa.array(missing)
    lists = pa.ListArray.from_arrays(pa.array(column.offsets(), pa.int32()), items, mask=mask)
    return lists.cast(kind)
