"""Reading CSV and other text tables. A column's type is that of all its cells, not of the first."""

from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from qfactor_cli.expressions.arithmetic import EXACT_INTEGERS
from qfactor_cli.io.access import FileAccess, reading
from qfactor_cli.io.arrow import TableSource
from qfactor_cli.io.csv.layout import NO_VALUE, SAMPLE_ROWS, TableLayout, find_layout
from qfactor_cli.io.csv.text import JOINED_FILES, Splitter, line_blocks
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import warn

Result = TypeVar("Result")

SAMPLE_BYTES = 1 << 18
NUMBERS = (pa.int64(), pa.uint64(), pa.float64())
_TRIAL_CELLS = 64


def read_layout(access: FileAccess) -> TableLayout:
    """Read the first lines of a text table, and return its delimiter, header and decimal mark."""
    lines: list[bytes] = []
    rows = size = 0
    with closing(line_blocks(access, lambda _: None)) as blocks:
        for line in (line for block in blocks for line in block.splitlines()):
            lines.append(line)
            if line.strip() and not line.lstrip().startswith(b"#"):
                rows, size = rows + 1, size + len(line)
            if rows >= SAMPLE_ROWS or (size > SAMPLE_BYTES and rows > 3):
                break
    return find_layout([line.decode() for line in lines], access.location)


