"""Files at root://, through XRootD's own client. It finds the user's proxy or token by itself."""

import importlib
import math
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from qfactor_cli.errors import InputError
from qfactor_cli.io.remote.file import CHANGED, FileStatus, RemoteFile
from qfactor_cli.io.remote.retry import TransientError, timeout, with_retries

# The client's codes for an answer that lacks a part, for a refused login, and for a bad address.
_PARTIAL = 3
_REFUSED_LOGIN = {203, 204}
_BAD_ADDRESS = {9, 13, 101}
# Its code for a server's error, and the numbers of those errors that waiting does not mend.
_FROM_SERVER = 400
_BAD_PATH = {3000, 3002}
_NOT_FOUND = 3011
_FORBIDDEN = {3010, 3030}
_FOLDER = {3015, 3016}
_PARTS = re.compile(r"([^/]+//[^/]*/)([^?]*)(.*)", re.DOTALL)


def _client() -> Any:
    """Import XRootD's client, set its time-outs, and return the module."""
    try:
        client = importlib.import_module("XRootD.client")
    except ImportError:
        raise InputError(
            "Reading root:// needs XRootD's client. Install it: pip install 'qfactor-cli[xrootd]'"
        ) from None
    # Left alone, it tries for ten minutes and then avoids the server for half an hour.
    # Its XRD_ variables, if set, win over these.
    seconds = math.ceil(timeout())
    settings = {"ConnectionWindow": seconds, "ConnectionRetry": 1, "StreamErrorWindow": 0}
    for name, value in (settings | {"RequestTimeout": seconds, "TimeoutResolution": 1}).items():
        client.EnvPutInt(name, value)
    return client


def _checked(url: str, outcome: tuple[Any, Any]) -> Any:
    """Return the answer in XRootD's (status, answer), or raise an error that explains it."""
    status, answer = outcome
    if status.ok and status.code != _PARTIAL:
        return answer
    cause = re.sub(r"^\[\w+\] (Server responded with an error: )?", "", status.message).strip()
    error = status.errno if status.code == _FROM_SERVER else None
    if status.code in _REFUSED_LOGIN or error in _FORBIDDEN:
        fix = "Check the path, and that your proxy or token is valid."
    elif error in _FOLDER:
        fix = "For the files in a folder, write a pattern such as *.root."
    elif status.code in _BAD_ADDRESS or error in (*_BAD_PATH, _NOT_FOUND):
        fix = "Check the address. An absolute path follows two slashes, as in root://host//a.root."
    else:
        raise TransientError("some of its servers did not answer" if status.ok else cause)
    kind = _AbsentError if error == _NOT_FOUND else InputError
    raise kind(f"Cannot read '{url}': {cause.rstrip('.')}. {fix}")


class _AbsentError(InputError):
    """The server has nothing under this path."""


class XrootdFile(RemoteFile):
    """A file that stays open on its server while a stream reads it."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._client = _client()
        self._idle_handles: list[Any] = []

    def request_status(self) -> FileStatus:
        file, file_status = self._open()
        _close(file)
        return file_status

    def request_bytes(self, start: int, stop: int) -> bytes:
        # The request takes the handle with it, so one that fails or hangs is never used again.
        file, file_status = (
            (self._idle_handles.pop(), self.status) if self._idle_handles else self._open()
        )
        try:
            if file_status.size != self.status.size:
                raise ValueError(CHANGED)
            data: bytes = _checked(self.url, file.read(start, stop - start))
        except BaseException:
            _close(file)
            raise
        self._idle_handles.append(file)
        return data

    def release(self) -> None:
        while self._idle_handles:
            _close(self._idle_handles.pop())

    def _open(self) -> tuple[Any, FileStatus]:
        """Open the file on the server, and return its handle with its size and time."""
        file = self._client.File()
        _checked(self.url, file.open(self.url, self._client.flags.OpenFlags.READ))
        info = _checked(self.url, file.stat())
        return file, FileStatus(info.size, info.modtime)


def _close(file: Any) -> None:
    # With a callback this does not wait for a server that may have gone.
    file.close(callback=lambda *_, kept_alive=file: None)


def matching_files(pattern: str) -> list[str]:
    """Return the sorted URLs of the files that match a URL with *, ** or [...] in its path."""
    if not (parts := _PARTS.fullmatch(pattern)) or not re.search(r"[*[]", parts[2]):
        return [pattern]
    server, path, query = parts.groups()
    client = _client()
    flags, system = client.flags, client.FileSystem(server)

    def listing(folder: str) -> dict[str, bool]:
        """Return whether each name in a folder is itself a folder, asking every data server."""
        options = flags.DirListFlags.STAT | flags.DirListFlags.LOCATE | flags.DirListFlags.MERGE
        ask = partial(system.dirlist, (folder or ".") + query, options)
        try:
            entries = with_retries(pattern, lambda: _checked(pattern, ask()))
        except _AbsentError:
            return {}
        return {e.name: bool(e.statinfo.flags & flags.StatInfoFlags.IS_DIR) for e in entries}

    def walk(folder: str, patterns: Sequence[str]) -> Iterator[str]:
        """Yield the files below `folder` that match the remaining parts of the pattern."""
        first, *rest = patterns
        if rest and not re.search(r"[*[]", first):
            yield from walk(f"{folder}{first}/", rest)
            return
        if first == "**":
            yield from walk(folder, rest or ["*"])
        for name, is_folder in listing(folder).items():
            if not fnmatchcase(name, first) or (name.startswith(".") and first[0] != "."):
                continue
            if is_folder and (rest or first == "**"):
                yield from walk(f"{folder}{name}/", patterns if first == "**" else rest)
            elif not is_folder and not rest:
                yield folder + name

    if not (paths := set(walk("", path.split("/")))):
        raise InputError(f"No file matches '{pattern}'. Check the folder and the pattern.")
    return [server + file + query for file in sorted(paths, key=lambda file: file.split("/"))]
