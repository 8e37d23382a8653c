"""The bytes of a local or remote file, read without background threads."""

import io
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.faults import explain_reading
from qfactor_cli.io.locations import is_url

TIMEOUT_SECONDS = 60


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
    """Opens one file as often as needed, so that a long chain holds no file descriptors."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._remote_size: int | None = None
        self._download: tempfile.TemporaryDirectory[str] | None = None

    def open(self) -> BinaryIO:
        if self.location.lower().startswith(("http://", "https://")):
            return self._open_http()
        if is_url(self.location):
            import fsspec

            try:
                filesystem, path = fsspec.core.url_to_fs(self.location)
            except (ImportError, ValueError) as error:
                raise InputError(
                    f"Cannot open '{self.location}': {error}. Install fsspec's package for this "
                    "protocol (fsspec-xrootd for root://), or copy the file here."
                ) from error
            return cast(BinaryIO, filesystem.open(path, "rb"))
        path = Path(self.location)
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"'{path}' is not a regular file. To read a pipe, use '--input -'.")
        return path.open("rb")

    def close(self) -> None:
        if self._download is not None:
            self._download.cleanup()
            self._download = None

    def _open_http(self) -> BinaryIO:
        if self._remote_size is None and self._download is None:
            with _get(self.location, 0, 1) as response:
                if response.status == 206:
                    self._remote_size = _content_range(response)[1]
                else:
                    self._keep(response)
        if self._download is not None:
            return Path(self._download.name, "file").open("rb")
        return io.BufferedReader(_RangeFile(self.location, self._remote_size or 0))

    def _keep(self, response: Any) -> None:
        """A server that ignores ranges sends the whole file, which is then read from disk."""
        self._download = tempfile.TemporaryDirectory(prefix="qfactor-")
        try:
            with Path(self._download.name, "file").open("wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise EOFError("the download ended early")
        except BaseException:
            self.close()
            raise


def _get(url: str, start: int, stop: int) -> Any:
    from urllib.error import HTTPError
    from urllib.parse import quote
    from urllib.request import Request, urlopen

    address = quote(url, safe="%/:?&=#+@;,[]")
    request = Request(address, headers={"Range": f"bytes={start}-{stop - 1}"})
    try:
        return urlopen(request, timeout=TIMEOUT_SECONDS)
    except HTTPError as error:
        error.close()
        raise


def _content_range(response: Any) -> tuple[int, int]:
    """The first byte that was sent, and the size of the whole file."""
    match = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
    if match is None:
        raise ValueError("the server did not say which part of the file it sent")
    return int(match[1]), int(match[2])


class _RangeFile(io.RawIOBase):
    def __init__(self, url: str, size: int) -> None:
        self._url, self._size, self._position = url, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if stop <= start:
            return 0
        with _get(self._url, start, stop) as response:
            if _content_range(response) != (start, self._size):
                raise ValueError("the file changed on the server while it was read")
            data = response.read()
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
