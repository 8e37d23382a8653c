"""Formulas on columns, in NumPy's or ROOT's spelling.

The text is parsed here and never reaches Python's `eval`: it can call only what is listed in
`functions`, `vectors` and `kinds`.
"""

from collections.abc import Collection, Mapping

import numpy as np

from qfactor_cli.expressions.arithmetic import TextAsNumberError, as_floats
from qfactor_cli.expressions.arrays import Array, Flat, Lists
from qfactor_cli.expressions.binding import Binder, Evaluator
from qfactor_cli.expressions.containment import contains
from qfactor_cli.expressions.kinds import Value, as_flat, depth, flattened, lists_or_none
from qfactor_cli.expressions.scope import Scope, defining, names_in
from qfactor_cli.expressions.syntax import ExpressionError, KindError

__all__ = ["Expression", "ExpressionError", "TextAsNumberError", "contains"]


class Expression:
    """A formula, or an exact column name, bound to the columns of one file.

    It is evaluated on a dictionary of columns, to which it adds the definitions that it computes.
    So expressions that share the dictionary compute each definition once.
    """

    def __init__(
        self,
        text: str,
        columns: Collection[str],
        define: Mapping[str, str] | None = None,
        *,
        has_candidates: bool = False,
    ) -> None:
        scope = Scope(columns, define or {})
        binder = Binder(scope, has_candidates=has_candidates)
        self._tree = scope.parse(text)
        self._defined: dict[str, Evaluator] = {}
        for name, tree in scope.definitions(names_in(self._tree)).items():
            with defining(name):
                self._defined[name] = binder.bind(tree)
        self._value = binder.bind(self._tree)
        self.names = binder.names
        self._hints = binder.hints

    def __call__(
        self, columns: dict[str, Value], rows: int, candidates: Lists | None = None
    ) -> Flat:
        """Return the value, of any type, for each of `rows` rows or of their candidates."""
        value = as_flat(self._for_each(columns, candidates), self._tree, allow_text=True)
        return value.broadcast(rows if candidates is None else int(candidates.counts.sum()))

    def numbers(self, columns: dict[str, Value], candidates: Lists | None = None) -> Array:
        """Return the values as float64, NaN where missing. A constant may give a single value."""
        return as_floats(as_flat(self._for_each(columns, candidates), self._tree))

    def lists(self, columns: dict[str, Value]) -> Lists | None:
        """Return the list that the expression gives in each row, or None if it gives one value."""
        return lists_or_none(self._evaluate(columns))

    def _for_each(self, columns: dict[str, Value], candidates: Lists | None) -> Value:
        """Evaluate the expression for each row, or for each element of the lists `candidates`."""
        value = self._evaluate(columns)
        if candidates is None:
            return value
        if depth(value) > 1 and (lists := lists_or_none(value)) is not None:
            raise KindError(
                f"'{lists.name}' holds an array for each candidate. Pick one of its elements, as "
                f"in '{lists.name}[:, 0]'."
            )
        return flattened(value, candidates.counts, candidates.name)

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
