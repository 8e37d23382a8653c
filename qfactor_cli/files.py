"""Where the bytes go: stdout, memory, or files that are replaced only once all are written."""

import io
import os
import re
import secrets
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from pathlib import Path
from typing import BinaryIO

import xxhash

from qfactor_cli.errors import QFactorError

ABANDONED_SECONDS = 24 * 3600

_TEMPORARY = re.compile(
    r"(?P<prefix>\..*\.)(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}\.tmp", re.DOTALL
)


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Turn an `OSError` in the block, such as a full disk, into a message that names the file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise QFactorError(
            f"Cannot write {name}: {error.strerror or error}. Check the free space, quota and "
            "permissions there, or choose another output.file."
        ) from error


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    """Yield stdout as a binary stream, and flush it after the block."""
    with writing("to stdout"), ExitStack() as stack:
        sys.stdout.flush()
        stream = sys.stdout.buffer
        if isinstance(stream, io.RawIOBase):
            # Under PYTHONUNBUFFERED a write to a pipe may take only part of its bytes.
            stream = stack.enter_context(os.fdopen(stream.fileno(), "wb", closefd=False))
        yield stream
        stream.flush()


class Memory(io.BytesIO):
    """A file in memory that outlives its writer."""

    def close(self) -> None:
        """Stay open, since uproot closes what it writes to and the bytes are wanted afterwards."""


class Staging:
    """Temporary files beside their targets, which `commit` puts in place together.

    Each name tells which process is writing it, so two jobs may write one file at once. `durable`
    files are flushed to disk first; one that carries its own checksum can do without.
    """

    def __init__(self, *, durable: bool = True) -> None:
        self._durable = durable
        self._staged: dict[Path, Path] = {}
        self._leftovers: dict[Path, dict[str, list[re.Match[str]]]] = {}

    def stage(self, target: Path) -> Path:
        """Return the temporary path to write to, which `commit` will rename to `target`."""
        unique = f"{_machine_id()}-{os.getpid()}-{secrets.token_hex(4)}"
        temporary = target.with_name(f"{_temporary_prefix(target)}{unique}.tmp")
        self._staged[temporary] = target
        return temporary

    @contextmanager
    def create(self, path: str) -> Iterator[BinaryIO]:
        """Open a temporary file that will become `path`, and make its folder if need be."""
        # A link at the target stays a link, and the file behind it is replaced.
        target = Path(os.path.realpath(path))
        with writing(f"'{path}'"):
            target.parent.mkdir(parents=True, exist_ok=True)
            self._remove_abandoned(target)
            with self.stage(target).open("x+b") as file:
                yield file

    def commit(self, guard: Callable[[str], AbstractContextManager[object]] = writing) -> None:
        """Rename all temporary files to their targets. `guard` words the errors of each file."""
        for temporary, target in self._staged.items():
            if self._durable:
                with guard(f"'{target}'"), temporary.open("rb") as written:
                    os.fsync(written.fileno())
            with suppress(OSError):
                shutil.copymode(target, temporary)
        # Stopping halfway would leave new files among old ones.
        with _delaying_signals() if len(self._staged) > 1 else nullcontext():
            for temporary, target in self._staged.items():
                with guard(f"'{target}'"):
                    temporary.replace(target)
            self._staged.clear()

    def close(self) -> None:
        """Delete the temporary files that were not committed."""
        for temporary in self._staged:
            with suppress(OSError):
                temporary.unlink()

    def _remove_abandoned(self, target: Path) -> None:
        """Delete the temporary files that killed processes left behind for this target."""
        # One listing serves the thousand outputs that a folder may get.
        if (folder := target.parent) not in self._leftovers:
            self._leftovers[folder] = {}
            with suppress(OSError):
                for match in filter(None, map(_TEMPORARY.fullmatch, os.listdir(folder))):  # noqa: PTH208
                    self._leftovers[folder].setdefault(match["prefix"], []).append(match)
        for match in self._leftovers[folder].pop(_temporary_prefix(target), []):
            with suppress(OSError):
                is_local = match["machine"] == _machine_id()
                is_dead = is_local and not _is_running(int(match["process"]))
                path = folder / match[0]
                if time.time() - path.stat().st_mtime > ABANDONED_SECONDS or is_dead:
                    path.unlink()


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` if the block succeeds.

    This is for our own files: the folder must exist, and the caller words any `OSError`.
    """
    with closing(Staging(durable=False)) as staging:
        yield staging.stage(path)
        staging.commit(guard=nullcontext)


def remove_temporaries(folder: Path, process: int) -> None:
    """Delete the temporary files that a killed process of this machine left in the folder."""
    with suppress(OSError):
        for path in folder.glob(f".*.{_machine_id()}-{process}-*.tmp"):
            path.unlink()


def write_files(contents: Mapping[str, bytes]) -> None:
    """Write each content to its path. The files appear together, once all are written."""
    with closing(Staging()) as staging:
        for path, content in contents.items():
            with staging.create(path) as file:
                file.write(content)
        staging.commit()


def nearest_folder(path: Path) -> Path:
    """Return the deepest folder that already exists on the way to this path."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def can_write_in(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)


def start_flushing(file: BinaryIO) -> None:
    """Start writing the file's cached bytes to disk, so that the final fsync is short."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _temporary_prefix(target: Path) -> str:
    return f".{target.name[:48]}."


def _machine_id() -> str:
    """Return a hash of this host and container, within which process numbers are unique."""
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return xxhash.xxh32_hexdigest(f"{socket.gethostname()} {namespace}".encode())


@contextmanager
def _delaying_signals() -> Iterator[None]:
    """Delay Ctrl-C, SIGTERM and SIGHUP until the block has ended."""
    arrived: list[int] = []

    def raise_delayed_signal() -> None:
        if arrived:
            signal.raise_signal(arrived[0])

    # A mask would not do: another thread can take the signal, and Python then handles it here.
    with ExitStack() as stack:
        stack.callback(raise_delayed_signal)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda number, _: arrived.append(number))
        yield


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
