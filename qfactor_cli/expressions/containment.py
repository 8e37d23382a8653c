"""Whether one formula is part of another."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from qfactor_cli.config.values import CONSTANTS
from qfactor_cli.expressions.scope import names_in
from qfactor_cli.expressions.syntax import Call, ExpressionError, Member, Name, Node, name_of, parse


def contains(expression: str, part: str, define: Mapping[str, str] | None = None) -> bool:
    """Tell whether the formula `part` occurs in `expression`, however spaced or bracketed.

    In both, a name in `define` counts as what it stands for.
    """
    return _cached_contains(expression, part, tuple((define or {}).items()))


@lru_cache(maxsize=1024)
def _cached_contains(expression: str, part: str, define: tuple[tuple[str, str], ...]) -> bool:
    formulas = _FormulaIds(dict(define))
    part_ids = formulas.ids_in(expression)
    return any(formulas.id_of(tree, set()) in part_ids for tree in _readings(part))


def is_made_of(expression: str, parts: Iterable[str], define: Mapping[str, str]) -> bool:
    """Tell whether the expression is written in nothing but these parts and constants."""
    formulas = _FormulaIds(define)
    known = {formulas.id_of(tree, set()) for part in parts for tree in _readings(part)}
    answers: dict[str, bool] = dict.fromkeys(CONSTANTS, True)

    def is_made_of_parts(node: object) -> bool:
        if isinstance(node, tuple):
            return all(map(is_made_of_parts, node))
        if not isinstance(node, Node) or formulas.id_of(node, set()) in known:
            return True
        if isinstance(node, Name):
            if node.name not in answers:
                answers[node.name] = False
                trees = _readings(define.get(node.name, node.name))
                answers[node.name] = any(map(is_made_of_parts, trees))
            return answers[node.name]
        if isinstance(node, Member) and name_of(node.owner) in CONSTANTS:
            # In `pi.Pt()`, the name is that of a stored vector.
            return False
        if isinstance(node, Call) and not isinstance(node.function, Member):
            return is_made_of_parts(node.arguments)
        return all(is_made_of_parts(getattr(node, field.name)) for field in fields(node))

    return any(map(is_made_of_parts, _readings(expression)))


class _FormulaIds:
    """A numbering of formulas, in which equal formulas get the same id.

    A defined name equals its definition. Substituting the text could take exponential time.
    """

    def __init__(self, define: Mapping[str, str]) -> None:
        self._ids: dict[object, int] = {}
        self._defined: dict[str, tuple[int, set[int]]] = {}
        needs = {name: names_in(_readings(text)[-1]) for name, text in define.items()}
        order = list(define)
        # A column's name can look like a circular formula, as in `phi: phi [rad]`.
        with suppress(CycleError):
            order = [*TopologicalSorter({n: {*needs[n]} - {n} for n in needs}).static_order()]
        for name in order:
            if name in define:
                part_ids = self.ids_in(define[name])
                self._defined[name] = self.id_of(_readings(define[name])[-1], part_ids), part_ids

    def ids_in(self, text: str) -> set[int]:
        """Return the ids of a formula and of all its parts."""
        ids: set[int] = set()
        for tree in _readings(text):
            self.id_of(tree, ids)
        return ids

    def id_of(self, node: Node, ids: set[int]) -> int:
        """Return the id of a formula, and add it and the ids of its parts to `ids`."""
        if isinstance(node, Name) and node.name in self._defined:
            formula_id, part_ids = self._defined[node.name]
            ids |= part_ids
            return formula_id

        def with_ids_for_nodes(value: object) -> Hashable:
            if isinstance(value, tuple):
                return tuple(map(with_ids_for_nodes, value))
            is_function = (
                isinstance(node, Call) and value is node.function and isinstance(value, Name)
            )
            return self.id_of(value, ids) if isinstance(value, Node) and not is_function else value

        children = tuple(getattr(node, f.name) for f in fields(node) if f.compare)
        key = type(node), with_ids_for_nodes(children)
        formula_id = self._ids.setdefault(key, len(self._ids))
        ids.add(formula_id)
        return formula_id


def _readings(text: str) -> list[Node]:
    """Parse the text as an exact column name, and also as a formula if it is one."""
    try:
        return [Name(text.strip()), parse(text)]
    except ExpressionError:
        return [Name(text.strip())]
