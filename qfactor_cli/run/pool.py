"""Fitting chunks in worker processes.

`multiprocessing.Pool` waits for ever on a task whose worker was killed, and its workers outlive a
killed parent, so this pool watches both ways. It starts no thread: one that runs out of memory
while starting leaves Python waiting for it for ever.
"""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError, explain, full_traceback, is_debugging
from qfactor_cli.files import remove_temporaries
from qfactor_cli.prepare.bundle import Bundle
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.chunks import write_chunk
from qfactor_cli.run.fitter import Advance, Fitter
from qfactor_cli.run.work import Chunk

START_METHOD_VARIABLE = "QFACTOR_START_METHOD"
REPORT_SECONDS = 0.1


def process_context() -> Any:
    """Return the `multiprocessing` context in which to start workers."""
    # Forking saves each worker a second of imports. Only on Linux is it safe.
    default = "fork" if sys.platform == "linux" else "spawn"
    chosen = os.environ.get(START_METHOD_VARIABLE) or multiprocessing.get_start_method(True)
    return multiprocessing.get_context(
        default if chosen is None else "fork" if chosen == "fork" else "spawn"
    )


def fit_in_pool(
    prepared: Prepared, file: Path, chunks: Mapping[Chunk, Path], workers: int, advance: Advance
) -> None:
    """Fit and write these chunks in `workers` processes. The kernels must be compiled already.

    Forked workers inherit the prepared events, so one writes their `file` while the others fit.
    """
    context, pending = process_context(), list(chunks.items())[::-1]
    processes: dict[Connection, Any] = {}
    if not (forks := context.get_start_method() == "fork"):
        prepared.save(file)
    try:
        for number in range(min(workers, len(pending))):
            ours, theirs = context.Pipe()
            task = (prepared.config, prepared if forks else None, file, number, theirs, os.getpid())
            process = context.Process(target=_work, args=task, daemon=True)
            _start(process)
            processes[ours] = process
            theirs.close()
        busy = set(processes)
        while busy:
            ready: list[Any] = wait(list(busy))
            for connection in ready:
                try:
                    if (message := connection.recv()) is None and pending:
                        connection.send(pending.pop())
                        continue
                except (EOFError, OSError):
                    raise _death_error(processes[connection]) from None
                if isinstance(message, Exception):
                    raise message
                if message is None:
                    busy.remove(connection)
                else:
                    advance(message)
    finally:
        for process in processes.values():
            process.kill()
        for connection, process in processes.items():
            process.join()
            connection.close()
            remove_temporaries(file.parent, process.pid)


def _start(process: Any) -> None:
    """Start a worker that ignores Ctrl-C, which reaches every process of the terminal."""
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with warnings.catch_warnings():
            # The only other threads are pyarrow's idle ones, and workers do not use pyarrow.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            process.start()
    except OSError as error:
        raise QFactorError(
            f"Cannot start a worker: {error.strerror}. Use fewer --workers."
        ) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _death_error(process: Any) -> QFactorError:
    process.join(5)
    code = process.exitcode or 0
    cause = f"was killed ({signal.strsignal(-code)})" if code < 0 else f"ended with code {code}"
    return QFactorError(
        f"A worker {cause}. If memory ran out, use fewer --workers. Finished chunks are kept: "
        "run the same command to go on."
    )


def _exit_when_orphaned(parent: int) -> None:
    def look(*_: object) -> None:
        if os.getppid() != parent:
            os._exit(1)

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, REPORT_SECONDS, REPORT_SECONDS)


def _work(
    config: Config,
    prepared: Prepared | None,
    file: Path,
    number: int,
    connection: Connection,
    parent: int,
) -> None:
    """Fit chunks in a worker. It sends None to ask for a chunk, counts of finished events, or the
    error that stops it."""
    unreported, reported_at = 0, 0.0

    def advance(events: int, *, now: bool = False) -> None:
        nonlocal unreported, reported_at
        unreported += events
        if now or time.monotonic() > reported_at + REPORT_SECONDS:
            connection.send(unreported)
            unreported, reported_at = 0, time.monotonic()

    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _exit_when_orphaned(parent)
        if prepared is None:
            prepared = Prepared.load(config, Bundle(file))
        elif number == 0:
            prepared.save(file)
        fitter = Fitter(prepared)
        while True:
            connection.send(None)
            chunk, path = connection.recv()
            write_chunk(fitter, chunk, path, advance)
            advance(0, now=True)
    except Exception as error:
        # The parent may have gone, or memory may not suffice even for this.
        with suppress(Exception):
            if is_debugging():
                print(full_traceback(error), file=sys.stderr, flush=True)
            connection.send(explain(error, " in a worker"))
        os._exit(1)
