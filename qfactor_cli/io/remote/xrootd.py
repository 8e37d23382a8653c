"""Files at root://, through XRootD's own client. It finds the user's proxy or token by itself."""

import importlib
import math
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from qfactor_cli.errors import InputError
from qfactor_cli.io.remote.file import CHANGED, Facts, RemoteFile
from qfactor_cli.io.remote.retry import PassingError, persist, timeout

# The client's codes for an answer that lacks a part, for a refused login, and for a bad address.
_PARTIAL, _REFUSED_LOGIN, _BAD_ADDRESS = 3, {203, 204}, {9, 13, 101}
# Its code for a server's error, and the numbers of those errors that waiting does not mend.
_FROM_SERVER = 400
_BAD_PATH, _NOT_FOUND, _FORBIDDEN, _FOLDER = {3000, 3002}, 3011, {3010, 3030}, {3015, 3016}
_PARTS = re.compile(r"([^/]+//[^/]*/)([^?]*)(.*)", re.DOTALL)


def _client() -> Any:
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
        raise PassingError("some of its servers did not answer" if status.ok else cause)
    kind = _AbsentError if error == _NOT_FOUND else InputError
    raise kind(f"Cannot read '{url}': {cause.rstrip('.')}. {fix}")


class _AbsentError(InputError):
    """The server has nothing under this path."""


class XrootdFile(RemoteFile):
    """A file that stays open on its server while a stream reads it."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._client, self._idle = _client(), list[Any]()

    def ask_facts(self) -> Facts:
        file, facts = self._open()
        _close(file)
        return facts

    def ask_bytes(self, start: int, stop: int) -> bytes:
        # The request takes the handle with it, so one that fails or hangs is never used again.
        file, facts = (self._idle.pop(), self.facts) if self._idle else self._open()
        try:
            if facts.size != self.facts.size:
                raise ValueError(CHANGED)
            data: bytes = _checked(self.url, file.read(start, stop - start))
        except BaseException:
            _close(file)
            raise
        self._idle.append(file)
        return data

    def rest(self) -> None:
        while self._idle:
            _close(self._idle.pop())

    def _open(self) -> tuple[Any, Facts]:
        file = self._client.File()
        _checked(self.url, file.open(self.url, self._client.flags.OpenFlags.READ))
        facts = _checked(self.url, file.stat())
        return file, Facts(facts.size, facts.modtime)


def _close(file: Any) -> None:
    # With a callback this does not wait for a server that may have gone.
    file.close(callback=lambda *_, kept_alive=file: None)


def matching_files(pattern: str) -> list[str]:
    """The files that a URL with *, ** or [...] in its path names, sorted as local ones are."""
    if not (parts := _PARTS.fullmatch(pattern)) or not re.search(r"[*[]", parts[2]):
        return [pattern]
    server, path, query = parts.groups()
    client = _client()
    flags, system = client.flags, client.FileSystem(server)

    def listing(folder: str) -> dict[str, bool]:
        """Each name, and whether it is a folder. LOCATE asks every server behind a redirector."""
        options = flags.DirListFlags.STAT | flags.DirListFlags.LOCATE | flags.DirListFlags.MERGE
        ask = partial(system.dirlist, (folder or ".") + query, options)
        try:
            entries = persist(pattern, lambda: _checked(pattern, ask()))
        except _AbsentError:
            return {}
        return {e.name: bool(e.statinfo.flags & flags.StatInfoFlags.IS_DIR) for e in entries}

    def walk(folder: str, names: Sequence[str]) -> Iterator[str]:
        first, *rest = names
        if rest and not re.search(r"[*[]", first):
            yield from walk(f"{folder}{first}/", rest)
            return
        if first == "**":
            yield from walk(folder, rest or ["*"])
        for name, is_folder in listing(folder).items():
            if not fnmatchcase(name, first) or (name.startswith(".") and first[0] != "."):
                continue
            if is_folder and (rest or first == "**"):
                yield from walk(f"{folder}{name}/", names if first == "**" else rest)
            elif not is_folder and not rest:
                yield folder + name

    if not (found := set(walk("", path.split("/")))):
        raise InputError(f"No file matches '{pattern}'. Check the folder and the pattern.")
    return [server + file + query for file in sorted(found, key=lambda file: file.split("/"))]
