"""Conversions between the kinds of value in an expression.

Integers stay integers for as long as they can, since event numbers and bit masks exceed the 53 bits
of a float64. NaN counts as missing. A constant is an array of one element.
"""

import numpy as np

from qfactor_cli.expressions.arrays import TEXT, Array, Flat, either
from qfactor_cli.expressions.syntax import ExpressionError

EXACT_INTEGERS = 2.0**53
INT64_LIMIT = 2.0**63


class TextAsNumberError(ExpressionError):
    """A use of text where a number is needed. `name` is the column, if it is one."""

    def __init__(self, name: str | None) -> None:
        what = "a text is used" if name is None else f"the column '{name}' holds text, but is used"
        super().__init__(
            f"{what} as a number. Text can only be compared with quoted text, as in "
            f"'{name or 'kind'} == \"EB\"'."
        )
        self.name = name


def constant(value: float | str) -> Flat:
    return Flat(np.array([value], TEXT if isinstance(value, str) else None))


def is_text(value: Flat) -> bool:
    return value.data.dtype == TEXT


def is_integer(value: Flat) -> bool:
    return value.data.dtype.kind in "biu"


def unknown(*values: Flat) -> Array | None:
    """Where any of the values is missing or NaN."""
    nans = (np.isnan(value.data) for value in values if value.data.dtype.kind == "f")
    return either(*(value.missing for value in values), *(nan for nan in nans if nan.any()))


def floats(value: Flat) -> Array:
    data = value.data.astype(np.float64, copy=False)
    return data if value.missing is None else np.where(value.missing, np.nan, data)


def widened(value: Flat) -> Flat:
    """In 64 bits, so that arithmetic does not depend on how a file stores its numbers."""
    kind = value.data.dtype.kind
    if kind == "f":
        return Flat(floats(value))
    if kind == "i" or (kind == "u" and value.data.max(initial=0).item() < 2**63):
        return Flat(value.data.astype(np.int64, copy=False), value.missing)
    return value


def integers(value: Flat, purpose: str) -> Flat:
    """As int64 or uint64. Floating-point values must be whole."""
    if is_integer(value):
        data = value.data.astype(np.int64) if value.data.dtype == bool else value.data
        return Flat(data, value.missing)
    missing = unknown(value)
    data = value.data if missing is None else np.where(missing, 0, value.data)
    if (wrong := (data != np.floor(data)) | (np.abs(data) >= INT64_LIMIT)).any():
        raise ExpressionError(
            f"{purpose} needs whole numbers below 2**63, but meets {data[wrong][0]:g}."
        )
    return Flat(data.astype(np.int64), missing)


def truth(value: Flat) -> tuple[Array, Array]:
    """Where a value is known to be true, and where it is known to be false."""
    true, missing = value.data != 0, unknown(value)
    return (true, ~true) if missing is None else (true & ~missing, ~true & ~missing)
