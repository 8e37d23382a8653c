"""Reading Parquet and Arrow IPC. pyarrow's own thread pools stay unused."""

import io
import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from types import MappingProxyType
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Column, Flat, Lists
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.locations import FolderKeys
from qfactor_cli.io.source import BATCH_BYTES, BATCH_ROWS, Leaf, Source, by_name

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class TableSource(Source):
    """A source whose columns are Arrow arrays, which a copy can pass on untouched."""

    stored_schema: Any
    schema: Any  # the stored columns, then the constants
    _constants: Mapping[str, Any] = MappingProxyType({})

    def _set_schema(self, schema: Any) -> None:
        """Set the source's schemas and leaves from the Arrow schema of the stored columns."""
        self.stored_schema = schema
        for name, value in self._constants.items():
            schema = schema.append(pa.field(name, value.type))
        self.schema = schema
        self.leaves = by_name(
            leaf
            for field in schema
            for leaf in _leaves_of(field.type, Leaf(field.name, field.name, nullable=True))
        )
        for name in self._constants:
            remark = "Keys in folder names are numbers only if all their values are integers."
            self.leaves[name] = replace(self.leaves[name], remark=remark)

    def add_constants(self, scalars: Mapping[str, Any]) -> None:
        """Add columns that have one value in all rows, unless a stored column has the name."""
        self._constants = {n: v for n, v in scalars.items() if n not in self.stored_schema.names}
        self._set_schema(self.stored_schema)

    def record_batches(self, keys: list[str], threads: int = 1) -> Generator[Any, None, None]:
        """Yield Arrow record batches that hold at least the top-level columns `keys`."""
        if stored := [key for key in keys if key not in self._constants]:
            with closing(self._stored_batches(stored, threads)) as batches:
                yield from (self._with_constants(batch, keys) for batch in batches)
            return
        for start in range(0, self.rows, BATCH_ROWS):
            rows = min(BATCH_ROWS, self.rows - start)
            yield pa.record_batch({key: pa.repeat(self._constants[key], rows) for key in keys})

    def _with_constants(self, batch: Any, keys: Collection[str]) -> Any:
        """Return the batch with the constant columns that `keys` names appended."""
        for name, value in self._constants.items():
            if name in keys:
                batch = batch.append_column(name, pa.repeat(value, batch.num_rows))
        return batch

    @abstractmethod
    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        """Yield record batches from the file that hold at least the stored columns `keys`."""

    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        keys = list(dict.fromkeys(leaf.key for leaf in leaves))
        with closing(self.record_batches(keys, threads)) as batches:
            for batch in batches:
                yield {leaf.name: _to_column(batch.column(leaf.key), leaf.path) for leaf in leaves}


class ParquetSource(TableSource):
    format = "parquet"

    def __init__(self, access: FileAccess) -> None:
        super().__init__(access)
        with self._open() as file:
            self.rows = file.metadata.num_rows
            self._set_schema(file.schema_arrow)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow.parquet as pq

        with self.access.open() as stream:
            yield pq.ParquetFile(
                stream, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True
            )

    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        with self._open() as file:
            for index in range(file.num_row_groups):
                group = file.metadata.row_group(index)
                rows_that_fit = 4 * BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)
                size = max(1, min(rows_that_fit, BATCH_ROWS))
                yield from file.iter_batches(size, [index], keys, use_threads=False)


class ArrowSource(TableSource):
    """One Arrow IPC file, in the file format (Feather 2) or the stream format."""

    format = "arrow"

    def __init__(self, access: FileAccess) -> None:
        super().__init__(access)
        with self._open([]) as (schema, _):
            self._set_schema(schema)
        with self._open([0] if len(self.schema) else []) as (_, batches):
            self.rows = sum(batch.num_rows for batch in batches)

    @contextmanager
    def _open(self, fields: list[int]) -> Iterator[tuple[Any, Iterator[Any]]]:
        """Open the file, and give its schema and its batches of the columns numbered `fields`."""
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        with self.access.open() as stream:
            if stream.read(6) == b"ARROW1":
                file = pa.ipc.open_file(stream, options=options)
                yield file.schema, map(file.get_batch, range(file.num_record_batches))
                return
            # A stream cut between two batches would otherwise pass for a shorter one.
            stream.seek(-len(_END_OF_STREAM), io.SEEK_END)
            if stream.read(len(_END_OF_STREAM)) != _END_OF_STREAM:
                raise InputError(
                    f"'{self.location}' is truncated: the Arrow stream has no end marker. "
                    "Check that the program that writes it finishes and closes it."
                )
            stream.seek(0)
            reader = pa.ipc.open_stream(stream, options=options)
            yield reader.schema, self._to_the_end(reader, stream)

    def _to_the_end(self, reader: Any, stream: BinaryIO) -> Iterator[Any]:
        """Yield the batches of an Arrow stream, and refuse any bytes that follow its end."""
        yield from reader
        if stream.read(1):
            raise InputError(
                f"'{self.location}' holds several Arrow streams, one after another. "
                "Give each as a file of its own."
            )

    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        with self._open(sorted(map(self.schema.get_field_index, keys))) as (_, batches):
            for batch in batches:
                # Arrow trusts a file's offsets, and damaged ones would crash the process.
                batch.validate(full=True)
                yield batch


