"""Files at http:// and https://."""

import re
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import partial
from http.client import HTTPException, InvalidURL
from pathlib import Path
from typing import Any, BinaryIO
from urllib.error import HTTPError, URLError
from urllib.parse import quote
from urllib.request import Request, urlopen

from qfactor_cli.io.remote.downloads import Downloads, kept_downloads
from qfactor_cli.io.remote.file import CHANGED, FileStatus, RemoteFile
from qfactor_cli.io.remote.retry import TransientError, timeout, with_retries

TRANSIENT_STATUSES = {408, 425, 429, 500, 502, 503, 504}
_PARTIAL = 206


class HttpFile(RemoteFile):
    """A file that is read by ranges, or from a temporary copy once its server ignores them."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._has_ranges = True
        self._downloads = Downloads()

    def request_status(self) -> FileStatus:
        with self._get(0, 1) as response:
            size = _content_range(response)[1] if response.status == _PARTIAL else None
            self._has_ranges = size is not None
            if response.status != _PARTIAL:
                size = response.length
            return FileStatus(size or 0, *_version(response))

    def request_bytes(self, start: int, stop: int) -> bytes:
        with self._get(start, stop) as response:
            self._check_version(response)
            if response.status != _PARTIAL:
                self._has_ranges = False
                return b""
            if _content_range(response) not in ((start, self.status.size), (start, None)):
                raise ValueError(CHANGED)
            with _marking_transient_errors():
                return bytes(response.read())

    def read(self, start: int, stop: int) -> bytes:
        data = super().read(start, stop) if self._has_ranges else b""
        if self._has_ranges:
            return data
        with self.open() as file:
            file.seek(start)
            return file.read(stop - start)

    def open(self) -> BinaryIO:
        version = (self.url, self.status)
        if self._has_ranges:
            return super().open()
        download = partial(with_retries, self.url, times_itself=True)
        downloads = kept_downloads() or self._downloads
        return downloads.open(version, lambda path: download(partial(self._download_to, path)))

    def close(self) -> None:
        self._downloads.close()

    def _check_version(self, response: Any) -> None:
        """Raise if the response is from another version of the file than the first one was."""
        (modified, etag), first = _version(response), self.status
        old, new = (first.etag, etag) if first.etag and etag else (first.modified, modified)
        size = None if response.status == _PARTIAL else response.length
        if (old and new and old != new) or (size and first.size not in (0, size)):
            raise ValueError(CHANGED)

    def _download_to(self, path: Path) -> None:
        with self._get(0, None) as response, path.open("wb") as file:
            self._check_version(response)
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
        date = parsedate_to_datetime(text)
        # A date in asctime's form names no zone, but is in GMT too.
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return None


def _version(response: Any) -> tuple[float | None, str | None]:
    """Return the time of the file's last change and its ETag, as far as the response has them."""
    etag = response.headers.get("ETag", "").removeprefix("W/")
    return _parse_date(response.headers.get("Last-Modified", "")), etag or None


def _content_range(response: Any) -> tuple[int, int | None]:
    """Return the position of the response's first byte, and the whole file's size if given."""
    match = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
    if match is None:
        raise ValueError("the server did not say which part of the file it sent")
    return int(match[1]), None if match[2] == "*" else int(match[2])
