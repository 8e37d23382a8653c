"""What the operators do to values, missing ones included."""

from collections.abc import Callable

import numpy as np

from qfactor_cli.expressions import exact
from qfactor_cli.expressions.arrays import Array, Flat
from qfactor_cli.expressions.syntax import EITHER_NOT_BOTH, ExpressionError
from qfactor_cli.expressions.values import (
    EXACT_INTEGERS,
    constant,
    floats,
    integers,
    is_integer,
    truth,
    unknown,
)

_Function = Callable[[Array, Array], Array]

_GROWING: dict[str, _Function] = {"+": np.add, "-": np.subtract, "*": np.multiply}
_DIVIDING: dict[str, _Function] = {
    "//": np.floor_divide,
    "%": np.remainder,
    "mod": np.remainder,
    "fmod": np.fmod,
}
_ON_FLOATS: dict[str, _Function] = {**_GROWING, **_DIVIDING, "/": np.true_divide, "**": np.power}
_BITWISE: dict[str, _Function] = {"&": np.bitwise_and, "|": np.bitwise_or}
_COMPARISONS: dict[str, _Function] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def unary(operator: str, value: Flat) -> Flat:
    if operator == "+":
        return value
    if operator == "-":
        return binary("*", constant(-1), value)
    true, false = truth(value)
    if operator == "~" and (true & (value.data != 1)).any():
        raise ExpressionError(
            "'~' negates a condition, but meets values other than 0 and 1. Write '!x' or 'x == 0'."
        )
    return Flat(false, unknown(value))


def binary(operator: str, left: Flat, right: Flat) -> Flat:
    if operator in _COMPARISONS:
        return Flat(_COMPARISONS[operator](left.data, right.data), unknown(left, right))
    conditions = left.data.dtype == bool and right.data.dtype == bool
    if operator in ("&&", "||") or (operator in ("&", "|") and conditions):
        return _logical(operator, left, right)
    if operator in ("&", "|", "<<", ">>"):
        a, b = (integers(value, f"'{operator}'") for value in (left, right))
        if operator in _BITWISE:
            return exact.bounded(_BITWISE[operator], a, b)
        return exact.shifted(a, b, up=operator == "<<")
    if operator == "^":
        if bool in (left.data.dtype, right.data.dtype):
            raise ExpressionError(f"'^' is the power, but meets a condition. {EITHER_NOT_BOTH}")
        operator = "**"
    if is_integer(left) and is_integer(right) and operator not in ("/", "**"):
        return _on_integers(operator, integers(left, operator), integers(right, operator))
    if operator in _DIVIDING and is_integer(left):
        _check_digits(operator, left)
    # NaN ** 0 and 1 ** NaN are 1; every other operation carries NaN through by itself.
    missing = unknown(left, right) if operator == "**" else None
    return Flat(_ON_FLOATS[operator](floats(left), floats(right)), missing)


def _logical(operator: str, left: Flat, right: Flat) -> Flat:
    """Three-valued logic: one false operand settles an 'and' even if the other is missing."""
    (left_true, left_false), (right_true, right_false) = truth(left), truth(right)
    if operator.startswith("&"):
        true, false = left_true & right_true, left_false | right_false
    else:
        true, false = left_true | right_true, left_false & right_false
    return Flat(true, ~(true | false))


def _on_integers(operator: str, left: Flat, right: Flat) -> Flat:
    if operator in _GROWING:
        return exact.growing(_GROWING[operator], left, right)
    function = exact.truncated_remainder if operator == "fmod" else _DIVIDING[operator]
    result = exact.dividing(function, left, right)
    if operator == "%" and (opposite := (left.data < 0) != (right.data < 0)).any():
        _check_convention(left, right, opposite & truth(result)[0])
    return result


def _check_convention(left: Flat, right: Flat, differing: Array) -> None:
    if differing.any():
        a, b = (int(np.broadcast_to(v.data, differing.shape)[differing][0]) for v in (left, right))
        raise ExpressionError(
            f"it meets {a} % {b}, which is {a % b} in NumPy but {a % b - b} in ROOT. Write "
            "'mod(a, b)' for NumPy's remainder, or 'fmod(a, b)' for ROOT's."
        )


def _check_digits(operator: str, dividend: Flat) -> None:
    """A remainder is made of the very digits that a float64 drops."""
    if (np.abs(floats(dividend)) > EXACT_INTEGERS).any():
        raise ExpressionError(
            f"'{operator}' divides an integer beyond 2**53 by a floating-point number, which loses "
            "its last digits. Divide by an integer, such as 1000 rather than 1e3."
        )