def _is_text(arrow_type: Any) -> bool:
    return arrow_type in (pa.string(), pa.large_string(), pa.string_view())


def is_list(arrow_type: Any) -> bool:
    """Tell whether an Arrow type is any kind of list, other than a map."""
    return type(arrow_type) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def map_type(arrow_type: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to the types in an Arrow dictionary, struct or list, and then to the whole."""
    if pa.types.is_dictionary(arrow_type):
        values = map_type(arrow_type.value_type, change)
        arrow_type = pa.dictionary(arrow_type.index_type, values, arrow_type.ordered)
    elif pa.types.is_struct(arrow_type):
        arrow_type = pa.struct([f.with_type(map_type(f.type, change)) for f in arrow_type])
    elif pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type):
        item = arrow_type.value_field.with_type(map_type(arrow_type.value_type, change))
        arrow_type = pa.list_(item) if pa.types.is_list(arrow_type) else pa.large_list(item)
    return change(arrow_type)


def without_views(arrow_type: Any) -> Any:
    """Return the type with plain text and bytes. Polars writes views, which Arrow cannot index."""

    def plain(inner: Any) -> Any:
        if pa.types.is_string_view(inner):
            return pa.large_string()
        return pa.large_binary() if pa.types.is_binary_view(inner) else inner

    return map_type(arrow_type, plain)


def _leaves_of(arrow_type: Any, leaf: Leaf) -> Iterator[Leaf]:
    """Yield a leaf for each innermost field of an Arrow type, extending the parent `leaf`."""
    types = pa.types
    if isinstance(arrow_type, pa.BaseExtensionType):
        yield from _leaves_of(arrow_type.storage_type, leaf)
    elif types.is_dictionary(arrow_type):
        yield from _leaves_of(arrow_type.value_type, leaf)
    elif types.is_struct(arrow_type):
        for field in arrow_type:
            inner = replace(leaf, name=f"{leaf.name}.{field.name}", path=(*leaf.path, field.name))
            yield from _leaves_of(field.type, inner)
    elif is_list(arrow_type):
        size = getattr(arrow_type, "list_size", None)
        yield from _leaves_of(arrow_type.value_type, replace(leaf, shape=(*leaf.shape, size)))
    elif _is_text(arrow_type):
        yield replace(leaf, dtype=TEXT)
    elif types.is_decimal(arrow_type) or types.is_null(arrow_type):
        yield replace(leaf, dtype=np.dtype(np.float64))
    elif types.is_floating(arrow_type):
        # By name, since Arrow's own conversion to a NumPy type may need pandas.
        yield replace(leaf, dtype=np.dtype(f"float{arrow_type.bit_width}"))
    elif types.is_integer(arrow_type) or types.is_boolean(arrow_type):
        yield replace(leaf, dtype=np.dtype(str(arrow_type)))
    else:
        yield replace(leaf, problem=f"it has the type {arrow_type}")


def _to_column(array: Any, path: tuple[str, ...] = ()) -> Column:
    """Convert an Arrow array, or the nested field of it at `path`, to a column of NumPy arrays."""
    arrow_type = array.type
    if isinstance(arrow_type, pa.BaseExtensionType):
        return _to_column(array.storage, path)
    if pa.types.is_dictionary(arrow_type):
        return _to_column(array.cast(without_views(arrow_type)).dictionary_decode(), path)
    if pa.types.is_struct(arrow_type):
        # Unlike `field`, `flatten` passes a missing record on to its fields.
        return _to_column(array.flatten()[arrow_type.get_field_index(path[0])], path[1:])
    missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
    if is_list(arrow_type):
        counts = array.value_lengths().fill_null(0).to_numpy()
        return Lists.packed(counts, _to_column(array.flatten(), path), missing)
    if _is_text(arrow_type):
        encoded = array.cast(pa.large_string()).fill_null("").dictionary_encode()
        words = np.array(encoded.dictionary.to_pylist(), TEXT)
        return Flat(words[encoded.indices.to_numpy()], missing)
    if pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
        # Through text, since the direct cast does not always give the nearest float64.
        array = array.cast(pa.string()).cast(pa.float64())
    if missing is not None and not pa.types.is_floating(array.type):
        array = array.fill_null(False if pa.types.is_boolean(arrow_type) else 0)
    return Flat(array.to_numpy(zero_copy_only=False), missing)


def add_folder_keys(sources: Sequence[Source], keys: Sequence[FolderKeys]) -> None:
    """Add each source's folder keys as constant columns: integers if all values are, else text."""
    columns = {}
    for name in dict.fromkeys(name for file_keys in keys for name in file_keys):
        texts = [file_keys.get(name) for file_keys in keys]
        known = [text for text in texts if text is not None]
        columns[name] = pa.array(texts, pa.string())
        if all(re.fullmatch("-?[0-9]{1,19}", text) for text in known):
            bits = max((int(text).bit_length() for text in known), default=0)
            if bits < 64:
                columns[name] = columns[name].cast(pa.int32() if bits < 32 else pa.int64())
    for i, source in enumerate(sources):
        if isinstance(source, TableSource):
            source.add_constants({name: column[i] for name, column in columns.items()})
