"""Writing Parquet and Arrow IPC."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.output.writers.base import Content

ROW_GROUP_BYTES = 32 << 20


@contextmanager
def open_arrow(stream: BinaryIO, content: Content, *, parquet: bool) -> Iterator["_TableWriter"]:
    ours = [pa.field(name, _arrow_type(dtype)) for name, dtype in content.types.items()]
    theirs = content.copy.schema if content.copy else pa.schema([])
    metadata = {**(theirs.metadata or {}), PROVENANCE_KEY.encode(): content.provenance}
    schema = pa.schema([*theirs, *ours], metadata=metadata)
    sink = _Sink(stream)
    if parquet:
        import pyarrow.parquet as pq

        # Looking for repeats among fit results would take most of the time and find none.
        repeating = [f.name for f in schema if not (pa.types.is_floating(f.type) or f == ours[0])]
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
        self._file, self._schema, self._gathered_bytes = file, schema, gathered_bytes
        self._batches: list[Any] = []
        self._bytes = 0

    def prepare(self, ours: Mapping[str, Array], copied: Any) -> Any:
        arrays = [*(copied or []), *map(_arrow_array, ours.values())]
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
