"""Formulas on columns, in NumPy's or ROOT's spelling.

The text is parsed here and never reaches Python's `eval`: it can call only what is listed in
`functions`, `vectors` and `kinds`.
"""

from collections.abc import Collection, Mapping

import numpy as np

from qfactor_cli.expressions.arithmetic import TextAsNumberError, as_floats
from qfactor_cli.expressions.arrays import Array, Flat
from qfactor_cli.expressions.binding import Binder, Evaluator
from qfactor_cli.expressions.containment import contains
from qfactor_cli.expressions.kinds import Value, as_flat
from qfactor_cli.expressions.scope import Scope, defining, names_in
from qfactor_cli.expressions.syntax import ExpressionError, KindError

__all__ = ["Expression", "ExpressionError", "TextAsNumberError", "contains"]


class Expression:
    """A formula, or an exact column name, bound to the columns of one file.

    It is evaluated on a dictionary of columns, to which it adds the definitions that it computes.
    So expressions that share the dictionary compute each definition once.
    """

    def __init__(
        self, text: str, columns: Collection[str], define: Mapping[str, str] | None = None
    ) -> None:
        scope = Scope(columns, define or {})
        binder = Binder(scope)
        self._tree = scope.parse(text)
        self._defined: dict[str, Evaluator] = {}
        for name, tree in scope.definitions(names_in(self._tree)).items():
            with defining(name):
                self._defined[name] = binder.bind(tree)
        self._value = binder.bind(self._tree)
        self.names = binder.names
        self._hints = binder.hints

    def __call__(self, columns: dict[str, Value], rows: int) -> Flat:
        """Return the value in each row, be it boolean, integer, floating-point or text."""
        return as_flat(self._evaluate(columns), self._tree, allow_text=True).broadcast(rows)

    def numbers(self, columns: dict[str, Value]) -> Array:
        """Return the values as float64, NaN where missing. A constant gives a single value."""
        return as_floats(as_flat(self._evaluate(columns), self._tree))

    def _evaluate(self, columns: dict[str, Value]) -> Value:
        """Compute the definitions that `columns` still lacks, and then the expression."""
        try:
            with np.errstate(all="ignore"):
                for name, evaluator in self._defined.items():
                    if name not in columns:
                        with defining(name):
                            columns[name] = evaluator(columns)
                return self._value(columns)
        except KindError as error:
            reasons = (text for (kind, _), text in self._hints.items() if kind is type(error))
            error.args = (" ".join([str(error), *reasons]),)
            raise
