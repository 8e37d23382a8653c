"""Writing CSV from which every number reads back exactly, and with its type."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.arrow import is_list
from qfactor_cli.io.formats import CSV_PROVENANCE_PREFIX
from qfactor_cli.output.content import Content, csv_headings


@contextmanager
def open_csv_writer(stream: BinaryIO, content: Content) -> Iterator["_CsvWriter"]:
    """Write the provenance line and the header, and give a writer for the rows."""
    copied = list(content.copy.schema) if content.copy else []
    names = [field.name for field in copied]
    for name, dtype in content.types.items():
        names += csv_headings(name, dtype.shape)
    if not content.is_pipe:
        stream.write(CSV_PROVENANCE_PREFIX + content.provenance.encode() + b"\n")
    stream.write(",".join(map(_heading, names)).encode() + b"\n")
    yield _CsvWriter(stream, [f.type.value_type if is_list(f.type) else f.type for f in copied])


class _CsvWriter:
    """A `Writer` whose prepared batches are finished lines of text."""

    def __init__(self, stream: BinaryIO, copied_types: list[Any]) -> None:
        self._stream, self._copied_types = stream, copied_types

    def prepare(self, results: Mapping[str, Array], copied: Any, counts: Array | None) -> Any:
        cells = list(map(_cells, copied or [], self._copied_types))
        cells += map(_result_cells, results.values())
        cells[-1] = _joined(cells[-1], "\n")
        lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
        # The lines lie one after another in the array's buffer.
        end = np.frombuffer(lines.buffers()[1], np.int32)[len(lines)]
        return lines.buffers()[2][:end]

    def append(self, prepared: Any) -> None:
        self._stream.write(prepared)


def _heading(name: str) -> str:
    """Return a column's name for the header, in quotes if it needs them."""
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"#\s]', name) else name


def _joined(*pieces: Any) -> Any:
    """Concatenate strings and Arrow arrays of strings, row by row."""
    return pc.binary_join_element_wise(*pieces, "")


def _result_cells(values: Array) -> Any:
    """Format a result column as CSV text, with commas between the elements of an array."""
    flat = pa.array(values.ravel())
    cells = _cells(flat, flat.type)
    if values.ndim == 1:
        return cells
    offsets = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(offsets, cells), ",")


def _cells(array: Any, column_type: Any) -> Any:
    """Format an Arrow array as CSV cells. `column_type` is its type even if it is text already."""
    if pa.types.is_dictionary(column_type):
        return _cells(array.dictionary_decode(), column_type.value_type)
    text = array.cast(pa.string())
    if pa.types.is_floating(array.type):
        # Arrow writes 1.0 as 1, and a column of those would read back as integers.
        is_integer = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.if_else(is_integer, _joined(text, ".0"), text) if is_integer.true_count else text
    if "string" in str(column_type):
        return _joined('"', pc.replace_substring(text, '"', '""'), '"')
    return text
