"""Arithmetic and logic on one number a row, with missing values.

Integers stay integers for as long as they can, since event numbers and bit masks exceed the 53 bits
of a float64. Their arithmetic is exact, or else refused. NaN counts as missing.
"""

from collections.abc import Callable

import numpy as np

from qfactor_cli.expressions.arrays import TEXT, Array, Flat, mask_union
from qfactor_cli.expressions.syntax import EITHER_NOT_BOTH, ExpressionError

EXACT_INTEGERS = 2.0**53
INT64_LIMIT = 2.0**63
# Integers are held as int64 or uint64, whichever fits the batch. No value may depend on which.
# This limit leaves room for the rounding of an estimate in float64.
_SURELY_FITS = INT64_LIMIT * (1 - 1e-12)
Function = Callable[..., Array]
_GROWING: dict[str, Function] = {"+": np.add, "-": np.subtract, "*": np.multiply}
_DIVIDING: dict[str, Function] = {
    "//": np.floor_divide,
    "%": np.remainder,
    "mod": np.remainder,
    "fmod": np.fmod,
}
_ON_FLOATS: dict[str, Function] = {**_GROWING, **_DIVIDING, "/": np.true_divide, "**": np.power}
_BITWISE: dict[str, Function] = {"&": np.bitwise_and, "|": np.bitwise_or}
_COMPARISONS: dict[str, Function] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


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
    """Return a column of one row, which NumPy broadcasts to all rows."""
    return Flat(np.array([value], TEXT if isinstance(value, str) else None))


def is_text(value: Flat) -> bool:
    return value.data.dtype == TEXT


def is_integer(value: Flat) -> bool:
    return value.data.dtype.kind in "biu"


def unknown(*values: Flat) -> Array | None:
    """Return the mask of rows in which any value is missing or NaN. None means no such row."""
    nans = (np.isnan(value.data) for value in values if value.data.dtype.kind == "f")
    return mask_union(*(value.missing for value in values), *(nan for nan in nans if nan.any()))


def as_floats(value: Flat) -> Array:
    """Return the values as float64, with NaN where they are missing."""
    data = value.data.astype(np.float64, copy=False)
    return data if value.missing is None else np.where(value.missing, np.nan, data)


def widened(value: Flat) -> Flat:
    """Convert numbers to 64 bits, so that arithmetic does not depend on how a file stores them."""
    kind = value.data.dtype.kind
    if kind == "f":
        return Flat(as_floats(value))
    if kind == "i" or (kind == "u" and value.data.max(initial=0).item() < 2**63):
        return Flat(value.data.astype(np.int64, copy=False), value.missing)
    return value


def as_integers(value: Flat, purpose: str) -> Flat:
    """Convert to int64 or uint64. A fraction is refused, in a message that names the `purpose`."""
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


def true_and_false(value: Flat) -> tuple[Array, Array]:
    """Return the masks of the rows that are known to be true, and known to be false."""
    true = value.data != 0
    missing = unknown(value)
    return (true, ~true) if missing is None else (true & ~missing, ~true & ~missing)


def _exact_growing(function: Function, left: Flat, right: Flat) -> Flat:
    """Apply an integer function, such as a product, whose result may outgrow its arguments."""
    estimate = function(left.data.astype(np.float64), right.data.astype(np.float64))
    if (np.abs(estimate) >= _SURELY_FITS).any():
        return _exact_unbounded(function, left, right)
    a, b = (value.data.astype(np.int64, copy=False) for value in (left, right))
    return Flat(function(a, b), unknown(left, right))


def exact_bounded(function: Function, *values: Flat) -> Flat:
    """Apply an integer function whose result is no larger in size than its largest argument."""
    least = min(value.data.min(initial=0).item() for value in values)
    signed = all(value.data.dtype == np.int64 for value in values)
    # -2**63 is the one int64 whose negative is not one.
    if least == -(2**63) or (least < 0 and not signed):
        return _exact_unbounded(function, *values)
    arrays = (value.data.astype(np.int64 if signed else np.uint64, copy=False) for value in values)
    return Flat(function(*arrays), unknown(*values))


def _exact_unbounded(function: Function, *values: Flat) -> Flat:
    """Apply an integer function through Python's integers, which are slow but never overflow."""
    missing = unknown(*values)
    arrays = (v.data if missing is None else np.where(missing, 1, v.data) for v in values)
    result = function(*(array.astype(object) for array in arrays))
    return Flat(from_python_integers(result), missing)


def from_python_integers(data: Array) -> Array:
    """Convert Python's integers to int64 or uint64, or refuse them if neither holds them all."""
    least, most = data.min(initial=0), data.max(initial=0)
    if least >= -(2**63) and most < 2**63:
        return data.astype(np.int64)
    if least >= 0 and most < 2**64:
        return data.astype(np.uint64)
    reach = f"from {least} to {most}" if least and most else least or most
    raise ExpressionError(
        f"its integers reach {reach}, which 64 bits cannot hold. Make them smaller first, as in "
        "'x % 1000', or write 'double(x)' if 15 digits are enough."
    )


