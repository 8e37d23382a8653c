"""Whether one formula is part of another."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from itertools import count

from qfactor_cli.expressions.functions import CONSTANTS, canonical_name
from qfactor_cli.expressions.scope import names_in
from qfactor_cli.expressions.syntax import (
    Call,
    Each,
    ExpressionError,
    Member,
    Name,
    Node,
    Subscript,
    name_of,
    parse,
)


def contains(expression: str, part: str, define: Mapping[str, str] | None = None) -> bool:
    """Tell whether the formula `part` occurs in `expression`, however spaced or bracketed.

    In both, a name in `define` counts as what it stands for.
    """
    formulas = _formula_ids(tuple((define or {}).items()))
    return not formulas.parts_of(expression).isdisjoint(formulas.ids_of(part))


def name_for(expression: str, define: Mapping[str, str]) -> str | None:
    """Return the first name in `define` that stands for the same formula, if there is one."""
    formulas = _formula_ids(tuple(define.items()))
    ids = formulas.ids_of(expression)
    return next((name for name in define if formulas.defined[name] in ids), None)


def is_made_of(expression: str, parts: Iterable[str], define: Mapping[str, str]) -> bool:
    """Tell whether the expression is written in nothing but these parts and constants."""
    formulas = _formula_ids(tuple(define.items()))
    known = {formula_id for part in parts for formula_id in formulas.ids_of(part)}
    answers: dict[str, bool] = dict.fromkeys(CONSTANTS, True)

    def is_made_of_parts(node: object) -> bool:
        if isinstance(node, tuple):
            return all(map(is_made_of_parts, node))
        if not isinstance(node, Node) or formulas.id_of(node) in known:
            return True
        if isinstance(node, Name):
            return answers.get(node.name, False)
        if isinstance(node, Member) and name_of(node) in CONSTANTS:
            return True
        if isinstance(node, Member) and name_of(node.owner) in CONSTANTS:
            # In `pi.Pt()`, the name is that of a stored vector.
            return False
        if isinstance(node, Call) and _is_function(node.function):
            return is_made_of_parts(node.arguments)
        return all(is_made_of_parts(getattr(node, field.name)) for field in fields(node))

    for name in formulas.defined:
        answers.setdefault(name, any(map(is_made_of_parts, _readings(define[name]))))
    return any(map(is_made_of_parts, _readings(expression)))


def _is_function(called: Node) -> bool:
    """Tell a function, such as `abs` or `np.abs`, from the method of a value."""
    name = canonical_name(name_of(called))
    return name != "" and "." not in name


class _FormulaIds:
    """A numbering of formulas, in which equal formulas get the same id.

    A defined name equals its definition. Substituting the text could take exponential time.
    """

    def __init__(self, define: Mapping[str, str]) -> None:
        self._ids: dict[object, int] = {}
        self._children: dict[int, set[int]] = {}
        self._new_ids = count()
        self.defined: dict[str, int] = {}
        """The id of each definition, which comes after those that it uses."""
        needs = {name: names_in(_readings(text)[-1]) for name, text in define.items()}
        order = list(define)
        # A column's name can look like a circular formula, as in `phi: phi [rad]`.
        with suppress(CycleError):
            order = [*TopologicalSorter({n: {*needs[n]} - {n} for n in needs}).static_order()]
        for name in order:
            if name in define:
                *as_column, formula_id = self.ids_of(define[name])
                self._children[formula_id].update(as_column)
                self.defined[name] = formula_id

    def ids_of(self, text: str) -> list[int]:
        """Return the ids of a text, as a column's name and as a formula."""
        return [self.id_of(tree) for tree in _readings(text)]

    def parts_of(self, text: str) -> set[int]:
        """Return the ids of a formula and of all its parts."""
        parts: set[int] = set()
        pending = self.ids_of(text)
        while pending:
            if (formula_id := pending.pop()) not in parts:
                parts.add(formula_id)
                pending += self._children[formula_id]
        return parts

    def id_of(self, node: Node) -> int:
        """Return the id of a formula, and note the ids of its operands."""
        if isinstance(node, Name) and node.name in self.defined:
            return self.defined[node.name]
        if isinstance(node, Subscript) and isinstance(node.index, Each) and node.index.indices:
            return self.id_of(node.owner)
        operands = set()

        def with_ids_for_nodes(value: object) -> Hashable:
            if isinstance(value, tuple):
                return tuple(map(with_ids_for_nodes, value))
            is_function = (
                isinstance(node, Call) and value is node.function and isinstance(value, Name)
            )
            if is_function or not isinstance(value, Node):
                return value
            operands.add(operand := self.id_of(value))
            return operand

        children = tuple(getattr(node, f.name) for f in fields(node) if f.compare)
        key = type(node), with_ids_for_nodes(children)
        formula_id = self._ids.setdefault(key, next(self._new_ids))
        self._children.setdefault(formula_id, operands)
        return formula_id


@lru_cache(maxsize=8)
def _formula_ids(define: tuple[tuple[str, str], ...]) -> _FormulaIds:
    return _FormulaIds(dict(define))


def _readings(text: str) -> list[Node]:
    """Parse the text as an exact column name, and also as a formula if it is one."""
    try:
        return [Name(text.strip()), parse(text)]
    except ExpressionError:
        return [Name(text.strip())]
