"""What the operators do to values, missing ones included."""

from collections.abc import Callable

import numpy as np

from qfactor_cli.io.arrays import Array, Flat
from qfactor_cli.io.expressions.syntax import ExpressionError
from qfactor_cli.io.expressions.values import (
    INT64_LIMIT,
    constant,
    floats,
    integers,
    is_integer,
    truth,
    unknown,
)

_Function = Callable[[Array, Array], Array]

_ARITHMETIC: dict[str, _Function] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": np.remainder,
    "**": np.power,
}
_BITWISE: dict[str, _Function] = {
    "&": np.bitwise_and,
    "|": np.bitwise_or,
    "<<": np.left_shift,
    ">>": np.right_shift,
}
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
    if operator in _BITWISE:
        a, b = (integers(value, f"'{operator}'") for value in (left, right))
        return Flat(_BITWISE[operator](*_same_signedness(a.data, b.data)), unknown(a, b))
    exact = is_integer(left) and is_integer(right) and operator not in ("/", "**")
    if exact and (result := _integer_arithmetic(operator, left, right)) is not None:
        return result
    # NaN ** 0 and 1 ** NaN are 1; every other operation carries NaN through by itself.
    missing = unknown(left, right) if operator == "**" else None
    return Flat(_ARITHMETIC[operator](floats(left), floats(right)), missing)


def _logical(operator: str, left: Flat, right: Flat) -> Flat:
    """Three-valued logic: one false operand settles an 'and' even if the other is missing."""
    (left_true, left_false), (right_true, right_false) = truth(left), truth(right)
    if operator.startswith("&"):
        true, false = left_true & right_true, left_false | right_false
    else:
        true, false = left_true | right_true, left_false & right_false
    return Flat(true, ~(true | false))


def _integer_arithmetic(operator: str, left: Flat, right: Flat) -> Flat | None:
    """The exact result, or None if 64 bits cannot hold it."""
    function, missing = _ARITHMETIC[operator], unknown(left, right)
    a, b = (integers(value, operator).data for value in (left, right))
    if operator in ("//", "%"):
        if a.dtype != b.dtype and min(a.min(initial=0), b.min(initial=0)) < 0:
            return None
        by_zero = b == 0
        return Flat(
            function(*_same_signedness(a, b)), by_zero | (False if missing is None else missing)
        )
    if (np.abs(function(floats(left), floats(right))) >= INT64_LIMIT * (1 - 1e-12)).any():
        return None
    return Flat(function(a.astype(np.int64), b.astype(np.int64)), missing)


def _same_signedness(a: Array, b: Array) -> tuple[Array, Array]:
    """NumPy would turn a pair of int64 and uint64 into float64."""
    return (a, b) if a.dtype == b.dtype else (a.astype(np.uint64), b.astype(np.uint64))
