"""Opening a ROOT file with uproot, on bytes that we fetch."""

import io
import threading
from abc import abstractmethod
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import uproot
import xxhash

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Column
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.source import Leaf, Source

# Baskets closer together than this are fetched at once, which saves round trips to a server.
GAP_BYTES = 1 << 15


@contextmanager
def open_root(access: FileAccess) -> Iterator[Any]:
    """Open a ROOT file with uproot, and give its top directory. A truncated file is refused."""
    with access.open() as stream:
        # uproot would keep the first layout that it meets of a user's class, for all files.
        classes = {n: c for n, c in uproot.classes.items() if c.__module__ != "uproot.dynamic"}
        file = uproot.ReadOnlyFile(
            access.location, handler=_Bytes, stream=stream, array_cache=None, custom_classes=classes
        )
        if file.source.num_bytes < file.fEND:
            raise InputError(
                f"'{access.location}' is truncated: it has {file.source.num_bytes:,} of "
                f"{file.fEND:,} bytes. Copy or make it again."
            )
        yield file.root_directory


class RootSource(Source):
    """A table in a ROOT file."""

    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        with open_root(self.access) as directory:
            yield from self.read_from(directory, leaves, threads)

    @abstractmethod
    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        """Yield batches of these leaves, given the top directory of the open file."""


def check_checksum(data: Any) -> None:
    """Raise unless the last 8 bytes of an RNTuple's part are the XXH3 hash of the rest."""
    if xxhash.xxh3_64_intdigest(data[:-8]) != int.from_bytes(data[-8:], "little"):
        raise ValueError("a part of the RNTuple fails its checksum")


class _Bytes(uproot.source.chunk.Source):  # type: ignore[misc]
    """A source of bytes for uproot. Its own leaves a thread running, which makes a fork unsafe."""

    def __init__(self, path: str, *, stream: BinaryIO, **options: Any) -> None:
        super().__init__()
        self._stream = stream
        self._file_path = path
        self._num_bytes = stream.seek(0, io.SEEK_END)
        self._lock = threading.Lock()
        # The ranges that an XXH3 checksum follows. uproot does not check those of RNTuple pages.
        self.checksummed: set[tuple[int, int]] = set()

    def __exit__(self, *exception: object) -> None:
        """The stream is closed by whoever opened it."""

    @property
    def closed(self) -> bool:
        return self._stream.closed

    def chunk(self, start: int, stop: int) -> Any:
        """Give uproot one range of bytes, after verifying its checksum if it has one."""
        if (start, stop) not in self.checksummed:
            return self._chunk(start, stop, self._fetch(start, stop))
        data = self._fetch(start, stop + 8)
        check_checksum(data)
        return self._chunk(start, stop, data[:-8])

    def chunks(self, ranges: list[tuple[int, int]], notifications: Any) -> list[Any]:
        """Give uproot several ranges of bytes, fetching nearby ranges in one read."""
        runs: list[list[tuple[int, int]]] = []
        for start, stop in ranges:
            if runs and 0 <= start - runs[-1][-1][1] <= GAP_BYTES:
                runs[-1].append((start, stop))
            else:
                runs.append([(start, stop)])
        chunks = []
        for run in runs:
            first = run[0][0]
            data = self._fetch(first, run[-1][1])
            chunks += [self._chunk(a, b, data[a - first : b - first]) for a, b in run]
        for chunk in chunks:
            notifications.put(chunk)
        return chunks

    def _fetch(self, start: int, stop: int) -> Any:
        with self._lock:
            self._stream.seek(start)
            data = self._stream.read(max(0, min(stop, self._num_bytes) - start))
        return np.frombuffer(data, np.uint8)

    def _chunk(self, start: int, stop: int, data: Any) -> Any:
        future = uproot.source.futures.TrivialFuture(data)
        return uproot.source.chunk.Chunk(self, start, stop, future)
