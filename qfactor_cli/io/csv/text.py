"""From the bytes of a text table, however compressed and encoded, to its cells of text."""

import codecs
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.csv

from qfactor_cli.config.syntax import BYTE_ORDER_MARKS
from qfactor_cli.errors import InputError
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.csv.layout import COMMENT, TableLayout
from qfactor_cli.messages import Warn

BLOCK_BYTES = 4 << 20
LONGEST_ROW_BYTES = 64 << 20

# For the bytes that are not UTF-8, as "surrogateescape" marks them.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}
JOINED_FILES = "Remove that line, or list the files in input.files rather than joining them."


def line_blocks(access: FileAccess, warn: Warn) -> Generator[bytes, None, None]:
    """Yield the file as UTF-8, in blocks of whole lines that each end in a line feed."""
    rest = b""
    for data in _recoded(access):
        if b"\0" in data:
            raise _nul_byte_error(access)
        data = rest + data
        # A final CR may be the first half of a CRLF.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        rest = data[end:]
        if len(rest) > LONGEST_ROW_BYTES:
            raise InputError(f"'{access.location}' is not a table: a line exceeds 64 MiB.")
        if end:
            yield _normalised(data[:end], access.location, warn)
    # DOS programs end a file with Ctrl-Z.
    if rest := rest.rstrip(b"\x1a"):
        yield _normalised(rest + b"\n", access.location, warn)


def _nul_byte_error(access: FileAccess) -> InputError:
    """Return the error for a file with a NUL byte: it is either binary or has a damaged line."""
    number, line = 1, b""
    with closing(_recoded(access)) as blocks:
        for data in blocks:
            before, nul, after = data.partition(b"\0")
            text = line + before
            # A final CR may be the first half of a CRLF.
            *complete_lines, line = re.split(
                rb"\r{0,2}\n|\r" + (b"" if nul else rb"(?!\r?\Z)"), text
            )
            number += len(complete_lines)
            if nul:
                break
    if number == 1 or re.search(rb"[\x01-\x08\x0e-\x19]", text):
        return InputError(
            f"'{access.location}' is not a ROOT, Parquet, Arrow or text file, or it is "
            "damaged. If it is a compressed ROOT, Parquet or Arrow file, unpack it first."
        )
    row = line[-60:] + nul + re.split(rb"[\r\n]", after[:20])[0]
    shown = repr(row.decode(errors="replace")).replace(r"\x00", r"\0")
    return InputError(
        f"'{access.location}' has a NUL byte in line {number:,}: {shown}. Correct or remove that "
        "row. If a crash or a full disk left it there, make the file again."
    )


def _normalised(block: bytes, location: str, warn: Warn) -> bytes:
    """Return the block as valid UTF-8, with Unix line endings and no byte order marks."""
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if block.isascii():
        return block
    try:
        block.decode()
    except UnicodeDecodeError:
        warn(
            f"'{location}' is not UTF-8, so other bytes are read as Windows-1252. Numbers are not "
            "affected; if names or text look wrong, save the file as UTF-8."
        )
        block = block.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
    return block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _recoded(access: FileAccess) -> Generator[bytes, None, None]:
    """Yield the decompressed file in blocks, converting UTF-16 and UTF-32 to UTF-8."""
    with _unpacked(access) as stream:
        data = stream.read(BLOCK_BYTES)
        encoding = _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        while data:
            yield decoder.decode(data).encode() if decoder else data
            data = stream.read(BLOCK_BYTES)
        if decoder:
            decoder.decode(b"", final=True)


