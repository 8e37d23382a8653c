"""What each protocol must offer, and the stream that readers get of it."""

import io
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from qfactor_cli.io.remote.retry import persist

# One request must be answered within the time-out, so its size sets the slowest usable network.
PIECE_BYTES = 2 << 20
CHANGED = "the file changed on the server while it was read"


class Facts(NamedTuple):
    """What a server says of a file."""

    size: int
    modified: float | None = None


class RemoteFile(ABC):
    """A file on a server. `ask_facts` and `ask_bytes` try once, and may raise `PassingError`."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._facts: Facts | None = None

    @abstractmethod
    def ask_facts(self) -> Facts: ...

    @abstractmethod
    def ask_bytes(self, start: int, stop: int) -> bytes: ...

    @property
    def facts(self) -> Facts:
        if self._facts is None:
            self._facts = persist(self.url, self.ask_facts)
        return self._facts

    def open(self) -> BinaryIO:
        return io.BufferedReader(_Stream(self, self.facts.size))

    def rest(self) -> None:  # noqa: B027
        """A stream has been closed, so let go of the file on the server."""

    def close(self) -> None:  # noqa: B027
        """Remove what is kept on this machine."""


class _Stream(io.RawIOBase):
    """A seekable stream over a remote file, which tries each request again if need be."""

    def __init__(self, file: RemoteFile, size: int) -> None:
        self._file, self._size, self._position = file, size, 0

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
        data = persist(self._file.url, partial(self._file.ask_bytes, start, stop))
        if not data:
            raise ValueError(CHANGED)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            self._file.rest()
        super().close()
