"""The work folder: a cache of the prepared events and of finished chunks.

Each state of the config, the inputs and the program has its own subfolder, named by a hash of
them, so work from another state is never read.
"""

import fcntl
import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from qfactor_cli.errors import QFactorError
from qfactor_cli.files import atomic

SUFFIX = ".qfactor-work"
FINGERPRINTS, PREPARED = "qfactor-fingerprints.json", "prepared.qf"

_KEY = re.compile("[0-9a-f]{16}")
_IDENTITY, _LOCK, _SUBMIT_LOCK = "identity.json", "lock", "qfactor-submit.lock"


class Chunk(NamedTuple):
    """One part of the fits: `number` of `total`, counted from 0."""

    number: int
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    def positions(self, size: int) -> range:
        return range(self.number * size // self.total, (self.number + 1) * size // self.total)


def as_ranges(numbers: Iterable[int]) -> str:
    """Write ascending numbers as ranges, as in `0-3,7`."""
    runs = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ranges = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in ranges)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock on `path`. Without locks the work is done twice, with the same result."""
    with ExitStack() as stack:
        with suppress(OSError):
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def folder_beside(output: str) -> Path:
    """Return the default work folder of an output."""
    fixed, stem, rest = output.partition("{stem}")
    return Path(
        fixed + ("each" if stem else "") + rest.replace("{stem}", "").replace("/", "-") + SUFFIX
    )


class WorkFolder:
    """The work folder, as one state of the config, the inputs and the program sees it."""

    def __init__(self, root: Path, key: str) -> None:
        self.root, self.path = root, root / key
        self.prepared = self.path / PREPARED
        self.farm = self.path / "farm"
        self._new_parents = [parent for parent in root.parents if not os.path.lexists(parent)]

    def chunk_path(self, chunk: Chunk) -> Path:
        return self.path / f"chunk-{chunk.number}-of-{chunk.total}.qf"

    def create(self, identity: dict[str, Any]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with atomic(self.path / _IDENTITY) as temporary:
                temporary.write_text(json.dumps(identity))
        except OSError as error:
            raise QFactorError(
                f"Cannot write in the work folder {self.root}: {error.strerror}. Make room, or "
                "choose another place with --work-dir."
            ) from None

    def divisions(self) -> list[int]:
        """Return the numbers of chunks that work here was cut into, the most complete first."""
        names = (re.fullmatch(r"chunk-\d+-of-([1-9]\d*)\.qf", p.name) for p in self.path.glob("*"))
        present = Counter(int(name[1]) for name in names if name)
        return sorted(present, key=lambda total: (-present[total] / total, total))

    def _other_folders(self) -> list[Path]:
        return [p for p in sorted(self.root.glob("*")) if _KEY.fullmatch(p.name) and p != self.path]

    def others(self) -> dict[Path, dict[str, Any]]:
        """Return the identity of each subfolder that another config, input or program made."""
        identities = {}
        for path in self._other_folders():
            with suppress(OSError, ValueError, TypeError):
                identities[path] = dict(json.loads((path / _IDENTITY).read_text()))
        return identities

    def has_farm(self) -> bool:
        """Tell whether job files were written here, for any state."""
        return any(self.root.glob(f"*/{self.farm.name}"))

    def locked(self) -> AbstractContextManager[None]:
        """Wait for whoever else is preparing."""
        return _locked(self.path / _LOCK)

    def submitting(self) -> AbstractContextManager[None]:
        """Wait for whoever else is submitting, from any state."""
        return _locked(self.root / _SUBMIT_LOCK)

    def remove_if_unused(self) -> None:
        if {path.name for path in self.path.glob("*")} <= {_IDENTITY, _LOCK}:
            self._delete([self.path])
            with suppress(OSError):
                for parent in self._new_parents:
                    parent.rmdir()

    def remove(self, *, keep_farm: bool = False) -> None:
        """Delete the finished work. `keep_farm` spares the job files and logs."""
        # A folder of our own naming belongs to one output, so the rest of it is out of date.
        stale = self._other_folders() if self.root.name.endswith(SUFFIX) else []
        if keep_farm:
            for path in (*self.path.glob("*.qf"), *self.path.glob(".*.tmp")):
                path.unlink(missing_ok=True)
        self._delete(stale if keep_farm else [self.path, *stale])

    def _delete(self, subfolders: list[Path]) -> None:
        """Delete these subfolders, and the root too if nothing else is left in it."""
        for path in subfolders:
            shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            if self.path.exists() or self._other_folders():
                return
            shared = (self.root / FINGERPRINTS, self.root / _SUBMIT_LOCK)
            for path in (*shared, *self.root.glob(f".{FINGERPRINTS}.*.tmp")):
                path.unlink(missing_ok=True)
            self.root.rmdir()
