"""What names stand for: a file's columns, and the config's definitions."""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter

from qfactor_cli.errors import suggest
from qfactor_cli.expressions.functions import CONSTANTS, HINTS
from qfactor_cli.expressions.syntax import (
    Call,
    ExpressionError,
    Name,
    Node,
    UnknownNameError,
    levels,
    parse,
)
from qfactor_cli.expressions.vectors import CONSTRUCTORS, find_vector
from qfactor_cli.wording import abridged

_WITHOUT_MASS = CONSTRUCTORS["ptetaphi", 3]


@contextmanager
def defining(name: str) -> Iterator[None]:
    """Put `define.<name>` before the message of any expression error in the block."""
    try:
        yield
    except ExpressionError as error:
        error.args = (f"define.{name}: {error}",)
        raise


def names_in(tree: Node) -> list[str]:
    """Return the names in an expression that stand for values, rather than for functions."""
    nodes = [node for level in levels(tree) for node in level]
    called = {id(node.function) for node in nodes if isinstance(node, Call)}
    return [node.name for node in nodes if isinstance(node, Name) and id(node) not in called]


class Scope:
    """The columns and definitions that an expression can use."""

    def __init__(self, columns: Collection[str], define: Mapping[str, str]) -> None:
        self.columns = columns
        self.define = define

    def parse(self, text: str) -> Node:
        """Parse the text as a formula, unless it is exactly the name of a column."""
        for name in (text, text.strip()):
            if name in self.columns:
                return Name(name)
        try:
            return parse(text)
        except ExpressionError as error:
            raise ExpressionError(f"{error}{self._hint_for_odd_name(text)}") from None

    def definitions(self, names: Iterable[str]) -> dict[str, Node]:
        """Parse the definitions that these names need, and order each after those it uses."""
        trees: dict[str, Node] = {}
        needs: dict[str, list[str]] = {}
        pending = [name for name in names if name in self.define][::-1]
        while pending:
            if (name := pending.pop()) not in trees:
                with defining(name):
                    self._check_name(name)
                    trees[name] = self.parse(self.define[name])
                needs[name] = [used for used in names_in(trees[name]) if used in self.define]
                pending += needs[name]
        try:
            return {name: trees[name] for name in TopologicalSorter(needs).static_order()}
        except CycleError as error:
            first, *others = error.args[1][::-1]
            raise ExpressionError(
                f"define.{first}: it is circular, as it needs {abridged(others)} in turn. "
                "Write one of them in terms of columns."
            ) from None

    def unknown_name_error(self, name: str) -> ExpressionError:
        if fields := self._fields(name):
            return ExpressionError(f"'{name}' has fields. Name one, as in '{fields[0]}'.")
        if inner := [column for column in self.columns if column.endswith(f".{name}")]:
            return UnknownNameError(name, f"Did you mean '{inner[0]}'?")
        hint = HINTS.get(name.lower()) if name.endswith(("$", "_")) else None
        hint = hint or suggest(name, [*self.define, *self.columns])
        return UnknownNameError(name, hint)

    def _fields(self, name: str) -> list[str]:
        """Return the columns that are called `name.something`."""
        return [column for column in self.columns if column.startswith(f"{name}.")]

    def _check_name(self, name: str) -> None:
        """Refuse a definition's name if it is invalid, or hides a column, constant or vector."""
        if not re.fullmatch(r"[^\W\d]\w*", name) or name in ("and", "or", "not", "in"):
            raise ExpressionError(
                "this cannot be a name. Use a letter followed by letters, digits or _, other than "
                "and, or, not and in."
            )
        if name in self.columns or self._fields(name):
            hidden = f"the column '{name if name in self.columns else self._fields(name)[0]}'"
        elif name in CONSTANTS:
            hidden = f"the constant {name}"
        # A definition may give the mass that pt, eta and phi lack, under their own prefix.
        elif (vector := find_vector(name, self.columns)) and vector[0] is not _WITHOUT_MASS:
            hidden = f"the vector that {abridged(vector[1])} already make"
        else:
            return
        raise ExpressionError(f"it would hide {hidden}. Remove it, or choose another name.")

    def _hint_for_odd_name(self, text: str) -> str:
        """Suggest a column whose name has spaces or brackets, for text that does not parse."""
        odd = [name for name in self.columns if not name.replace(".", "_").isidentifier()]
        if inside := [name for name in odd if name in text and f"`{name}`" not in text]:
            return f" Inside an expression, put this name in backticks: `{max(inside, key=len)}`."
        close = difflib.get_close_matches(text[:200], odd, n=1)
        return f" Did you mean the column '{close[0]}'?" if close else ""