class CsvSource(TableSource):
    """One text table. Its column types are guessed from the first rows; see `with_final_types`."""

    format = "csv"

    def __init__(self, access: FileAccess, *, threads: int = 1) -> None:
        super().__init__(access)
        self._warn = cache(warn)  # every pass over the file meets the same things
        self._layout = read_layout(access)
        self._splitter = Splitter(self._layout, self.location, self._warn)
        self._positions = {name: i for i, name in enumerate(self._layout.names)}
        self._has_final_types = False
        self.rows = sum(self._map(lambda table: int(table.num_rows), [0], threads))
        positions = list(range(len(self._layout.names)))
        with closing(self._map(lambda table: table, positions)) as tables:
            head = next((table for table in tables if table.num_rows), None)
        types = [
            pa.null() if head is None else self._convert(head[i][:SAMPLE_ROWS], pa.null()).type
            for i in positions
        ]
        self._set_schema(pa.schema(zip(self._layout.names, types, strict=True)))

    def _map(
        self, work: Callable[[Any], Result], positions: list[int], threads: int = 1
    ) -> Generator[Result, None, None]:
        """Yield `work(table)` for each block, with the columns at `positions` as text."""
        with closing(line_blocks(self.access, self._warn)) as lines:
            yield from in_order(
                lambda block: work(self._splitter.cells(block, positions)),
                self._splitter.blocks(lines),
                threads=threads,
            )

    def _convert(self, cells: Any, narrowest: Any) -> Any:
        """Convert text cells to the Arrow type `narrowest`, or to a wider one if they need it."""
        comma = self._layout.decimal_comma
        return _convert_cells(cells.combine_chunks(), narrowest, decimal_comma=comma)

    def _typed_batches(self, types: dict[str, Any], threads: int) -> Generator[Any, None, None]:
        """Yield record batches of the columns in `types`, each of that type or a wider one."""

        def convert(table: Any) -> Any:
            arrays = map(self._convert, table.columns, types.values())
            return pa.record_batch(list(arrays), names=list(types))

        return self._map(convert, [self._positions[key] for key in types], threads)

    def _stored_batches(self, keys: list[str], threads: int) -> Generator[Any, None, None]:
        types = {key: self.schema.field(key).type for key in keys}
        if self._has_final_types:
            yield from self._typed_batches(types, threads)
            return
        # The last row may change a column's type, so nothing is handed on before it is seen.
        while True:
            batches = list(self._typed_batches(types, threads))
            if (needed := _widest(types, [batch.schema for batch in batches])) == types:
                break
            types = needed
        for key, arrow_type in types.items():
            if arrow_type == pa.string():
                self._explain_text(key, batches)
        huge = [key for key in keys if any(_has_huge_floats(batch[key]) for batch in batches)]
        if too_long := [key for key in huge if self._holds_integers(key)]:
            for key in too_long:
                remark = (
                    "Its integers do not fit in 64 bits, or are very long and mixed with nan. To "
                    "read them as rounded numbers, add '.0' to any one of them."
                )
                self.leaves[key] = replace(self.leaves[key], remark=remark)
                types[key] = pa.string()
            batches = list(self._typed_batches(types, threads))
        yield from batches

    def _holds_integers(self, key: str) -> bool:
        """Return whether every cell of the column is an integer, nan or empty."""
        blocks = self._map(lambda t: _are_integers(t[0].combine_chunks()), [self._positions[key]])
        with reading(self.location), closing(blocks):
            return all(blocks)

    def _explain_text(self, key: str, batches: list[Any]) -> None:
        """Note which cell made this column text, for the message if it is used as a number."""
        row = 1
        comma = self._layout.decimal_comma
        for batch in batches:
            # A true column of text shows in its first cells, and then costs next to nothing.
            for cells in (batch[key][:SAMPLE_ROWS], batch[key]):
                if (position := _first_non_number(cells, decimal_comma=comma)) is not None:
                    cell = cells[position].as_py()
                    fix = (
                        "If that is to be a number, write it with a decimal "
                        f"{'comma' if comma else 'point'} and no unit or thousands separator, or "
                        "leave the cell empty."
                    )
                    fix = f"It repeats the header. {JOINED_FILES}" if cell == key else fix
                    remark = f"Data row {row + position:,} holds '{cell[:60]}'. {fix}"
                    self.leaves[key] = replace(self.leaves[key], remark=remark)
                    return
            row += batch.num_rows

    def verbatim(self) -> Generator[Any, None, None]:
        """Yield batches of all columns as the text typed, apart from padding and decimal commas."""

        def respell(table: Any) -> Any:
            arrays = [self._convert(cells, pa.string()) for cells in table.columns]
            for i, field in enumerate(self.stored_schema):
                if self._layout.decimal_comma and field.type == pa.float64():
                    arrays[i] = _respell_numbers(arrays[i], decimal_comma=True)
            batch = pa.record_batch(arrays, names=self.stored_schema.names)
            return self._with_constants(batch, self._constants)

        return self._map(respell, list(self._positions.values()))

    def _required_types(self, types: dict[str, Any], huge: set[str]) -> dict[str, Any]:
        """Read the whole file, and return `types` widened as far as its cells require.

        Columns with floats too large to hold every integer are added to the set `huge`.
        """

        def schema_of(table: Any) -> Any:
            needed = {}
            for key, cells in zip(types, table.columns, strict=True):
                values = self._convert(cells, types[key])
                # A number could not keep the leading zeros of a code such as 007.
                is_code = pa.types.is_integer(values.type) and bool(
                    pc.any(pc.match_substring_regex(cells, r"^\s*0\d+\s*$")).as_py()
                )
                needed[key] = pa.string() if is_code else values.type
                if _has_huge_floats(values):
                    huge.add(key)
            return pa.schema(needed)

        with reading(self.location):
            return _widest(types, self._map(schema_of, [self._positions[key] for key in types]))

    @staticmethod
    def unify_text_columns(sources: Sequence["CsvSource"]) -> None:
        """Give the type text to columns that start empty in one file but hold text in another."""
        text = {f.name for source in sources for f in source.stored_schema if f.type == pa.string()}
        for source in sources:
            fields = [
                f.with_type(pa.string()) if f.name in text and f.type == pa.null() else f
                for f in source.stored_schema
            ]
            source._set_schema(pa.schema(fields))

    @staticmethod
    def with_final_types(
        sources: Sequence["CsvSource"], drop: Collection[str] = ()
    ) -> list["CsvSource"]:
        """Return copies of the sources with common types that hold every cell, but for `drop`."""
        types = {f.name: f.type for f in sources[0].stored_schema if f.name not in drop}
        huge: set[str] = set()
        while True:
            needed = _widest(types, [pa.schema(s._required_types(types, huge)) for s in sources])
            if needed == types:
                break
            types = needed
        for key in huge:
            if all(source._holds_integers(key) for source in sources):
                types[key] = pa.string()
        copies = [copy(source) for source in sources]
        for duplicate in copies:
            duplicate._set_schema(
                pa.schema((f.name, types.get(f.name, f.type)) for f in duplicate.stored_schema)
            )
            duplicate._has_final_types = True
        return copies


