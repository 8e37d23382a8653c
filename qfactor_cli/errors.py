"""The errors that users see as a short message and an exit code, and whose fault each is."""

import difflib
import errno
import os
import re
import traceback
from collections.abc import Iterable, Iterator

from qfactor_cli.version import __version__
from qfactor_cli.wording import abridged

DEBUG_VARIABLE = "QFACTOR_DEBUG"

# How the loader, threads, C++ and the decompressors report a lack of memory, with no error class.
_NO_MEMORY = re.compile(
    r"cannot allocate memory|out of memory|not enough memory|bad_alloc|alloc of size \d+ failed"
    r"|failed to map segment|can't start new thread|failed to launch worker thread"
    r"|error -4 while",
    re.IGNORECASE,
)
_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.EDQUOT}
# What our own readers raise on purpose, and what NumPy raises in them for impossible sizes.
_BAD_CONTENT_ERRORS = (ValueError, EOFError, OverflowError, OSError)


class QFactorError(Exception):
    """A failure of the work, although the request was valid. Commands then exit with code 1.

    This is also the base class of `InputError`, so it catches every error that qfactor foresees.

    Examples
    --------
    >>> try:
    ...     result = qfactor_cli.compute(config, data=data)
    ... except qfactor_cli.QFactorError as error:
    ...     print("There are no weights:", error)
    """

    exit_code = 1


class InputError(QFactorError):
    """A mistake in the arguments, the config or the data. Commands then exit with code 2.

    The message names the file or key, the cause and the fix.

    Examples
    --------
    >>> try:
    ...     result["sq"]
    ... except qfactor_cli.InputError as error:
    ...     print(error)
    The result has no column 'sq'. Did you mean 'sQ'?
    """

    exit_code = 2


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice closest to a wrong `name`, or lists the choices."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if close := difflib.get_close_matches(name.lower()[:200], by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {abridged(known, 16)}."


def is_debugging() -> bool:
    return os.environ.get(DEBUG_VARIABLE, "") not in ("", "0")


def explain(error: BaseException, doing: str = "") -> QFactorError:
    """Turn any exception into an error for the user. `doing` is like " while reading 'a.root'"."""
    if isinstance(error, QFactorError):
        return error
    if _is_low_memory(error):
        return QFactorError(
            f"Ran out of memory{doing}. Use fewer --workers, or a machine or job with more."
        )
    message = _one_line_message(error)
    if isinstance(error, OSError):
        cause = error.strerror or message
        return QFactorError(f"{error.filename or 'cannot go on'}: {cause}{doing}.")
    return QFactorError(
        f"Unexpected {type(error).__name__}{doing}: {message}. This is a fault of qfactor "
        f"{__version__} or of this machine, not of your files. Repeat the command with "
        f"{DEBUG_VARIABLE}=1 to see the traceback, and please report it."
    )


def explain_reading(error: Exception, location: str, *, is_remote: bool) -> QFactorError:
    """Turn an exception from reading a file into an error, which blames the file if it may."""
    if isinstance(error, QFactorError) or not _may_be_caused_by_file(error):
        return explain(error, f" while reading '{location}'")
    cause = _one_line_message(error)
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror.rstrip(".")
        fix = "Check the path and its permissions."
    elif is_remote:
        fix = "Check the address and the network, and that the file is whole."
    else:
        fix = "The file may be truncated or damaged: copy or make it again."
    return InputError(f"Cannot read '{location}': {cause}. {fix}")


def full_traceback(error: BaseException) -> str:
    """Format the traceback, with the causes that `raise ... from None` keeps out of sight."""
    for cause in _error_and_causes(error):
        cause.__suppress_context__ = False
    return "".join(traceback.format_exception(error)).rstrip()


def _may_be_caused_by_file(error: Exception) -> bool:
    """Tell whether a bad file, rather than qfactor or the machine, may have caused the error."""
    if _is_low_memory(error) or isinstance(error, ImportError | NameError | SystemError | Warning):
        return False
    if isinstance(error, OSError) and error.errno in _OUT_OF_RESOURCES:
        return False
    # A library can raise anything on bad bytes. A TypeError in a line of ours is our fault.
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__)]
    is_raised_by_us = bool(modules) and modules[-1].partition(".")[0] == __package__
    # Compiled code has no frames of its own, but its errors may have a class of their own.
    is_built_in = type(error).__module__ == "builtins"
    return not (is_raised_by_us and is_built_in) or isinstance(error, _BAD_CONTENT_ERRORS)


def _is_low_memory(error: BaseException) -> bool:
    return any(
        isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause))
        for cause in _error_and_causes(error)
    )


def _error_and_causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _one_line_message(error: BaseException) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
