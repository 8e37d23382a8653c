"""Reading Parquet and Arrow IPC. pyarrow's own thread pools stay unused."""

import io
from abc import abstractmethod
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from types import MappingProxyType
from typing import Any, BinaryIO

import pyarrow as pa

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Column
from qfactor_cli.io.access import Access
from qfactor_cli.io.readers.from_arrow import column_of, leaves_of
from qfactor_cli.io.source import BATCH_BYTES, BATCH_ROWS, Leaf, Source, by_name

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class TableSource(Source):
    """A source whose columns are Arrow arrays, which a copy can pass on untouched."""

    stored_schema: Any
    schema: Any  # the stored columns, then the constants
    _constants: Mapping[str, Any] = MappingProxyType({})

    def _describe(self, schema: Any) -> None:
        self.stored_schema = schema
        for name, value in self._constants.items():
            schema = schema.append(pa.field(name, value.type))
        self.schema = schema
        self.leaves = by_name(
            leaf
            for field in schema
            for leaf in leaves_of(field.type, Leaf(field.name, field.name, nullable=True))
        )
        for name in self._constants:
            remark = "Keys in folder names are numbers only if all their values are integers."
            self.leaves[name] = replace(self.leaves[name], remark=remark)

    def add_constants(self, scalars: Mapping[str, Any]) -> None:
        """Columns with one value in all rows. A stored column of the same name wins."""
        self._constants = {n: v for n, v in scalars.items() if n not in self.stored_schema.names}
        self._describe(self.stored_schema)

    def record_batches(self, keys: list[str], threads: int = 1) -> Generator[Any, None, None]:
        """Batches that hold at least these top-level columns."""
        if stored := [key for key in keys if key not in self._constants]:
            with closing(self._stored_batches(stored, threads)) as batches:
                yield from (self._with_constants(batch, keys) for batch in batches)
            return
        for start in range(0, self.rows, BATCH_ROWS):
            rows = min(BATCH_ROWS, self.rows - start)
            yield pa.record_batch({key: pa.repeat(self._constants[key], rows) for key in keys})

    def _with_constants(self, batch: Any, keys: Collection[str]) -> Any:
        for name, value in self._constants.items():
            if name in keys:
                batch = batch.append_column(name, pa.repeat(value, batch.num_rows))
        return batch

    @abstractmethod
    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        """Batches that hold at least these of the file's own columns."""

    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        keys = list(dict.fromkeys(leaf.key for leaf in leaves))
        with closing(self.record_batches(keys, threads)) as batches:
            for batch in batches:
                yield {leaf.name: column_of(batch.column(leaf.key), leaf.path) for leaf in leaves}


class ParquetSource(TableSource):
    """One Parquet file."""

    format = "parquet"

    def __init__(self, access: Access) -> None:
        super().__init__(access)
        with self._open() as file:
            self.rows = file.metadata.num_rows
            self._describe(file.schema_arrow)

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
                fitting = 4 * BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)
                size = max(1, min(fitting, BATCH_ROWS))
                yield from file.iter_batches(size, [index], keys, use_threads=False)


class ArrowSource(TableSource):
    """One Arrow IPC file, in the file format (Feather 2) or the stream format."""

    format = "arrow"

    def __init__(self, access: Access) -> None:
        super().__init__(access)
        with self._open([]) as (schema, _):
            self._describe(schema)
        with self._open([0] if len(self.schema) else []) as (_, batches):
            self.rows = sum(batch.num_rows for batch in batches)

    @contextmanager
    def _open(self, fields: list[int]) -> Iterator[tuple[Any, Iterator[Any]]]:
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
