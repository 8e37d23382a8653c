"""Files at http:// and https://."""

import re
import socket
import ssl
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import partial
from http.client import HTTPException, InvalidURL
from pathlib import Path
from typing import Any, BinaryIO
from urllib.error import HTTPError, URLError
from urllib.parse import quote
from urllib.request import Request, urlopen

from qfactor_cli.io.remote.file import CHANGED, FileStatus, RemoteFile
from qfactor_cli.io.remote.retry import TransientError, timeout, with_retries

TRANSIENT_STATUSES = {408, 425, 429, 500, 502, 503, 504}
_PARTIAL = 206


class HttpFile(RemoteFile):
    """A file that is read by ranges, or from a temporary copy if its server ignores them."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._has_ranges = True
        self._download: tempfile.TemporaryDirectory[str] | None = None

    def request_status(self) -> FileStatus:
        with self._get(0, 1) as response:
            self._has_ranges = response.status == _PARTIAL
            size = _content_range(response)[1] if self._has_ranges else response.length or 0
            return FileStatus(size, _parse_date(response.headers.get("Last-Modified", "")))

    def request_bytes(self, start: int, stop: int) -> bytes:
        with self._get(start, stop) as response:
            if _content_range(response) != (start, self.status.size):
                raise ValueError(CHANGED)
            with _marking_transient_errors():
                return bytes(response.read())

    def open(self) -> BinaryIO:
        _ = self.status
        if self._has_ranges:
            return super().open()
        if self._download is None:
            self._download = tempfile.TemporaryDirectory(prefix="qfactor-")
            try:
                copy = partial(self._download_to, Path(self._download.name, "file"))
                with_retries(self.url, copy, times_itself=True)
            except BaseException:
                self.close()
                raise
        return Path(self._download.name, "file").open("rb")

    def close(self) -> None:
        if self._download is not None:
            self._download.cleanup()
            self._download = None

    def _download_to(self, path: Path) -> None:
        with self._get(0, None) as response, path.open("wb") as file:
            while True:
                with _marking_transient_errors():
                    if not (data := response.read(1 << 20)):
                        break
                file.write(data)
            if response.length:
                raise TransientError("the download ended early")

    def _get(self, start: int, stop: int | None) -> Any:
        """Request the bytes from `start` to `stop`, or the whole file if `stop` is None."""
        headers = {"Range": f"bytes={start}-{stop - 1}"} if stop else {}
        request = Request(quote(self.url, safe="%/:?&=#+@;,[]"), headers=headers)
        with _marking_transient_errors():
            return urlopen(request, timeout=timeout())


@contextmanager
def _marking_transient_errors() -> Iterator[None]:
    """Raise `TransientError` for network and server errors that a later attempt may not meet."""
    try:
        yield
    except HTTPError as error:
        error.close()
        if error.code in TRANSIENT_STATUSES:
            raise TransientError(
                error, _seconds_to_wait(error.headers.get("Retry-After", ""))
            ) from None
        raise
    except (OSError, HTTPException) as error:
        cause = error.reason if isinstance(error, URLError) else error
        is_unknown = isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN
        if is_unknown or isinstance(cause, str | InvalidURL | ssl.SSLCertVerificationError):
            raise
        raise TransientError(getattr(cause, "strerror", None) or cause) from None


def _seconds_to_wait(retry_after: str) -> float:
    """Return the number of seconds that a Retry-After header asks us to wait."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    return max(0, (_parse_date(retry_after) or 0) - time.time())


def _parse_date(text: str) -> float | None:
    """Convert an HTTP date to a Unix time, or to None if it is malformed."""
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(text).timestamp()
    return None


def _content_range(response: Any) -> tuple[int, int]:
    """Return the position of the response's first byte, and the size of the whole file."""
    match = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
    if match is None:
        raise ValueError("the server did not say which part of the file it sent")
    return int(match[1]), int(match[2])
