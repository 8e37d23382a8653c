"""Times, sizes, yields and long lists, as messages show them."""

import math
import re
from collections.abc import Sequence
from typing import SupportsFloat


def describe_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1}f} s"


def describe_bytes(size: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= 0.995 * length:
            return f"{float(f'{size / length:.2g}'):g} {unit}"
    return f"{float(f'{size / 1e3:.2g}'):g} kB"


def describe_yield(value: SupportsFloat, sign: str = "") -> str:
    """Format a yield to a tenth of an event, or to three digits if it is below one."""
    number = float(value)
    return f"{number:{sign}.3g}" if 0 < abs(number) < 1 else f"{number:{sign},.1f}"


def describe_measurement(value: float, error: float) -> str:
    """Format `value ± error` to two digits of the error, or to integers if the error is large."""
    if math.isnan(value):
        return "undefined"
    if not 0 < error < math.inf:
        return f"{value:,.6g} ± {error:g}".replace("-", "−")
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{round(value, digits) + 0.0:,.{digits}f} ± {error:,.{digits}f}".replace("-", "−")


def describe_shift(shift: float, error: float) -> str:
    """Format a shift with its sign, to the digits that `describe_measurement` gives its value."""
    text = describe_measurement(shift, error).partition(" ±")[0]
    return f"+{text}" if text[0].isdigit() else text


def describe_with_systematic(value: float, error: float, systematic: float) -> str:
    """Format `value ± error ± systematic`, all to the digits of the statistical error."""
    text = describe_measurement(value, error)
    if math.isnan(value):
        return text
    return f"{text} ± {describe_shift(systematic, error).removeprefix('+')}"


def describe_p(p_value: float) -> str:
    """Format a p-value, as in `p = 0.03`."""
    return "p < 1e-20" if p_value < 1e-20 else f"p = {p_value:.2g}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table, with its first column flush left and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def escaped(text: str) -> str:
    """Spell out the characters that a terminal would act on, apart from line breaks and tabs."""
    controls = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], text)


def abridged(names: Sequence[str], most: int = 12) -> str:
    """Join the first `most` names and count the rest, as in `a, b and 3 more`."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest} more" if rest > 0 else "")
