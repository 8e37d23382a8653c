"""The files of a work folder: arrays and a description, under one checksum.

Layout: the arrays, each starting on a multiple of 64 bytes; the description as JSON; its length as
8 bytes; then the xxh3-128 of everything before.
"""

import json
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash

from qfactor_cli import spill
from qfactor_cli.arrays import Records
from qfactor_cli.errors import QFactorError
from qfactor_cli.files import atomic

ALIGNMENT = 64
_LENGTH_BYTES, _CHECKSUM_BYTES = 8, 16
_READ_BYTES, _WRITE_BYTES = 1 << 19, 1 << 26


class DamagedError(QFactorError):
    """A work file is absent, cut short or corrupted."""


class BundleWriter:
    """The writer of one such file. Without a file, it only works out the checksum."""

    def __init__(self, file: BinaryIO | None = None) -> None:
        self.description: dict[str, Any] = {}
        self._file = file
        self._checksum = xxhash.xxh3_128()
        self._size = 0
        self._arrays: dict[str, tuple[str, tuple[int, ...], int]] = {}

    def _write(self, data: Any) -> None:
        self._checksum.update(data)
        self._size += len(data)
        if self._file:
            self._file.write(data)

    def add(self, name: str, array: Records) -> None:
        self._write(bytes(-self._size % ALIGNMENT))
        self._arrays[name] = (array.dtype.str, array.shape, self._size)
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for start in spill.releasing(range(0, data.size, _WRITE_BYTES)):
            self._write(data[start : start + _WRITE_BYTES].data)

    def finish(self) -> str:
        text = json.dumps({"description": self.description, "arrays": self._arrays}).encode()
        self._write(text + len(text).to_bytes(_LENGTH_BYTES, "little"))
        if self._file:
            self._file.write(self._checksum.digest())
        return self._checksum.hexdigest()


@contextmanager
def write_bundle(path: Path) -> Iterator[BundleWriter]:
    try:
        with atomic(path) as temporary, temporary.open("wb") as file:
            yield (writer := BundleWriter(file))
            writer.finish()
    except BrokenPipeError:
        raise
    except FileNotFoundError:
        raise QFactorError(
            f"{path.parent} has gone: another run of this output finished first, or it was deleted."
        ) from None
    except OSError as error:
        raise QFactorError(
            f"Cannot write {path}: {error.strerror}. Make room, or choose another place with "
            "--work-dir, then run the same command to go on."
        ) from None


class Bundle:
    """One such file. Opening it reads only its description, and `verify` reads it all."""

    def __init__(self, path: Path) -> None:
        self.path, self.checksum = path, ""
        with self._opened() as file:
            self._size = file.seek(-_CHECKSUM_BYTES - _LENGTH_BYTES, os.SEEK_END) + _LENGTH_BYTES
            length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
            self.checksum = file.read().hex()
            file.seek(self._size - _LENGTH_BYTES - length)
            contents = json.loads(file.read(length))
            self.description: dict[str, Any] = contents["description"]
            self._arrays: dict[str, Any] = contents["arrays"]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with self.path.open("rb", buffering=0) as file:
                # A second job may have replaced the file with one that is laid out otherwise.
                if self.checksum and self._checksum_in(file) != self.checksum:
                    raise ValueError
                yield file
        except (OSError, ValueError, KeyError, TypeError, OverflowError):
            state = "is damaged" if self.path.exists() else "has gone"
            raise DamagedError(f"{self.path} {state}. Run the same command again.") from None

    def _checksum_in(self, file: BinaryIO) -> str:
        return os.pread(file.fileno(), _CHECKSUM_BYTES, self._size).hex()

    def verify(self) -> None:
        checksum, buffer = xxhash.xxh3_128(), memoryview(bytearray(_READ_BYTES))
        with self._opened() as file:
            for start in range(0, self._size, _READ_BYTES):
                checksum.update(buffer[: file.readinto(buffer[: self._size - start])])
            if checksum.hexdigest() != self.checksum:
                raise ValueError

    def mapped(self) -> dict[str, Records]:
        """Return all arrays, in memory that every process which maps them shares."""
        with self._opened() as file:
            # Copy-on-write, since Numba would compile a second time for read-only arrays.
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
            return {
                name: np.ndarray(shape, kind, memory, offset)
                for name, (kind, shape, offset) in self._arrays.items()
            }

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Records:
        """Read some rows of one array, without keeping the file open."""
        with self._opened() as file:
            kind, (length, *rest), offset = self._arrays[name]
            rows = np.empty(((length if stop is None else stop) - start, *rest), kind)
            file.seek(offset + start * rows.strides[0])
            target = rows.reshape(-1).view(np.uint8).data
            while target.nbytes:
                if not (size := file.readinto(target)):
                    raise ValueError
                target = target[size:]
        return rows
