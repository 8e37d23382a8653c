"""The one route by which a warning reaches the user, the result in Python and the output."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("qfactor")

Warn = Callable[[str], None]

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Tell every open `collecting` block, and the log unless one of them has heard it before."""
    collectors = _collectors.get()
    if not any(message in heard for heard in collectors):
        log.warning(message)
    for heard in collectors:
        if message not in heard:
            heard.append(message)


@contextmanager
def collecting(heard: list[str] | None = None, *, alone: bool = False) -> Iterator[list[str]]:
    """Keep the block's warnings in a list, each once. Blocks may nest; one that is `alone`
    keeps its warnings from those around it."""
    heard = [] if heard is None else heard
    token = _collectors.set((heard,) if alone else (*_collectors.get(), heard))
    try:
        yield heard
    finally:
        _collectors.reset(token)
