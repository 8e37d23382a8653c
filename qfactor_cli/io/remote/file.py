"""A file on a server as a seekable stream, and its reader for the protocols that fsspec has."""

import errno
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from qfactor_cli.errors import InputError
from qfactor_cli.io.remote.retry import TransientError, with_retries

# One request must be answered within the time-out, so its size sets the slowest usable network.
PIECE_BYTES = 2 << 20
CHANGED = "the file changed on the server while it was read, or its mirrors differ"
_TRANSIENT = {errno.EAGAIN, errno.EBUSY, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH}


class FileStatus(NamedTuple):
    """The size in bytes, the modification time and the version that a server reports for a file."""

    size: int
    modified: float | None = None
    etag: str | None = None


class RemoteFile(ABC):
    """A file on a server. The `request_` methods try once, and may raise `TransientError`."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._status: FileStatus | None = None

    @abstractmethod
    def request_status(self) -> FileStatus: ...

    @abstractmethod
    def request_bytes(self, start: int, stop: int) -> bytes: ...

    @property
    def status(self) -> FileStatus:
        if self._status is None:
            self._status = with_retries(self.url, self.request_status)
        return self._status

    def read(self, start: int, stop: int) -> bytes:
        """Return these bytes of the file, trying again if need be."""
        return with_retries(self.url, partial(self.request_bytes, start, stop))

    def open(self) -> BinaryIO:
        return io.BufferedReader(_Stream(self, self.status.size))

    def release(self) -> None:  # noqa: B027
        """Release the file's handles on the server, after a stream has been closed."""

    def close(self) -> None:  # noqa: B027
        """Remove any temporary local copy of the file."""


class _Stream(io.RawIOBase):
    """A seekable stream over a remote file."""

    def __init__(self, file: RemoteFile, size: int) -> None:
        self._file = file
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        stop = min(start + min(len(buffer), PIECE_BYTES), self._size)
        if stop <= start:
            return 0
        data = self._file.read(start, stop)
        if not data:
            raise ValueError(CHANGED)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            self._file.release()
        super().close()


class FsspecFile(RemoteFile):
    """A file at s3:// or the like, read by exact ranges since fsspec's streams read ahead."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        from fsspec.core import url_to_fs

        # Some packages connect here.
        with_retries(url, partial(self._connect, url_to_fs))

    def _connect(self, url_to_fs: Any) -> None:
        try:
            with _marking_transient_errors():
                self._system, self._path = url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot open '{self.url}': {error}. Install fsspec's package for this protocol, "
                "or copy the file here."
            ) from error

    def request_status(self) -> FileStatus:
        with _marking_transient_errors():
            return FileStatus(self._system.size(self._path))

    def request_bytes(self, start: int, stop: int) -> bytes:
        with _marking_transient_errors():
            return bytes(self._system.cat_file(self._path, start=start, end=stop))


@contextmanager
def _marking_transient_errors() -> Iterator[None]:
    """Raise `TransientError` for connection errors and time-outs, which may not recur."""
    try:
        yield
    except Exception as error:
        # Each package has classes of its own, with names like Python's.
        names = " ".join(kind.__name__ for kind in type(error).__mro__)
        if re.search("Connect|Timeout", names) or getattr(error, "errno", None) in _TRANSIENT:
            raise TransientError(error) from None
        raise
