"""Formulas on columns, in NumPy's or ROOT's spelling.

The text is parsed here and never reaches Python's `eval`: it can call only what is listed in
`functions`, `vectors`, `frames` and `lists`.
"""

from collections.abc import Collection, Mapping
from types import MappingProxyType

import numpy as np

from qfactor_cli.expressions.arrays import Array, Flat
from qfactor_cli.expressions.binding import Binder, Bound
from qfactor_cli.expressions.containment import contains
from qfactor_cli.expressions.kinds import as_flat
from qfactor_cli.expressions.lists import Value
from qfactor_cli.expressions.scope import Scope, defining, names_in
from qfactor_cli.expressions.syntax import ExpressionError, KindError
from qfactor_cli.expressions.values import TextAsNumberError, floats

__all__ = ["Expression", "ExpressionError", "TextAsNumberError", "contains"]

_NONE: Mapping[str, str] = MappingProxyType({})


class Expression:
    """A formula, or an exact column name, bound to the columns of one file.

    It is evaluated on a dictionary of columns, to which it adds the definitions that it computes.
    So expressions that share the dictionary compute each definition once.
    """

    def __init__(
        self, text: str, columns: Collection[str], define: Mapping[str, str] = _NONE
    ) -> None:
        scope = Scope(columns, define)
        binder = Binder(scope)
        self._tree = scope.parse(text)
        self._defined: dict[str, Bound] = {}
        for name, tree in scope.definitions(names_in(self._tree)).items():
            with defining(name):
                self._defined[name] = binder.bind(tree)
        self._value = binder.bind(self._tree)
        self.names, self._pitfalls = binder.names, binder.pitfalls

    def __call__(self, columns: dict[str, Value], rows: int) -> Flat:
        """The value in each row, be it boolean, integer, floating-point or text."""
        value = as_flat(self._evaluate(columns), self._tree, allow_text=True)
        missing = None if value.missing is None else np.broadcast_to(value.missing, rows)
        return Flat(np.broadcast_to(value.data, rows), missing)

    def numbers(self, columns: dict[str, Value]) -> Array:
        """The value as float64, NaN where missing. A constant gives one value for all rows."""
        return floats(as_flat(self._evaluate(columns), self._tree))

    def _evaluate(self, columns: dict[str, Value]) -> Value:
        try:
            with np.errstate(all="ignore"):
                for name, bound in self._defined.items():
                    if name not in columns:
                        with defining(name):
                            columns[name] = bound(columns)
                return self._value(columns)
        except KindError as error:
            reasons = (text for (kind, _), text in self._pitfalls.items() if kind is type(error))
            error.args = (" ".join([str(error), *reasons]),)
            raise
