"""The one route by which a warning reaches the user, the result in Python and the output."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("qfactor")

Warn = Callable[[str], None]

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Give a warning to every open `collecting` block, and log it unless one has it already."""
    collectors = _collectors.get()
    if not any(message in warnings for warnings in collectors):
        log.warning(message)
    for warnings in collectors:
        if message not in warnings:
            warnings.append(message)


@contextmanager
def collecting(warnings: list[str] | None = None, *, alone: bool = False) -> Iterator[list[str]]:
    """Collect the warnings that are given inside the block in a list, each once.

    Blocks may nest. One that is `alone` keeps its warnings from the blocks around it.
    """
    warnings = [] if warnings is None else warnings
    token = _collectors.set((warnings,) if alone else (*_collectors.get(), warnings))
    try:
        yield warnings
    finally:
        _collectors.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the messages and warnings of a fit that is only tried, and is not the user's own."""
    was_disabled, log.disabled = log.disabled, True
    try:
        with collecting(alone=True):
            yield
    finally:
        log.disabled = was_disabled
