"""The bytes of a local or remote file."""

import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import xxhash

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.faults import explain_reading
from qfactor_cli.io.locations import is_url, is_xrootd
from qfactor_cli.io.remote.file import RemoteFile

# A server gives whole seconds by its own clock, so a fresh file could change again unseen.
SETTLED_SECONDS = 60


@contextmanager
def reading(location: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a message that names the file."""
    try:
        yield
    except QFactorError:
        raise
    except Exception as error:
        raise explain_reading(error, location, is_remote=is_url(location)) from error


class Access:
    """One file, opened as often as needed, so that a long chain holds no file descriptors."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._remote: RemoteFile | None = None

    def open(self) -> BinaryIO:
        if is_url(self.location):
            return self._on_server().open()
        path = Path(self.location)
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"'{path}' is not a regular file. To read a pipe, use '--input -'.")
        return path.open("rb")

    def stamp(self) -> str | None:
        """For a URL, a text that changes whenever the file does, if the server can tell."""
        size, modified = self._on_server().facts
        if not modified or time.time() - modified < SETTLED_SECONDS:
            return None
        # A URL may hold a secret.
        return xxhash.xxh3_128_hexdigest(ascii((self.location, size, modified)).encode())

    def close(self) -> None:
        if self._remote is not None:
            self._remote.close()

    def _on_server(self) -> RemoteFile:
        if self._remote is None:
            self._remote = _protocol(self.location)(self.location)
        return self._remote


def _protocol(url: str) -> type[RemoteFile]:
    if url.lower().startswith(("http://", "https://")):
        from qfactor_cli.io.remote.http import HttpFile

        return HttpFile
    if is_xrootd(url):
        from qfactor_cli.io.remote.xrootd import XrootdFile

        return XrootdFile
    from qfactor_cli.io.remote.other import FsspecFile

    return FsspecFile