def _truncated_remainder(a: Array, b: Array) -> Array:
    """Return C's remainder of a / b, also for Python's integers, which `np.fmod` refuses."""
    return np.asarray(np.sign(a) * (np.abs(a) % np.abs(b)))


def _shift_bits(left: Flat, right: Flat, *, up: bool) -> Flat:
    """Return `left << right` if `up`, or else `left >> right`. A negative count gives missing."""
    count = _with_missing(right, right.data < 0)
    count = Flat(np.minimum(count.data, 64).astype(np.int64), count.missing)
    if up:
        return _exact_growing(_times_power_of_two, left, count)
    return exact_bounded(np.right_shift, left, count)


def _times_power_of_two(value: Array, power: Array) -> Array:
    return np.asarray(value * 2**power if value.dtype.kind == "f" else value << power)


def _with_missing(value: Flat, rows: Array) -> Flat:
    return Flat(value.data, mask_union(value.missing, rows)) if rows.any() else value


def unary(operator: str, value: Flat) -> Flat:
    """Apply `+`, `-`, `!` or `~` to the number in each row."""
    if operator == "+":
        return value
    if operator == "-":
        return binary("*", constant(-1), value)
    true, false = true_and_false(value)
    if operator == "~" and (true & (value.data != 1)).any():
        raise ExpressionError(
            "'~' negates a condition, but meets values other than 0 and 1. Write '!x' or 'x == 0'."
        )
    return Flat(false, unknown(value))


def binary(operator: str, left: Flat, right: Flat) -> Flat:
    """Apply an operator to two numbers in each row. Integers stay exact where they can."""
    if operator in _COMPARISONS:
        return Flat(_COMPARISONS[operator](left.data, right.data), unknown(left, right))
    conditions = left.data.dtype == bool and right.data.dtype == bool
    if operator in ("&&", "||") or (operator in ("&", "|") and conditions):
        return _logical(operator, left, right)
    if operator in ("&", "|", "<<", ">>"):
        a, b = (as_integers(value, f"'{operator}'") for value in (left, right))
        if operator in _BITWISE:
            return exact_bounded(_BITWISE[operator], a, b)
        return _shift_bits(a, b, up=operator == "<<")
    if operator == "^":
        if bool in (left.data.dtype, right.data.dtype):
            raise ExpressionError(f"'^' is the power, but meets a condition. {EITHER_NOT_BOTH}")
        operator = "**"
    if is_integer(left) and is_integer(right) and operator not in ("/", "**"):
        return _on_integers(operator, as_integers(left, operator), as_integers(right, operator))
    if operator in _DIVIDING and is_integer(left):
        _check_digits(operator, left)
    # NaN ** 0 and 1 ** NaN are 1; every other operation carries NaN through by itself.
    missing = unknown(left, right) if operator == "**" else None
    return Flat(_ON_FLOATS[operator](as_floats(left), as_floats(right)), missing)


def _logical(operator: str, left: Flat, right: Flat) -> Flat:
    """Apply 'and' or 'or'. One operand may settle the result even if the other is missing."""
    (left_true, left_false), (right_true, right_false) = true_and_false(left), true_and_false(right)
    if operator.startswith("&"):
        true, false = left_true & right_true, left_false | right_false
    else:
        true, false = left_true | right_true, left_false & right_false
    return Flat(true, ~(true | false))


def _on_integers(operator: str, left: Flat, right: Flat) -> Flat:
    """Add, subtract, multiply or divide integers exactly. A division by zero gives missing."""
    if operator in _GROWING:
        return _exact_growing(_GROWING[operator], left, right)
    function = _truncated_remainder if operator == "fmod" else _DIVIDING[operator]
    result = exact_bounded(function, left, _with_missing(right, right.data == 0))
    if operator == "%" and (opposite := (left.data < 0) != (right.data < 0)).any():
        _check_convention(left, right, opposite & true_and_false(result)[0])
    return result


def _check_convention(left: Flat, right: Flat, differing: Array) -> None:
    """Refuse `left % right` if there are rows in which NumPy and ROOT give `differing` results."""
    if differing.any():
        a, b = (int(np.broadcast_to(v.data, differing.shape)[differing][0]) for v in (left, right))
        raise ExpressionError(
            f"it meets {a} % {b}, which is {a % b} in NumPy but {a % b - b} in ROOT. Write "
            "'mod(a, b)' for NumPy's remainder, or 'fmod(a, b)' for ROOT's."
        )


def _check_digits(operator: str, dividend: Flat) -> None:
    """Refuse to divide an integer beyond 2**53 as a float, which would drop its last digits."""
    if (np.abs(as_floats(dividend)) > EXACT_INTEGERS).any():
        raise ExpressionError(
            f"'{operator}' divides an integer beyond 2**53 by a floating-point number, which loses "
            "its last digits. Divide by an integer, such as 1000 rather than 1e3."
        )
