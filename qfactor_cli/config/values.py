"""The kinds of value that config keys take."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, WithJsonSchema

MAX_CONSTANT_LENGTH = 200

_NAMES = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Callable[..., float]] = {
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


class Section(BaseModel):
    """A mapping in the config. Its attributes' docstrings become the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


def _compute(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id=name):
            return _NAMES[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_compute(operand))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_compute(left), _compute(right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_compute(argument))
    raise ValueError


def number(value: object) -> float:
    """A finite number, from a number or a constant expression such as `2*pi`."""
    result = math.nan
    try:
        if isinstance(value, str):
            text = value.strip().replace("TMath::Pi()", "pi").replace("^", "**")
            # Quotes and backslashes would make the parser print warnings, and # would cut it short.
            if len(text) <= MAX_CONSTANT_LENGTH and not set(text) & set("'\"\\#"):
                result = _compute(ast.parse(text, mode="eval").body)
        elif not isinstance(value, bool):
            result = float(value)  # type: ignore[arg-type]
    except (SyntaxError, SyntaxWarning, ValueError, TypeError, KeyError, ArithmeticError):
        pass
    if not math.isfinite(result):
        hint = "; write decimals with a point" if isinstance(value, str) and "," in value else ""
        raise ValueError(f"needs a finite number, such as 1e-3 or 2*pi, not {brief(value)}{hint}")
    return result


def _whole(value: object) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not (result := number(value)).is_integer():
        raise ValueError(f"needs a whole number, not {brief(value)}")
    return int(result)


def _text(value: object) -> str:
    if isinstance(value, int | float):
        return str(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"needs text, not {brief(value)}")
    if "\0" in value or any("\ud800" <= character <= "\udc7f" for character in value):
        raise ValueError(f"holds a character that is not text: {brief(value)}")
    return str(value)


def as_list(value: object) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def brief(value: object) -> str:
    """A user's value, cut to fit in a message."""
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


T = TypeVar("T")
Number = Annotated[float, BeforeValidator(number), WithJsonSchema({"type": ["number", "string"]})]
Whole = Annotated[int, BeforeValidator(_whole), WithJsonSchema({"type": ["integer", "string"]})]
Text = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
OneOrMore = Annotated[list[T], BeforeValidator(as_list)]
