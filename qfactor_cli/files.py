"""Where the bytes go: stdout, memory, or files that are replaced only once all are written."""

import io
import os
import re
import secrets
import shutil
import socket
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xxhash

from qfactor_cli.errors import QFactorError

ABANDONED_SECONDS = 24 * 3600


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Turn a full disk and its kin into a message that names the file."""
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
    with writing("to stdout"), ExitStack() as stack:
        sys.stdout.flush()
        stream = sys.stdout.buffer
        if isinstance(stream, io.RawIOBase):
            # Under PYTHONUNBUFFERED a write to a pipe may take only part of its bytes.
            stream = stack.enter_context(os.fdopen(stream.fileno(), "wb", closefd=False))
        yield stream
        stream.flush()


class Memory(io.BytesIO):
    def close(self) -> None:
        """uproot closes what it writes to, and the bytes are wanted afterwards."""


class Staging:
    """Temporary files beside their targets. Each name tells which process is writing it."""

    def __init__(self) -> None:
        self._staged: list[tuple[Path, Path]] = []

    @contextmanager
    def create(self, path: str) -> Iterator[BinaryIO]:
        # A link at the target stays a link, and the file behind it is replaced.
        target = Path(os.path.realpath(path))
        temporary = target.with_name(
            f"{_prefix(target)}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.tmp"
        )
        with writing(f"'{path}'"):
            target.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(target)
            self._staged.append((temporary, target))
            with temporary.open("x+b") as file:
                yield file
            with temporary.open("rb") as written:
                os.fsync(written.fileno())

    def commit(self) -> None:
        for temporary, target in self._staged:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            with writing(f"'{target}'"):
                temporary.replace(target)

    def close(self) -> None:
        for temporary, _ in self._staged:
            with suppress(OSError):
                temporary.unlink()


def write_files(contents: Mapping[str, bytes]) -> None:
    """They appear together, and only once all are written."""
    with closing(Staging()) as staging:
        for path, content in contents.items():
            with staging.create(path) as file:
                file.write(content)
        staging.commit()


def nearest_folder(path: Path) -> Path:
    """What exists of the way to a file. `Staging` makes the rest."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def can_write_in(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)


def start_flushing(file: BinaryIO) -> None:
    """Have the disk work while we prepare the next rows, so that the final fsync is short."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _prefix(target: Path) -> str:
    return f".{target.name[:48]}."


def _machine() -> str:
    """Equal only where process numbers mean the same: containers on one host may differ."""
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return xxhash.xxh32_hexdigest(f"{socket.gethostname()} {namespace}".encode())


def _remove_abandoned(target: Path) -> None:
    pattern = re.compile(re.escape(_prefix(target)) + r"([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}\.tmp")
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if match := pattern.fullmatch(entry.name):
                with suppress(OSError):
                    dead = match[1] == _machine() and not _is_running(int(match[2]))
                    if dead or time.time() - entry.stat().st_mtime > ABANDONED_SECONDS:
                        Path(entry.path).unlink()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


@contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    The name is unique, so that two jobs may write one file at once. `durable` flushes it to disk
    first; a file that carries its own checksum can do without.
    """
    temporary = path.with_name(f".{path.name[:100]}.{os.getpid()}-{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
        if durable:
            with temporary.open("rb") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_temporaries(folder: Path, process: int) -> None:
    """Those that `atomic` had open in a process that was killed."""
    with suppress(OSError):
        for path in folder.glob(f".*.{process}-*.tmp"):
            path.unlink()