def _widest(types: dict[str, Any], schemas: Iterable[Any]) -> dict[str, Any]:
    """Return each column's type, widened to hold the column's type in all these schemas."""
    widest = dict(types)
    for schema in schemas:
        for field in schema:
            widest[field.name] = _wider_type(widest[field.name], field.type)
    return widest


def _wider_type(first: Any, second: Any) -> Any:
    """Return the narrowest Arrow type that may hold the values of both these types."""
    if first == second or pa.null() in (first, second):
        return second if first == pa.null() else first
    if first in NUMBERS and second in NUMBERS:
        return max(first, second, key=NUMBERS.index)
    return pa.string()


def _convert_cells(cells: Any, narrowest: Any, *, decimal_comma: bool) -> Any:
    """Convert text cells to the Arrow type `narrowest`, or the next wider that holds them."""
    if narrowest == pa.string():
        return pc.utf8_trim_whitespace(cells)
    types = NUMBERS[NUMBERS.index(narrowest) :] if narrowest in NUMBERS else NUMBERS
    if narrowest != pa.bool_() and not decimal_comma and len(cells):
        # The usual case needs no cleaning. Failing casts are slow, so try a few cells first.
        trial = _cast(cells[:_TRIAL_CELLS], types)
        if trial is not None and (numbers := _cast(cells, (trial.type,))) is not None:
            return numbers
    cleaned = _respell_numbers(cells, decimal_comma=decimal_comma)
    if cleaned.null_count == len(cleaned):
        return pa.nulls(len(cells), narrowest)
    if narrowest != pa.bool_() and (numbers := _cast(cleaned, types)) is not None:
        return numbers
    booleans = {"true", "false", None}
    if narrowest not in NUMBERS and set(pc.ascii_lower(cleaned).unique().to_pylist()) <= booleans:
        return pc.equal(pc.ascii_lower(cleaned), "true")
    return pc.utf8_trim_whitespace(cells)


def _respell_numbers(cells: Any, *, decimal_comma: bool) -> Any:
    """Respell numbers as Arrow parses them, and make null what stands for no value."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(NO_VALUE)), None, cells)
    if decimal_comma:
        # Here a point could only separate thousands. Swapping the marks makes such a cell fail.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
    data = cells.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    if not raw.isascii():
        cells = pc.replace_substring(cells, "−", "-")
    if b"+" in raw:
        cells = pc.replace_substring_regex(cells, r"^\+([\d.])", r"\1")
    if b"D" in raw or b"d" in raw:  # Fortran's exponent
        cells = pc.replace_substring_regex(cells, r"^(-?\d*\.\d*)[dD]([-+]?\d+)$", r"\1e\2")
    return cells


def _first_non_number(cells: Any, *, decimal_comma: bool) -> int | None:
    """Return the position of the first cell that is not a number, or None."""
    cleaned = _respell_numbers(cells, decimal_comma=decimal_comma)
    number = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)$"
    position: int = pc.index(pc.match_substring_regex(cleaned, number), False).as_py()
    return None if position < 0 else position


def _has_huge_floats(values: Any) -> bool:
    """Return whether these are floats so large that an integer would have lost digits."""
    is_float = values.type == pa.float64()
    return is_float and (pc.max(pc.abs(values)).as_py() or 0) >= EXACT_INTEGERS


def _are_integers(cells: Any) -> bool:
    """Return whether every text cell is an integer, nan or empty."""
    cleaned = _respell_numbers(cells, decimal_comma=False)
    return bool(
        pc.all(pc.match_substring_regex(cleaned, r"(?i)^-?(\d+|nan)$"), min_count=0).as_py()
    )


def _cast(cells: Any, types: tuple[Any, ...]) -> Any:
    """Cast text cells to the first of these Arrow types that holds them all, or return None."""
    for arrow_type in types:
        try:
            cells[:_TRIAL_CELLS].cast(arrow_type)
            return cells.cast(arrow_type)
        except pa.ArrowInvalid:
            continue
    return None
