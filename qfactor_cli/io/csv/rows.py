"""Splitting the lines of a text table into cells."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.csv

from qfactor_cli.errors import InputError
from qfactor_cli.io.csv.layout import COMMENT, Layout
from qfactor_cli.io.csv.text import LONGEST_ROW_BYTES
from qfactor_cli.messages import Warn

JOINED_FILES = "Remove that line, or list the files in input.files rather than joining them."


class Splitter:
    """A parser of lines. It drops comments and blank lines, which pyarrow would take for rows."""

    def __init__(self, layout: Layout, location: str, warn: Warn) -> None:
        self._layout, self._location, self._warn = layout, location, warn
        self._delimiter = layout.delimiter.encode()
        self._width = len(layout.names) + layout.trailing_delimiter
        delimiter = re.escape(self._delimiter)
        opening = rb'(?<![^\n%s]) *"' % delimiter
        quoted = rb'(?P<quoted>%s[^"]*+(?:""[^"]*+)*+")' % opening
        comment = rb"(?P<comment>^%s.*\n)" % COMMENT.encode()
        self._opening = re.compile(opening)
        self._closed = re.compile(b"|".join([comment, quoted]), re.M)
        blank = rb"(?P<blank>^[ \t%s]*\n)" % delimiter
        self._untidy = re.compile(b"|".join([comment, blank, quoted]), re.M)
        self._suspect = re.compile(rb"\n[ \t%s]*[#\n]" % delimiter)

    def blocks(self, line_blocks: Iterable[bytes]) -> Iterator[bytes]:
        """The lines below the header, cut only outside quotes."""
        skip, rest = self._layout.skipped_lines, b""
        # Each column of each block has a fixed cost, so a very wide table needs larger blocks.
        least = min(self._width**2, LONGEST_ROW_BYTES // 2)
        for block in line_blocks:
            if skip:
                *skipped, block = block.split(b"\n", skip)
                skip -= len(skipped)
            rest += block
            if len(rest) < least:
                continue
            if not self._ends_in_quotes(rest):
                yield self._without_total(rest)
                rest = b""
            elif len(rest) > LONGEST_ROW_BYTES:
                break
        if self._ends_in_quotes(rest):
            raise InputError(
                f"'{self._location}' has a quote that is never closed, or it is truncated. "
                'Close the quote; inside quotes, write a quote as "".'
            )
        yield self._without_total(rest)

    def _without_total(self, block: bytes) -> bytes:
        """Refuse a spreadsheet's last line of sums, which would pass for an event."""
        last = block[-(1 << 16) :].rstrip().rpartition(b"\n")[2]
        label = last.partition(self._delimiter)[0]
        is_total = label.strip(b' ":').lower() in (b"total", b"totals", b"sum")
        if is_total and (b"\n" + block).count(b"\n" + label) == 1:
            raise self._ragged("totals rather than an event", last.decode(errors="replace"))
        return block

    def _ends_in_quotes(self, block: bytes) -> bool:
        if b'"' not in block or (block.count(b'"') % 2 == 0 and b"#" not in block):
            return False
        return self._opening.search(self._closed.sub(b"", block)) is not None

    def cells(self, block: bytes, positions: list[int]) -> Any:
        """A table of the columns at these positions, as text."""
        block = self._tidied(block)
        names = [str(position) for position in positions]
        if not block:
            return pa.table({name: pa.array([], pa.string()) for name in names})
        spare = str(self._width - 1) if self._layout.trailing_delimiter else None
        wanted = [*names, spare] if spare else names
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(self._width)],
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._layout.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid as error:
            if not (found := re.search(r"Expected \d+ columns, got (\d+): (.*)", str(error))):
                raise
            raise self._ragged(f"{found[1]} cells, not {self._width}", found[2]) from None
        if spare and (extra := [v for v in table[spare].unique().to_pylist() if v.strip()]):
            raise self._ragged("more cells than the header has names", extra[0])
        return table.select(names)

    def _ragged(self, what: str, row: str) -> InputError:
        # pyarrow cuts a long row short.
        if (
            row.split()
            and "".join(row[:90].split())[:40] == "".join(self._layout.header.split())[:40]
        ):
            return InputError(
                f"'{self._location}' repeats its header among the rows. {JOINED_FILES}"
            )
        return InputError(
            f"'{self._location}' has a row with {what}: '{row[:100]}'. Correct or remove it, or "
            "start it with '#'. If it is the last row, the file may be truncated."
        )

    def _tidied(self, block: bytes) -> bytes:
        if self._delimiter == b" ":
            block = _single_spaces(block)
        padded_quotes = b'"' in block and self._delimiter + b' "' in block
        if padded_quotes or self._suspect.search(b"\n" + block):
            block = self._untidy.sub(self._tidy, block)
        return block

    def _tidy(self, match: re.Match[bytes]) -> bytes:
        text = match[0]
        if match.lastgroup == "quoted":
            return text.lstrip(b" ")
        full_width = self._width > 1 and text.count(self._delimiter) == self._width - 1
        if full_width and match.lastgroup == "blank":
            self._warn(
                f"'{self._location}' has rows in which every cell is empty. They are skipped like "
                "blank lines, so the output has no rows for them."
            )
        elif full_width and self._layout.starts_with_text and not text.lstrip().startswith(b"# "):
            raise InputError(
                f"In '{self._location}', '{text.decode().strip()[:100]}' could be a comment or a "
                "row. Put its first cell in quotes to keep it, or a space after '#' to skip it."
            )
        return b""


def _single_spaces(block: bytes) -> bytes:
    if b'"' in block:
        block = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b" ", block)
    else:
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
