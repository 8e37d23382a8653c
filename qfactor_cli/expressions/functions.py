"""The functions and constants that an expression may use, under NumPy's and ROOT's names."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qfactor_cli.config.values import CALLED_CONSTANTS, NAMESPACES
from qfactor_cli.expressions.arithmetic import (
    EXACT_INTEGERS,
    as_floats,
    as_integers,
    binary,
    constant,
    exact_bounded,
    from_python_integers,
    is_integer,
    true_and_false,
    unary,
    unknown,
)
from qfactor_cli.expressions.arrays import Array, Flat, mask_union

# A bare `e` is left out: it is far more often a mistyped energy column.
CONSTANTS: dict[str, float] = {
    **dict.fromkeys(["pi", "np.pi", "numpy.pi", "math.pi", "M_PI"], math.pi),
    **dict.fromkeys(["np.e", "numpy.e", "math.e"], math.e),
    **dict.fromkeys(["np.inf", "numpy.inf", "math.inf"], math.inf),
    **dict.fromkeys(["true", "True", "kTRUE"], True),
    **dict.fromkeys(["false", "False", "kFALSE"], False),
}
_HINTS = {
    "maxif$ minif$": "Write 'max(where(condition, x, 0))', or the like with 'min'.",
    "mean": "Write 'sum(x) / len(x)'.",
    "any all": "Count the elements that pass, as in 'sum(x > 1) > 0'.",
    "alt$ nan_to_num": "To replace a missing value by 0, write 'where(isnan(x[1]), 0, x[1])'.",
    "entry$ localentry$ entries$ rdfentry_": (
        "Rows are not numbered or counted here: use a column, such as an event number."
    ),
    "iteration$": "After a run on lists, 'candidate' is each candidate's index.",
    "remainder": "Write 'mod(a, b)' for the sign of b, or 'fmod(a, b)' for the sign of a.",
    "root::vecops::deltaphi vecops::deltaphi": (
        "Write 'DeltaPhi(b, a)' for ROOT's (a, b): ours is the first angle minus the second, and "
        "that of VecOps is the second minus the first."
    ),
    "isin": "Write 'x in (1, 2)'.",
}
# Advice on functions that ROOT or NumPy has and we lack, where the nearest name would mislead.
HINTS = {name: hint for names, hint in _HINTS.items() for name in names.split()}


def canonical_name(name: str) -> str:
    """Drop a function's namespace and capitals: `TMath::ATan2` and `np.atan2` become `atan2`."""
    return next((name[len(n) :] for n in NAMESPACES if name.startswith(n)), name).lower()


def delta_phi(first: Array, second: Array) -> Array:
    """Return the difference of two azimuthal angles, wrapped into [−π, π)."""
    return np.asarray((first - second + math.pi) % (2 * math.pi) - math.pi)


def _on_floats(function: Callable[..., Array], *values: Flat) -> Flat:
    return Flat(function(*map(as_floats, values)), unknown(*values))


def _keeping_integers(function: Callable[..., Array], *values: Flat) -> Flat:
    """Apply the function exactly if all values are integers, and otherwise on floats."""
    if all(map(is_integer, values)):
        return exact_bounded(function, *values)
    return _on_floats(function, *values)


def _round_with(function: Callable[..., Array], value: Flat) -> Flat:
    return as_integers(value, "rounding") if is_integer(value) else _on_floats(function, value)


def _int(value: Flat) -> Flat:
    """Truncate to integers. A float so large that its last digits are lost becomes missing."""
    if not is_integer(value):
        lost = np.abs(value.data) >= EXACT_INTEGERS
        value = Flat(np.trunc(np.where(lost, 0, value.data)), mask_union(value.missing, lost))
    return as_integers(value, "'int'")


def _to_boolean(value: Flat) -> Flat:
    return Flat(true_and_false(value)[0], unknown(value))


def _where(condition: Flat, chosen: Flat, other: Flat) -> Flat:
    """Return `chosen` where the condition holds, or else `other`. The unused one may be missing."""
    true, false = true_and_false(condition)
    absent = [
        taken & value.missing
        for taken, value in ((true, chosen), (false, other))
        if value.missing is not None
    ]
    missing = mask_union(~(true | false), *absent)
    if not (is_integer(chosen) and is_integer(other)):
        return Flat(np.where(true, as_floats(chosen), as_floats(other)), missing)
    if np.result_type(chosen.data, other.data).kind != "f":
        return Flat(np.where(true, chosen.data, other.data), missing)
    data = np.where(true, chosen.data.astype(object), other.data.astype(object))
    data = np.where(missing, 0, data)  # type: ignore[arg-type]
    return Flat(from_python_integers(data), missing)


_ONE_ARGUMENT: dict[str, Callable[..., Array]] = {
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "square sq": np.square,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin arcsin": np.arcsin,
    "acos arccos": np.arccos,
    "atan arctan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh arcsinh": np.arcsinh,
    "acosh arccosh": np.arccosh,
    "atanh arctanh": np.arctanh,
    "degrees rad2deg": np.degrees,
    "radians deg2rad": np.radians,
    "sign": np.sign,
    "float double float64": np.asarray,
}
_ROUNDING = {"floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "rint nint round": np.rint}
_OPERATORS = {"mod": "mod", "fmod": "fmod", "logical_and": "&&", "logical_or": "||"}
_TWO_ARGUMENTS: dict[str, Callable[..., Array]] = {
    "atan2 arctan2": np.arctan2,
    "pow power": np.power,
    "hypot": np.hypot,
    "copysign sign": np.copysign,
    "deltaphi delta_phi": delta_phi,
}
_SPELLINGS: dict[tuple[str, int], Callable[..., Flat]] = {
    **{(name.lower(), 0): partial(constant, value) for name, value in CALLED_CONSTANTS.items()},
    **{(names, 1): partial(_round_with, f) for names, f in _ROUNDING.items()},
    **{(name, 2): partial(binary, operator) for name, operator in _OPERATORS.items()},
    **{(names, 1): partial(_on_floats, f) for names, f in _ONE_ARGUMENT.items()},
    **{(names, 2): partial(_on_floats, f) for names, f in _TWO_ARGUMENTS.items()},
    ("abs fabs absolute", 1): partial(_keeping_integers, np.abs),
    ("min minimum", 2): partial(_keeping_integers, np.minimum),
    ("max maximum", 2): partial(_keeping_integers, np.maximum),
    ("clip", 3): partial(_keeping_integers, np.clip),
    ("isnan", 1): lambda value: Flat(np.isnan(as_floats(value))),
    ("isfinite finite", 1): lambda value: Flat(np.isfinite(as_floats(value))),
    ("isinf", 1): lambda value: Flat(np.isinf(as_floats(value))),
    ("int", 1): _int,
    ("bool", 1): _to_boolean,
    ("logical_not", 1): partial(unary, "!"),
    ("logical_xor", 2): lambda a, b: binary("!=", _to_boolean(a), _to_boolean(b)),
    ("where", 3): _where,
}
# Keyed by name and number of arguments: np.sign takes one, and TMath::Sign two.
FUNCTIONS = {
    (name, count): function
    for (names, count), function in _SPELLINGS.items()
    for name in names.split()
}