def _wide_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte order mark or UTF-16's zero bytes reveal, or None."""
    if marked := [encoding for mark, encoding in BYTE_ORDER_MARKS.items() if head.startswith(mark)]:
        return marked[0]
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = head[0:400:2], head[1:400:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None


@contextmanager
def _unpacked(access: FileAccess) -> Iterator[Any]:
    """Open the file, decompressing gzip, bzip2, xz or zstd as it is read."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(access.open())
        head = stream.read(10)
        stream.seek(0)
        if head.startswith(b"\x1f\x8b"):
            import gzip

            stream = gzip.GzipFile(fileobj=stream)
        elif head.startswith(b"BZh") and head.endswith(b"1AY&SY"):
            import bz2

            stream = bz2.BZ2File(stream)
        elif head.startswith(b"\xfd7zXZ"):
            import lzma

            stream = lzma.LZMAFile(stream)  # noqa: SIM115
        elif head.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(stream, "zstd")
        yield stack.enter_context(stream)


class Splitter:
    """A parser of lines. It drops comments and blank lines, which pyarrow would take for rows."""

    def __init__(self, layout: TableLayout, location: str, warn: Warn) -> None:
        self._layout = layout
        self._location = location
        self._warn = warn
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
        """Yield the lines below the header, in blocks that never end inside a quoted cell."""
        skip = self._layout.skipped_lines
        rest = b""
        # Each column of each block has a fixed cost, so a very wide table needs larger blocks.
        least_bytes = min(self._width**2, LONGEST_ROW_BYTES // 2)
        for block in line_blocks:
            if skip:
                *skipped, block = block.split(b"\n", skip)
                skip -= len(skipped)
            rest += block
            if len(rest) < least_bytes:
                continue
            if not self._ends_in_quotes(rest):
                yield self._refuse_totals(rest)
                rest = b""
            elif len(rest) > LONGEST_ROW_BYTES:
                break
        if self._ends_in_quotes(rest):
            raise InputError(
                f"'{self._location}' has a quote that is never closed, or it is truncated. "
                'Close the quote; inside quotes, write a quote as "".'
            )
        yield self._refuse_totals(rest)

    def _refuse_totals(self, block: bytes) -> bytes:
        """Return the block, or raise if it ends in a spreadsheet's line of totals."""
        last = block[-(1 << 16) :].rstrip().rpartition(b"\n")[2]
        label = last.partition(self._delimiter)[0]
        is_total = label.strip(b' ":').lower() in (b"total", b"totals", b"sum")
        if is_total and (b"\n" + block).count(b"\n" + label) == 1:
            raise self._bad_row_error("totals rather than an event", last.decode(errors="replace"))
        return block

    def _ends_in_quotes(self, block: bytes) -> bool:
        """Return whether the block ends inside a quoted cell."""
        if b'"' not in block or (block.count(b'"') % 2 == 0 and b"#" not in block):
            return False
        return self._opening.search(self._closed.sub(b"", block)) is not None

    def cells(self, block: bytes, positions: list[int]) -> Any:
        """Parse a block of lines into an Arrow table of text, with the columns at `positions`."""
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
            if not (match := re.search(r"Expected \d+ columns, got (\d+): (.*)", str(error))):
                raise
            raise self._bad_row_error(f"{match[1]} cells, not {self._width}", match[2]) from None
        if spare and (extra := [v for v in table[spare].unique().to_pylist() if v.strip()]):
            raise self._bad_row_error("more cells than the header has names", extra[0])
        return table.select(names)

    def _bad_row_error(self, what: str, row: str) -> InputError:
        """Return the error for a malformed row. `what` says what the row holds."""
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
        """Return the block without comments, blank lines and spaces before opening quotes."""
        if self._delimiter == b" ":
            block = _single_spaces(block)
        padded_quotes = b'"' in block and self._delimiter + b' "' in block
        if padded_quotes or self._suspect.search(b"\n" + block):
            block = self._untidy.sub(self._tidy, block)
        return block

    def _tidy(self, match: re.Match[bytes]) -> bytes:
        """Return the replacement for a matched comment, blank line or quoted cell."""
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
    """Reduce each run of spaces and tabs outside quotes to one space, and strip each line."""
    if b'"' in block:
        block = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b" ", block)
    else:
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
