"""Making requests to a server, with a time limit and retries, so that Ctrl-C still works."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import log

Answer = TypeVar("Answer")

TIMEOUT_VARIABLE = "QFACTOR_REMOTE_TIMEOUT"
TIMEOUT_SECONDS = 30.0
# These are in units of the time-out.
PATIENCE = 2  # how long a request is retried
FIRST_PAUSE, LONGEST_PAUSE = 1 / 60, 1 / 3
LONGEST_ASKED = 10  # the longest pause that a server may ask for
MOST_ASKED = 5  # how many pauses that a server asks for do not count as time spent retrying


class TransientError(Exception):
    """A fault of the server or the network, which may be gone after `wait` seconds."""

    def __init__(self, cause: object, wait: float = 0) -> None:
        super().__init__(" ".join(str(cause).split()).rstrip(".") or type(cause).__name__)
        self.wait = wait


def timeout() -> float:
    """Return the seconds allowed for one request, which QFACTOR_REMOTE_TIMEOUT may set."""
    text = os.environ.get(TIMEOUT_VARIABLE) or TIMEOUT_SECONDS
    try:
        if 0 < (seconds := float(text)) <= 3600:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{TIMEOUT_VARIABLE}: needs a number of seconds up to 3600, not '{text}'.")


def with_retries(url: str, request: Callable[[], Answer], *, times_itself: bool = False) -> Answer:
    """Return `request()`, trying again after ever longer pauses if it raises `TransientError`.

    Each attempt has a time limit, unless the request `times_itself`, as a long download does.
    """
    unit = timeout()
    began = time.monotonic()
    pause = FIRST_PAUSE * unit
    has_logged = False
    asked: list[float] = []
    while True:
        try:
            return request() if times_itself else _call_with_timeout(unit, request)
        except TransientError as error:
            seconds_left = began + PATIENCE * unit + sum(asked) - time.monotonic()
            if seconds_left <= 0 or error.wait > LONGEST_ASKED * unit:
                how_long = f"It failed for {math.ceil(time.monotonic() - began)} s"
                if seconds_left > 0:
                    how_long = f"The server asks for a pause of {error.wait:.0f} s"
                raise QFactorError(
                    f"Cannot read '{url}': {error}. {how_long}. Check the address and the network, "
                    "or repeat the command later; finished work is kept."
                ) from None
            if not has_logged and time.monotonic() + error.wait > began + unit / 10:
                log.info("Cannot read '%s' yet: %s. Trying again.", url, error)
                has_logged = True
            if error.wait and len(asked) < MOST_ASKED:
                asked.append(error.wait)
            time.sleep(max(error.wait, min(pause, seconds_left)))
        pause = min(2 * pause, LONGEST_PAUSE * unit)


def _call_with_timeout(seconds: float, request: Callable[[], Answer]) -> Answer:
    """Run `request()` in a thread, and give it up with `TransientError` after `seconds`."""
    answer: Future[Answer] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    thread = threading.Thread(target=ask, name="qfactor-remote", daemon=True)
    thread.start()
    thread.join(seconds)
    if not answer.done():
        raise TransientError(f"no answer in {seconds:g} s")
    return answer.result()
