"""The errors that users see as a short message and an exit code, never as a traceback."""

import difflib
from collections.abc import Iterable

from qfactor_cli.wording import abridged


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
    """A sentence that offers the closest of `choices` to a wrong `name`, or else lists them."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if close := difflib.get_close_matches(name.lower()[:200], by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {abridged(known, 16)}."
