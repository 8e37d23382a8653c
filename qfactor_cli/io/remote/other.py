"""Files at any other protocol that fsspec has a package for, such as s3://."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

import fsspec

from qfactor_cli.errors import InputError
from qfactor_cli.io.remote.file import Facts, RemoteFile
from qfactor_cli.io.remote.retry import PassingError, persist

_PASSING = {errno.EAGAIN, errno.EBUSY, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH}


class FsspecFile(RemoteFile):
    """A file that is read by exact ranges, since fsspec's streams read far ahead at each seek."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        # Some packages connect here.
        persist(url, self._find)

    def _find(self) -> None:
        try:
            with _network():
                self._system, self._path = fsspec.core.url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot open '{self.url}': {error}. Install fsspec's package for this protocol, "
                "or copy the file here."
            ) from error

    def ask_facts(self) -> Facts:
        with _network():
            return Facts(self._system.size(self._path))

    def ask_bytes(self, start: int, stop: int) -> bytes:
        with _network():
            return bytes(self._system.cat_file(self._path, start=start, end=stop))


@contextmanager
def _network() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Each package has classes of its own, with names like Python's.
        names = " ".join(kind.__name__ for kind in type(error).__mro__)
        if re.search("Connect|Timeout", names) or getattr(error, "errno", None) in _PASSING:
            raise PassingError(error) from None
        raise
