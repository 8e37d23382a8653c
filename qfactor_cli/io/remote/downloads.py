"""Temporary copies of files whose server cannot send parts of them."""

import tempfile
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO


class Downloads:
    """Files that are each fetched once, and removed by `close`."""

    def __init__(self) -> None:
        self._folders: dict[Hashable, tempfile.TemporaryDirectory[str]] = {}

    def open(self, version: Hashable, fetch: Callable[[Path], object]) -> BinaryIO:
        """Open the copy of this version of a file, which `fetch` writes if there is none."""
        if version not in self._folders:
            folder = tempfile.TemporaryDirectory(prefix="qfactor-")
            try:
                fetch(Path(folder.name, "file"))
            except BaseException:
                folder.cleanup()
                raise
            self._folders[version] = folder
        return Path(self._folders[version].name, "file").open("rb")

    def close(self) -> None:
        while self._folders:
            self._folders.popitem()[1].cleanup()


_kept: list[Downloads] = []


@contextmanager
def keeping_downloads() -> Iterator[None]:
    """Keep every download until the block ends, however often its file is opened and closed."""
    with closing(Downloads()) as downloads:
        _kept.append(downloads)
        try:
            yield
        finally:
            _kept.remove(downloads)


def kept_downloads() -> Downloads | None:
    """Return the downloads of the open `keeping_downloads` block, if there is one."""
    return _kept[0] if _kept else None
