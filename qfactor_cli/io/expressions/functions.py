"""The functions and constants that an expression may use, under NumPy's and ROOT's names."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qfactor_cli.io.arrays import Array, Flat, either
from qfactor_cli.io.expressions.values import constant, floats, is_integer, truth, unknown

# A bare `e` is left out: it is far more often a mistyped energy column.
CONSTANTS: dict[str, float] = {
    **dict.fromkeys(["pi", "np.pi", "numpy.pi", "math.pi", "M_PI"], math.pi),
    **dict.fromkeys(["np.e", "numpy.e", "math.e"], math.e),
    **dict.fromkeys(["np.inf", "numpy.inf", "math.inf"], math.inf),
    **dict.fromkeys(["true", "True", "kTRUE"], True),
    **dict.fromkeys(["false", "False", "kFALSE"], False),
}
_NAMESPACES = ("np.", "numpy.", "math.", "TMath::", "std::", "ROOT::Math::")


def plain_name(name: str) -> str:
    """`TMath::ATan2` and `np.atan2` both become `atan2`."""
    return next((name[len(n) :] for n in _NAMESPACES if name.startswith(n)), name).lower()


def delta_phi(first: Array, second: Array) -> Array:
    return np.asarray((first - second + math.pi) % (2 * math.pi) - math.pi)


def _on_floats(function: Callable[..., Array], *values: Flat) -> Flat:
    return Flat(function(*map(floats, values)), unknown(*values))


def _keeping_integers(function: Callable[..., Array], *values: Flat) -> Flat:
    if all(value.data.dtype == np.int64 for value in values):
        return Flat(function(*(value.data for value in values)), unknown(*values))
    return _on_floats(function, *values)


def _where(condition: Flat, chosen: Flat, other: Flat) -> Flat:
    """Only the branch that is taken has to be present."""
    true, false = truth(condition)
    exact = is_integer(chosen) and chosen.data.dtype == other.data.dtype
    a, b = (value.data if exact else floats(value) for value in (chosen, other))
    absent = [
        taken & value.missing
        for taken, value in ((true, chosen), (false, other))
        if value.missing is not None
    ]
    return Flat(np.where(true, a, b), either(~(true | false), *absent))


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
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc int": np.trunc,
    "rint nint round": np.rint,
    "sign": np.sign,
}
_TWO_ARGUMENTS: dict[str, Callable[..., Array]] = {
    "atan2 arctan2": np.arctan2,
    "pow power": np.power,
    "hypot": np.hypot,
    "fmod": np.fmod,
    "copysign sign": np.copysign,
    "deltaphi delta_phi": delta_phi,
}
_NO_ARGUMENT = {
    "pi": math.pi,
    "twopi": 2 * math.pi,
    "piover2": math.pi / 2,
    "e": math.e,
    "degtorad": math.pi / 180,
    "radtodeg": 180 / math.pi,
}
_SPELLINGS: dict[tuple[str, int], Callable[..., Flat]] = {
    **{(names, 0): partial(constant, value) for names, value in _NO_ARGUMENT.items()},
    **{(names, 1): partial(_on_floats, f) for names, f in _ONE_ARGUMENT.items()},
    **{(names, 2): partial(_on_floats, f) for names, f in _TWO_ARGUMENTS.items()},
    ("abs fabs absolute", 1): partial(_keeping_integers, np.abs),
    ("min minimum", 2): partial(_keeping_integers, np.minimum),
    ("max maximum", 2): partial(_keeping_integers, np.maximum),
    ("clip", 3): partial(_keeping_integers, np.clip),
    ("isnan", 1): lambda value: Flat(np.isnan(floats(value))),
    ("isfinite finite", 1): lambda value: Flat(np.isfinite(floats(value))),
    ("where", 3): _where,
}
# Keyed by name and number of arguments: np.sign takes one, and TMath::Sign two.
FUNCTIONS = {
    (name, count): function
    for (names, count), function in _SPELLINGS.items()
    for name in names.split()
}
