"""Opening a local or remote file as a stream of bytes."""

import stat
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

import xxhash

from qfactor_cli.errors import InputError, QFactorError, explain_reading
from qfactor_cli.io.locations import is_url, is_xrootd
from qfactor_cli.io.remote.file import FileStatus, FsspecFile, RemoteFile
from qfactor_cli.io.remote.xrootd import XrootdFile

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


class FileAccess:
    """A local or remote file, reopened for each use so that a long chain keeps no file open."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._remote: RemoteFile | None = None

    def open(self) -> BinaryIO:
        if is_url(self.location):
            return self._remote_file().open()
        path = Path(self.location)
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"'{path}' is not a regular file. To read a pipe, use '--input -'.")
        return path.open("rb")

    @property
    def status(self) -> FileStatus:
        """What the server says of a remote file."""
        return self._remote_file().status

    def stamp(self) -> str | None:
        """Return a hash of a remote file's URL and status; None if the time is unreliable."""
        modified = self.status.modified
        if not modified or time.time() - modified < SETTLED_SECONDS:
            return None
        # A URL may hold a secret.
        return xxhash.xxh3_128_hexdigest(ascii((self.location, *self.status)).encode())

    def close(self) -> None:
        if self._remote is not None:
            self._remote.close()

    def _remote_file(self) -> RemoteFile:
        """Return the reader for this URL's protocol, which is made on first use."""
        if self._remote is None:
            if self.location.lower().startswith(("http://", "https://")):
                from qfactor_cli.io.remote.http import HttpFile

                self._remote = HttpFile(self.location)
            else:
                reader = XrootdFile if is_xrootd(self.location) else FsspecFile
                self._remote = reader(self.location)
        return self._remote


@contextmanager
def open_access(path: str) -> Iterator[FileAccess]:
    """Give access to a file within a `with` block, in which errors get the file's name."""
    with reading(path), closing(FileAccess(path)) as access:
        yield access
