"""Reading CSV and other text tables. A column's type is that of all its cells, not of the first."""

from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import pyarrow as pa

from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.csv import cells as csv_cells
from qfactor_cli.io.csv.layout import SAMPLE_ROWS, Layout, find_layout
from qfactor_cli.io.csv.rows import JOINED_FILES, Splitter
from qfactor_cli.io.csv.text import line_blocks
from qfactor_cli.io.readers.arrow import TableSource
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import warn

Result = TypeVar("Result")

SAMPLE_BYTES = 1 << 18


def read_layout(access: Access) -> Layout:
    lines: list[bytes] = []
    content = size = 0
    with closing(line_blocks(access, lambda _: None)) as blocks:
        for line in (line for block in blocks for line in block.splitlines()):
            lines.append(line)
            if line.strip() and not line.lstrip().startswith(b"#"):
                content, size = content + 1, size + len(line)
            if content >= SAMPLE_ROWS or (size > SAMPLE_BYTES and content > 3):
                break
    return find_layout([line.decode() for line in lines], access.location)


class CsvSource(TableSource):
    """One text table. Until it is `settled`, its types are those of the first rows."""

    format = "csv"

    def __init__(self, access: Access, *, threads: int = 1) -> None:
        super().__init__(access)
        self._warn = cache(warn)  # every pass over the file meets the same things
        self._layout = read_layout(access)
        self._splitter = Splitter(self._layout, self.location, self._warn)
        self._positions = {name: i for i, name in enumerate(self._layout.names)}
        self._settled = False
        self.rows = sum(self._map(lambda table: int(table.num_rows), [0], threads))
        everything = list(range(len(self._layout.names)))
        with closing(self._map(lambda table: table, everything, 1)) as tables:
            head = next((table for table in tables if table.num_rows), None)
        kinds = [
            pa.null() if head is None else self._convert(head[i][:SAMPLE_ROWS], pa.null()).type
            for i in everything
        ]
        self._describe(pa.schema(zip(self._layout.names, kinds, strict=True)))

    def _map(
        self, work: Callable[[Any], Result], positions: list[int], threads: int
    ) -> Generator[Result, None, None]:
        """Apply `work` to tables of cells, one for each block of the file."""
        with closing(line_blocks(self.access, self._warn)) as lines:
            yield from in_order(
                lambda block: work(self._splitter.cells(block, positions)),
                self._splitter.blocks(lines),
                threads=threads,
            )

    def _convert(self, cells: Any, least: Any) -> Any:
        comma = self._layout.decimal_comma
        return csv_cells.convert(cells.combine_chunks(), least, decimal_comma=comma)

    def _typed(self, kinds: dict[str, Any], threads: int) -> Generator[Any, None, None]:
        def convert(table: Any) -> Any:
            arrays = map(self._convert, table.columns, kinds.values())
            return pa.record_batch(list(arrays), names=list(kinds))

        return self._map(convert, [self._positions[key] for key in kinds], threads)

    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        kinds = {key: self.schema.field(key).type for key in keys}
        if self._settled:
            yield from self._typed(kinds, threads)
            return
        # The last row may change a column's type, so nothing is handed on before it is seen.
        while True:
            batches = list(self._typed(kinds, threads))
            if (found := _widest(kinds, [batch.schema for batch in batches])) == kinds:
                break
            kinds = found
        for key, kind in kinds.items():
            if kind == pa.string():
                self._explain_text(key, batches)
        huge = [key for key in keys if any(csv_cells.is_huge(batch[key]) for batch in batches)]
        if too_long := [key for key in huge if self._holds_integers(key)]:
            for key in too_long:
                remark = (
                    "Its integers do not fit in 64 bits, or are very long and mixed with nan. To "
                    "read them as rounded numbers, add '.0' to any one of them."
                )
                self.leaves[key] = replace(self.leaves[key], remark=remark)
            batches = list(self._typed(kinds | dict.fromkeys(too_long, pa.string()), threads))
        yield from batches

    def _holds_integers(self, key: str) -> bool:
        position = self._positions[key]
        with (
            reading(self.location),
            closing(
                self._map(lambda t: csv_cells.are_integers(t[0].combine_chunks()), [position], 1)
            ) as blocks,
        ):
            return all(blocks)

    def _explain_text(self, key: str, batches: list[Any]) -> None:
        row, comma = 1, self._layout.decimal_comma
        for batch in batches:
            # A true column of text shows in its first cells, and then costs next to nothing.
            for cells in (batch[key][:SAMPLE_ROWS], batch[key]):
                if (at := csv_cells.first_word(cells, decimal_comma=comma)) is not None:
                    cell = cells[at].as_py()
                    fix = (
                        "If that is to be a number, write it with a decimal "
                        f"{'comma' if comma else 'point'} and no unit or thousands separator, or "
                        "leave the cell empty."
                    )
                    fix = f"It repeats the header. {JOINED_FILES}" if cell == key else fix
                    remark = f"Data row {row + at:,} holds '{cell[:60]}'. {fix}"
                    self.leaves[key] = replace(self.leaves[key], remark=remark)
                    return
            row += batch.num_rows

    def verbatim(self) -> Generator[Any, None, None]:
        """All columns as text: as they were typed, apart from padding and decimal commas."""

        def respell(table: Any) -> Any:
            arrays = [self._convert(cells, pa.string()) for cells in table.columns]
            for i, field in enumerate(self.stored_schema):
                if self._layout.decimal_comma and field.type == pa.float64():
                    arrays[i] = csv_cells.as_plain_numbers(arrays[i], decimal_comma=True)
            batch = pa.record_batch(arrays, names=self.stored_schema.names)
            return self._with_constants(batch, self._constants)

        return self._map(respell, list(self._positions.values()), 1)

    def _survey(self, kinds: dict[str, Any], huge: set[str]) -> dict[str, Any]:
        def kinds_in(table: Any) -> Any:
            found = {}
            for key, cells in zip(kinds, table.columns, strict=True):
                values = self._convert(cells, kinds[key])
                is_code = pa.types.is_integer(values.type) and csv_cells.has_leading_zeros(cells)
                found[key] = pa.string() if is_code else values.type
                if csv_cells.is_huge(values):
                    huge.add(key)
            return pa.schema(found)

        with reading(self.location):
            return _widest(kinds, list(self._map(kinds_in, [self._positions[k] for k in kinds], 1)))

    @staticmethod
    def share_text(sources: Sequence["CsvSource"]) -> None:
        """A column that starts with empty cells is text if it is in another file."""
        text = {f.name for source in sources for f in source.stored_schema if f.type == pa.string()}
        for source in sources:
            fields = [
                f.with_type(pa.string()) if f.name in text and f.type == pa.null() else f
                for f in source.stored_schema
            ]
            source._describe(pa.schema(fields))

    @staticmethod
    def settled(sources: Sequence["CsvSource"], drop: Collection[str] = ()) -> list["CsvSource"]:
        """Twins of files with the same columns but `drop`, with types that hold every cell."""
        kinds = {f.name: f.type for f in sources[0].stored_schema if f.name not in drop}
        huge: set[str] = set()
        while True:
            found = _widest(kinds, [pa.schema(source._survey(kinds, huge)) for source in sources])
            if found == kinds:
                break
            kinds = found
        for key in huge:
            if all(source._holds_integers(key) for source in sources):
                kinds[key] = pa.string()
        twins = [copy(source) for source in sources]
        for twin in twins:
            twin._describe(
                pa.schema((f.name, kinds.get(f.name, f.type)) for f in twin.stored_schema)
            )
            twin._settled = True
        return twins


def _widest(kinds: dict[str, Any], schemas: list[Any]) -> dict[str, Any]:
    widest = dict(kinds)
    for schema in schemas:
        for field in schema:
            widest[field.name] = csv_cells.wider(widest[field.name], field.type)
    return widest
