"""From the bytes of a text table, however compressed and encoded, to blocks of UTF-8 lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from qfactor_cli.config.syntax import BYTE_ORDER_MARKS
from qfactor_cli.errors import InputError
from qfactor_cli.io.access import Access
from qfactor_cli.messages import Warn

BLOCK_BYTES = 4 << 20
LONGEST_ROW_BYTES = 64 << 20

# For the bytes that are not UTF-8, as "surrogateescape" marks them.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def line_blocks(access: Access, warn: Warn) -> Generator[bytes, None, None]:
    """Blocks of whole lines, each of which ends in a line feed."""
    rest = b""
    for data in _recoded(access):
        if b"\0" in data:
            raise _holds_nul(access)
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


def _holds_nul(access: Access) -> InputError:
    """Either it is no text at all, or one of its lines is damaged."""
    number, line = 1, b""
    with closing(_recoded(access)) as blocks:
        for data in blocks:
            before, nul, after = data.partition(b"\0")
            text = line + before
            # A final CR may be the first half of a CRLF.
            *whole, line = re.split(rb"\r{0,2}\n|\r" + (b"" if nul else rb"(?!\r?\Z)"), text)
            number += len(whole)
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


def _recoded(access: Access) -> Generator[bytes, None, None]:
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
    if marked := [encoding for mark, encoding in BYTE_ORDER_MARKS.items() if head.startswith(mark)]:
        return marked[0]
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = head[0:400:2], head[1:400:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None


@contextmanager
def _unpacked(access: Access) -> Iterator[Any]:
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
            import pyarrow as pa

            stream = pa.CompressedInputStream(stream, "zstd")
        yield stack.enter_context(stream)
