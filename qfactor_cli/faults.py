"""Whose fault an exception that we did not raise is: the file's, the machine's or ours."""

import errno
import os
import re
import traceback
from collections.abc import Iterator

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.version import __version__

DEBUG_VARIABLE = "QFACTOR_DEBUG"

# How the loader, the threads of Python and Arrow, C++ and the decompressors say it.
_NO_MEMORY = re.compile(
    r"cannot allocate memory|out of memory|not enough memory|bad_alloc|alloc of size \d+ failed"
    r"|failed to map segment|can't start new thread|failed to launch worker thread"
    r"|error -4 while",
    re.IGNORECASE,
)
_EXHAUSTED = {errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.EDQUOT}
# What our own readers raise on purpose, and what NumPy raises in them for impossible sizes.
_ABOUT_CONTENT = (ValueError, EOFError, OverflowError, OSError)


def is_debugging() -> bool:
    return os.environ.get(DEBUG_VARIABLE, "") not in ("", "0")


def explain(error: BaseException, doing: str = "") -> QFactorError:
    """The message for any exception. `doing` is a phrase such as " while reading 'a.root'"."""
    if isinstance(error, QFactorError):
        return error
    if _is_low_memory(error):
        return QFactorError(
            f"Ran out of memory{doing}. Use fewer --workers, or a machine or job with more."
        )
    if isinstance(error, OSError):
        cause = error.strerror or _text(error)
        return QFactorError(f"{error.filename or 'cannot go on'}: {cause}{doing}.")
    return QFactorError(
        f"Unexpected {type(error).__name__}{doing}: {_text(error)}. This is a fault of qfactor "
        f"{__version__} or of this machine, not of your files. Repeat the command with "
        f"{DEBUG_VARIABLE}=1 to see the traceback, and please report it."
    )


def explain_reading(error: Exception, location: str, *, is_remote: bool) -> QFactorError:
    """As `explain`, for an exception that the content of this file may have caused."""
    if isinstance(error, QFactorError) or not _may_be_the_files(error):
        return explain(error, f" while reading '{location}'")
    cause = _text(error)
    if isinstance(error, OSError) and error.strerror:
        cause, fix = error.strerror.rstrip("."), "Check the path and its permissions."
    elif is_remote:
        fix = "Check the address and the network, and that the file is whole."
    else:
        fix = "The file may be truncated or damaged: copy or make it again."
    return InputError(f"Cannot read '{location}': {cause}. {fix}")


def full_traceback(error: BaseException) -> str:
    """With the causes that `raise ... from None` keeps out of sight."""
    for each in _chain(error):
        each.__suppress_context__ = False
    return "".join(traceback.format_exception(error)).rstrip()


def _may_be_the_files(error: Exception) -> bool:
    """A library can raise anything on bad bytes. A TypeError in a line of ours is our fault."""
    if _is_low_memory(error) or isinstance(error, ImportError | NameError | SystemError | Warning):
        return False
    if isinstance(error, OSError) and error.errno in _EXHAUSTED:
        return False
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__)]
    is_raised_by_us = bool(modules) and modules[-1].partition(".")[0] == __package__
    # Compiled code has no frames of its own, but its errors may have a class of their own.
    is_built_in = type(error).__module__ == "builtins"
    return not (is_raised_by_us and is_built_in) or isinstance(error, _ABOUT_CONTENT)


def _is_low_memory(error: BaseException) -> bool:
    return any(
        isinstance(each, MemoryError) or _NO_MEMORY.search(str(each)) for each in _chain(error)
    )


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _text(error: BaseException) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
