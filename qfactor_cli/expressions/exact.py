"""Arithmetic on integers, which gives the mathematical result or refuses.

A batch is held as int64 or uint64, whichever fits it. No value may depend on which that is.
"""

from collections.abc import Callable

import numpy as np

from qfactor_cli.expressions.arrays import Array, Flat, either
from qfactor_cli.expressions.syntax import ExpressionError
from qfactor_cli.expressions.values import INT64_LIMIT, unknown

Function = Callable[..., Array]

# Leaves room for the rounding of an estimate in float64.
_SURELY_FITS = INT64_LIMIT * (1 - 1e-12)


def growing(function: Function, left: Flat, right: Flat) -> Flat:
    """For a function whose result may need more bits than its arguments."""
    estimate = function(left.data.astype(np.float64), right.data.astype(np.float64))
    if (np.abs(estimate) >= _SURELY_FITS).any():
        return unbounded(function, left, right)
    a, b = (value.data.astype(np.int64, copy=False) for value in (left, right))
    return Flat(function(a, b), unknown(left, right))


def bounded(function: Function, *values: Flat) -> Flat:
    """For a function whose result is no larger in size than its largest argument."""
    least = min(value.data.min(initial=0).item() for value in values)
    signed = all(value.data.dtype == np.int64 for value in values)
    # -2**63 is the one int64 whose negative is not one.
    if least == -(2**63) or (least < 0 and not signed):
        return unbounded(function, *values)
    arrays = (value.data.astype(np.int64 if signed else np.uint64, copy=False) for value in values)
    return Flat(function(*arrays), unknown(*values))


def unbounded(function: Function, *values: Flat) -> Flat:
    """The slow way, through Python's integers."""
    missing = unknown(*values)
    arrays = (v.data if missing is None else np.where(missing, 1, v.data) for v in values)
    return Flat(narrowed(function(*(array.astype(object) for array in arrays))), missing)


def narrowed(data: Array) -> Array:
    """From Python's integers back to 64 bits."""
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


def dividing(function: Function, left: Flat, right: Flat) -> Flat:
    return bounded(function, left, _without(right, right.data == 0))


def truncated_remainder(a: Array, b: Array) -> Array:
    """C's remainder, since `np.fmod` does not take Python's integers."""
    return np.asarray(np.sign(a) * (np.abs(a) % np.abs(b)))


def shifted(left: Flat, right: Flat, *, up: bool) -> Flat:
    """A shift by a negative count is missing."""
    count = _without(right, right.data < 0)
    count = Flat(np.minimum(count.data, 64).astype(np.int64), count.missing)
    return growing(_doubled, left, count) if up else bounded(np.right_shift, left, count)


def _doubled(value: Array, times: Array) -> Array:
    return np.asarray(value * 2**times if value.dtype.kind == "f" else value << times)


def _without(value: Flat, rows: Array) -> Flat:
    return Flat(value.data, either(value.missing, rows)) if rows.any() else value
