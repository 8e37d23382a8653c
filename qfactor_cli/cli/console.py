"""Messages and progress, all on stderr."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from qfactor_cli.messages import log
from qfactor_cli.wording import escaped

LINE_SECONDS = 10.0


def reopen_closed_streams() -> None:
    """Open /dev/null for any closed standard stream, lest the next file opened take its place."""
    # A closed stdout is opened for reading, so that writing data to it still fails.
    streams = {"stdin": os.O_RDONLY, "stdout": os.O_RDONLY, "stderr": os.O_WRONLY}
    for name, flags in streams.items():
        if getattr(sys, name) is None:
            os.set_inheritable(number := os.open(os.devnull, flags), True)
            setattr(sys, name, os.fdopen(number, "r" if name == "stdin" else "w"))


def discard(stream: TextIO) -> None:
    """Give up on a broken stream, of which Python would complain again on flushing it at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    """Print a message on stderr. If nobody reads the messages any more, the run goes on."""
    try:
        print(escaped(message), file=sys.stderr, flush=True)
    except OSError:
        discard(sys.stderr)


class _ToStderr(logging.Handler):
    """A log handler that prints each message, and marks the warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        say(prefix + record.getMessage())


def show_messages(*, quiet: bool = False) -> None:
    """Send the log to stderr: all messages, or with `quiet` only the warnings."""
    log.handlers, log.propagate = [_ToStderr()], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def progress(total: int, done: int) -> Iterator[Callable[[int], None]]:
    """Give a function that counts fitted events, for a bar on a terminal or for lines in a log."""
    is_shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    with (_progress_bar if is_shown else _progress_lines)(total, done) as advance:
        yield advance


@contextmanager
def _progress_bar(total: int, done: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # No refreshing thread, since workers are forked while the bar shows.
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task("Fitting", total=total, completed=done)
        refreshed_at = 0.0

        def advance(events: int) -> None:
            nonlocal refreshed_at
            bar.advance(task, events)
            if time.monotonic() > refreshed_at + 0.1:
                bar.refresh()
                refreshed_at = time.monotonic()

        yield advance


@contextmanager
def _progress_lines(total: int, done: int) -> Iterator[Callable[[int], None]]:
    log.info("Fitting %s events.", f"{total - done:,}")
    shown_at, shown = time.monotonic(), done

    def advance(events: int) -> None:
        nonlocal done, shown, shown_at
        done += events
        if time.monotonic() > shown_at + LINE_SECONDS and done - shown >= total / 100:
            log.info("Fitted %s of %s (%.0f%%).", f"{done:,}", f"{total:,}", 100 * done / total)
            shown_at, shown = time.monotonic(), done

    yield advance
