"""Formulas on columns, in NumPy's or ROOT's spelling.

The text is parsed here and never reaches Python's `eval`: it can call only what is listed in
`functions` and `vectors`.
"""

from collections.abc import Collection, Mapping

import numpy as np

from qfactor_cli.expressions.arrays import Array, Column, Flat
from qfactor_cli.expressions.binding import Binder, as_flat
from qfactor_cli.expressions.syntax import ExpressionError, Name, Node, levels, parse
from qfactor_cli.expressions.values import TextAsNumberError, floats

__all__ = ["Expression", "ExpressionError", "TextAsNumberError", "contains"]


class Expression:
    """A formula, or an exact column name, bound to the columns of one file."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        binder = Binder(columns)
        exact = next((name for name in (text, text.strip()) if name in columns), None)
        try:
            tree = parse(text) if exact is None else Name(exact)
        except ExpressionError as error:
            raise ExpressionError(f"{error}{binder.hint_for_odd_name(text)}") from None
        self._tree = tree
        self._value = binder.flat(tree, allow_text=True)
        self.names = binder.names

    def __call__(self, columns: Mapping[str, Column], rows: int) -> Flat:
        """The value in each row, be it boolean, integer, floating-point or text."""
        with np.errstate(all="ignore"):
            value = self._value(columns)
        missing = None if value.missing is None else np.broadcast_to(value.missing, rows)
        return Flat(np.broadcast_to(value.data, rows), missing)

    def numbers(self, columns: Mapping[str, Column]) -> Array:
        """The value as float64, NaN where missing. A constant gives one value for all rows."""
        with np.errstate(all="ignore"):
            return floats(as_flat(self._value(columns), self._tree))


def contains(expression: str, part: str) -> bool:
    """Whether `part` is the expression or is written in it, however it is spaced or bracketed."""
    parts = _readings(part)
    nodes = (node for tree in _readings(expression) for level in levels(tree) for node in level)
    return any(node in parts for node in nodes)


def _readings(text: str) -> list[Node]:
    """As an exact column name, and as a formula if it is one."""
    try:
        return [Name(text.strip()), parse(text)]
    except ExpressionError:
        return [Name(text.strip())]
