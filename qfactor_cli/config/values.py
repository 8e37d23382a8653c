"""The kinds of value that config keys take."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

MAX_CONSTANT_LENGTH = 200
NO_COMMAS = "write numbers with a decimal point and no commas"

CONSTANTS = {"pi": math.pi, "e": math.e, "M_PI": math.pi}
# Constants that ROOT spells as calls, such as TMath::Pi(). Expressions use them too.
CALLED_CONSTANTS = {
    "Pi": math.pi,
    "TwoPi": 2 * math.pi,
    "PiOver2": math.pi / 2,
    "E": math.e,
    "DegToRad": math.pi / 180,
    "RadToDeg": 180 / math.pi,
}
NAMESPACES = ("np.", "numpy.", "math.", "TMath::", "std::", "ROOT::Math::")
FUNCTIONS: dict[str, Callable[..., float]] = {
    name: getattr(math, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "radians", "degrees")
}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# Only these reach Python's parser, which prints warnings for some text and stops reading at a #.
# The JSON Schema uses the same pattern, so it must also be valid in JavaScript.
# No text may match in two ways, as log10 would, or a mismatch takes exponential time to find.
_NAMES = [*CONSTANTS, *CALLED_CONSTANTS, *FUNCTIONS, *map(str.title, FUNCTIONS), *NAMESPACES]
_WORDS = "|".join(dict.fromkeys(name.rstrip(".0123456789") for name in _NAMES))
CONSTANT_PATTERN = rf"(?:[-+*/^()._0-9 ]|{_WORDS})+"
_NAMESPACE = rf"(?<![\w.])(?:{'|'.join(map(re.escape, NAMESPACES))})(?=[A-Za-z])"


class Section(BaseModel):
    """A mapping in the config. Its attributes' docstrings become the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


def _evaluate_constant(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id=name):
            return CONSTANTS[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate_constant(operand))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate_constant(left), _evaluate_constant(right))
        case ast.Call(func=ast.Name(id=name), args=[], keywords=[]):
            return CALLED_CONSTANTS[name]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return FUNCTIONS[name.lower()](_evaluate_constant(argument))
    raise ValueError


def number(value: object) -> float:
    """Return a finite float, from a number or a constant expression such as `2*pi`."""
    result = math.nan
    try:
        if isinstance(value, str):
            # Numbers copied from a paper carry a typographic minus.
            text = " ".join(value.replace("−", "-").split())
            if len(text) <= MAX_CONSTANT_LENGTH and re.fullmatch(CONSTANT_PATTERN, text):
                text = re.sub(_NAMESPACE, "", text).replace("^", "**")
                result = _evaluate_constant(ast.parse(text, mode="eval").body)
        elif not isinstance(value, bool):
            result = float(value)  # type: ignore[arg-type]
    except (SyntaxError, ValueError, TypeError, KeyError, ArithmeticError):
        pass
    if not math.isfinite(result):
        hint = f"; {NO_COMMAS}" if isinstance(value, str) and "," in value else ""
        raise ValueError(f"needs a finite number, such as 1e-3 or 2*pi, not {brief(value)}{hint}")
    return result


def parse_integer(value: object) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not (result := number(value)).is_integer():
        raise ValueError(f"needs a whole number, not {brief(value)}")
    return int(result)


def parse_text(value: object) -> str:
    if isinstance(value, int | float):
        return str(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"needs text, not {brief(value)}")
    # The surrogates that are let through stand for the bytes of a file name that is not UTF-8.
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", value):
        raise ValueError(f"holds a character that is not text: {brief(value)}")
    return str(value)


def as_list(value: object) -> Any:
    """Return a list or tuple as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def brief(value: object) -> str:
    """Show a user's value, cut to fit in a message."""
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


T = TypeVar("T")
Number = Annotated[float, BeforeValidator(number)]
Integer = Annotated[int, BeforeValidator(parse_integer)]
Text = Annotated[str, BeforeValidator(parse_text)]
OneOrMore = Annotated[list[T], BeforeValidator(as_list)]
