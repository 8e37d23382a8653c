"""Asking a server: with a time limit, again after a fault that may pass, and open to Ctrl-C."""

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

TIMEOUT_VARIABLE, TIMEOUT_SECONDS = "QFACTOR_REMOTE_TIMEOUT", 30.0
# In units of the time-out: for how long a request is tried, the first and the longest pause, and
# the longest pause that a server may ask for.
PATIENCE, FIRST_PAUSE, LONGEST_PAUSE, LONGEST_ASKED = 2, 1 / 60, 1 / 3, 10


class PassingError(Exception):
    """A fault of the server or the network, which may be gone after `wait` seconds."""

    def __init__(self, cause: object, wait: float = 0) -> None:
        super().__init__(" ".join(str(cause).split()).rstrip(".") or type(cause).__name__)
        self.wait = wait


def timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or TIMEOUT_SECONDS
    try:
        if 0 < (seconds := float(text)) <= 3600:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{TIMEOUT_VARIABLE}: needs a number of seconds up to 3600, not '{text}'.")


def persist(url: str, request: Callable[[], Answer], *, times_itself: bool = False) -> Answer:
    """A request that `times_itself` may take as long as it needs, while data keep coming."""
    unit, began = timeout(), time.monotonic()
    pause, has_told = FIRST_PAUSE * unit, False
    while True:
        try:
            return request() if times_itself else _within(unit, request)
        except PassingError as fault:
            left = began + PATIENCE * unit - time.monotonic()
            if left <= 0 or fault.wait > LONGEST_ASKED * unit:
                how_long = f"It failed for {math.ceil(time.monotonic() - began)} s"
                if left > 0:
                    how_long = f"The server asks for a pause of {fault.wait:.0f} s"
                raise QFactorError(
                    f"Cannot read '{url}': {fault}. {how_long}. Check the address and the network, "
                    "or repeat the command later; finished work is kept."
                ) from None
            if not has_told and time.monotonic() + fault.wait > began + unit / 10:
                log.info("Cannot read '%s' yet: %s. Trying again.", url, fault)
                has_told = True
            time.sleep(max(fault.wait, min(pause, left)))
        pause = min(2 * pause, LONGEST_PAUSE * unit)


def _within(seconds: float, request: Callable[[], Answer]) -> Answer:
    """A library's own call may ignore signals and time-outs, so it gets a thread to be left in."""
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
        raise PassingError(f"no answer in {seconds:g} s")
    return answer.result()
