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
    """Whether `part` is the expression or is written in it, however it is spaced or bracketed.

    In both, a name in `define` counts as what it stands for.
    """
    return _contains(expression, part, tuple((define or {}).items()))


@lru_cache(maxsize=1024)
def _contains(expression: str, part: str, define: tuple[tuple[str, str], ...]) -> bool:
    forms = _Forms(dict(define))
    inside = forms.inside(expression)
    return any(forms.number(tree, set()) in inside for tree in _readings(part))


def is_made_of(expression: str, parts: Iterable[str], define: Mapping[str, str]) -> bool:
    """Whether the expression is written in nothing but these parts and constants."""
    forms = _Forms(define)
    known = {forms.number(tree, set()) for part in parts for tree in _readings(part)}
    answers: dict[str, bool] = dict.fromkeys(CONSTANTS, True)

    def is_known(node: object) -> bool:
        if isinstance(node, tuple):
            return all(map(is_known, node))
        if not isinstance(node, Node) or forms.number(node, set()) in known:
            return True
        if isinstance(node, Name):
            if node.name not in answers:
                answers[node.name] = False
                answers[node.name] = any(map(is_known, _readings(define.get(node.name, node.name))))
            return answers[node.name]
        if isinstance(node, Member) and name_of(node.owner) in CONSTANTS:
            # In `pi.Pt()`, the name is that of a stored vector.
            return False
        if isinstance(node, Call) and not isinstance(node.function, Member):
            return is_known(node.arguments)
        return all(is_known(getattr(node, field.name)) for field in fields(node))

    return any(map(is_known, _readings(expression)))


class _Forms:
    """A numbering of formulas, which gives one number to those that are equal once their names are
    written out. Writing them out in fact could take exponential time."""

    def __init__(self, define: Mapping[str, str]) -> None:
        self._numbers: dict[object, int] = {}
        self._defined: dict[str, tuple[int, set[int]]] = {}
        needs = {name: names_in(_readings(text)[-1]) for name, text in define.items()}
        order = list(define)
        # A column's name can look like a circular formula, as in `phi: phi [rad]`.
        with suppress(CycleError):
            order = [*TopologicalSorter({n: {*needs[n]} - {n} for n in needs}).static_order()]
        for name in order:
            if name in define:
                inside = self.inside(define[name])
                self._defined[name] = self.number(_readings(define[name])[-1], inside), inside

    def inside(self, text: str) -> set[int]:
        """The numbers of a formula and of all its parts."""
        found: set[int] = set()
        for tree in _readings(text):
            self.number(tree, found)
        return found

    def number(self, node: Node, found: set[int]) -> int:
        """Also adds it, and those of its parts, to `found`."""
        if isinstance(node, Name) and node.name in self._defined:
            number, inside = self._defined[node.name]
            found |= inside
            return number

        def form(value: object) -> Hashable:
            if isinstance(value, tuple):
                return tuple(map(form, value))
            is_function = (
                isinstance(node, Call) and value is node.function and isinstance(value, Name)
            )
            return (
                self.number(value, found) if isinstance(value, Node) and not is_function else value
            )

        key = type(node), *(form(getattr(node, f.name)) for f in fields(node) if f.compare)
        found.add(number := self._numbers.setdefault(key, len(self._numbers)))
        return number


def _readings(text: str) -> list[Node]:
    """As an exact column name, and as a formula if it is one."""
    try:
        return [Name(text.strip()), parse(text)]
    except ExpressionError:
        return [Name(text.strip())]
