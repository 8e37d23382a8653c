"""Whether one formula is part of another."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import fields
from graphlib import CycleError, TopologicalSorter

from qfactor_cli.expressions.scope import names_in
from qfactor_cli.expressions.syntax import Call, ExpressionError, Name, Node, parse


def contains(expression: str, part: str, define: Mapping[str, str] | None = None) -> bool:
    """Whether `part` is the expression or is written in it, however it is spaced or bracketed.

    In both, a name in `define` counts as what it stands for.
    """
    forms = _Forms(define or {})
    inside = forms.inside(expression)
    return any(forms.number(tree, set()) in inside for tree in _readings(part))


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
