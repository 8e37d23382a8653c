"""From a parsed expression and a file's column names to a function of a batch of rows."""

import difflib
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from qfactor_cli.errors import suggest
from qfactor_cli.expressions import operators
from qfactor_cli.expressions.arrays import Column, Flat, Lists
from qfactor_cli.expressions.functions import CONSTANTS, FUNCTIONS, HINTS, plain_name
from qfactor_cli.expressions.syntax import (
    COMPARISONS,
    Among,
    Call,
    Chain,
    ExpressionError,
    Index,
    Literal,
    Member,
    Name,
    Node,
    Unary,
)
from qfactor_cli.expressions.values import (
    TextAsNumberError,
    constant,
    floats,
    integers,
    is_text,
    widened,
)
from qfactor_cli.expressions.vectors import CONSTRUCTORS, METHODS, Vector, find_vector

MOST_STEPS = 10_000

Columns = Mapping[str, Column]
Value = Flat | Lists | Vector
Bound = Callable[[Columns], Value]


def _with_either_remainder(node: Node) -> Node:
    """NumPy and ROOT agree on whether a remainder is zero, so there `%` needs no check."""
    if isinstance(node, Chain) and node.operators[-1] == "%":
        return Chain((*node.operators[:-1], "mod"), node.operands)
    return node


class Binder:
    """Resolves names once, and notes in `names` the columns that will be needed."""

    def __init__(self, columns: Collection[str]) -> None:
        self._columns = columns
        self._steps = 0
        self.names: set[str] = set()

    def flat(self, node: Node, *, allow_text: bool = False) -> Callable[[Columns], Flat]:
        """Bind something that must give one value a row."""
        bound = self._bind(node)
        return lambda columns: as_flat(bound(columns), node, allow_text=allow_text)

    def hint_for_odd_name(self, text: str) -> str:
        """Text that does not parse often holds a column name with spaces or brackets."""
        odd = [name for name in self._columns if not name.replace(".", "_").isidentifier()]
        if inside := [name for name in odd if name in text and f"`{name}`" not in text]:
            return f" Inside an expression, put this name in backticks: `{max(inside, key=len)}`."
        close = difflib.get_close_matches(text[:200], odd, n=1)
        return f" Did you mean the column '{close[0]}'?" if close else ""

    def _bind(self, node: Node) -> Bound:
        # A vector's index is evaluated for each member, so nested ones multiply the cost.
        self._steps += 1
        if self._steps > MOST_STEPS:
            raise ExpressionError(f"it takes more than {MOST_STEPS:,} steps a row. Simplify it.")
        match node:
            case Literal(value):
                return lambda _: constant(value)
            case Unary(operator, operand):
                bound = self._bind(operand)
                return lambda columns: _unary(operator, bound(columns), operand)
            case Chain(("**",), (Literal(int(base)), Literal(int(power)))) if (
                power < 64 and base**power <= 2**63
            ):
                # So that `event % 2**32` stays exact.
                return lambda _: constant(base**power)
            case Among():
                return self._among(node)
            case Chain():
                return (
                    self._comparison(node)
                    if node.operators[0] in COMPARISONS
                    else self._chain(node)
                )
            case Call():
                return self._call(node)
        return self._access(node)

    def _chain(self, node: Chain) -> Bound:
        first, *rest = [self._bind(operand) for operand in node.operands]
        written = ("^",) if node.caret else node.operators

        def evaluate(columns: Columns) -> Value:
            value = first(columns)
            for operator, bound, operand in zip(written, rest, node.operands[1:], strict=True):
                other = bound(columns)
                value = _binary(
                    operator, _operand(value, node.operands[0]), _operand(other, operand)
                )
            return value

        return evaluate

    def _comparison(self, node: Chain) -> Bound:
        written = node.operands
        if node.operators in (("==",), ("!=",)) and Literal(0) in written:
            written = tuple(map(_with_either_remainder, written))
        operands = [self.flat(operand, allow_text=True) for operand in written]

        def evaluate(columns: Columns) -> Value:
            result, left = constant(True), operands[0](columns)
            for i, operator in enumerate(node.operators):
                right = operands[i + 1](columns)
                step = _compare(operator, left, right, node.operands[i : i + 2])
                result = operators.binary("&&", result, step) if i else step
                left = right
            return result

        return evaluate

    def _among(self, node: Among) -> Bound:
        value, *choices = [self.flat(n, allow_text=True) for n in (node.value, *node.choices)]

        def evaluate(columns: Columns) -> Value:
            result, left = constant(False), value(columns)
            for choice, written in zip(choices, node.choices, strict=True):
                equal = _compare("==", left, choice(columns), (node.value, written))
                result = operators.binary("||", result, equal)
            return result

        return evaluate

    def _call(self, node: Call) -> Bound:
        path, indices = _path(node.function)
        written, count = ".".join(path), len(node.arguments)
        name = plain_name(written)
        if isinstance(node.function, Member) and (not path or indices or "." in name):
            return self._method(node.function.owner, node.function.name, node.arguments)
        if name in ("len", "length$") and count == 1:
            return self._method(node.arguments[0], "size", ())
        constructor = CONSTRUCTORS.get((name.removesuffix("vector"), count))
        constructor = constructor or CONSTRUCTORS.get((name, count))
        function = FUNCTIONS.get((name, count))
        if indices or not (function or constructor):
            raise _not_callable("function", written, name, [*FUNCTIONS, *CONSTRUCTORS, ("len", 1)])
        arguments = [self.flat(argument) for argument in node.arguments]
        if constructor:
            return lambda columns: constructor(*(floats(each(columns)) for each in arguments))
        return lambda columns: FUNCTIONS[name, count](*(each(columns) for each in arguments))

    def _method(self, owner: Node, written: str, arguments: Sequence[Node]) -> Bound:
        if written == "at" and len(arguments) == 1:
            return self._access(Index(owner, arguments[0]))
        if written == "size" and not arguments:
            lists = self._access(owner, any_member=True)
            return lambda columns: _length(lists(columns), owner)
        vectors = [self._bind(node) for node in (owner, *arguments)]
        method = METHODS.get((written.lower(), len(arguments)))
        if method is None:
            raise _not_callable("vector property", written, written.lower(), METHODS)

        def evaluate(columns: Columns) -> Value:
            values = [vector(columns) for vector in vectors]
            if not all(isinstance(value, Vector) for value in values):
                raise ExpressionError(f"'.{written}' needs a vector, but meets a plain column.")
            result = method(*values)
            return result if isinstance(result, Vector) else Flat(result)

        return evaluate

    def _access(self, node: Node, *, any_member: bool = False) -> Bound:
        """A column, constant or stored vector. `mu[0].pt` means the same as `mu.pt[0]`."""
        path, indices = _path(node)
        name = ".".join(path)
        if name in self._columns and path:
            return self._column(name, indices)
        if name in CONSTANTS and not indices:
            return lambda _: constant(CONSTANTS[name])
        if path and (found := find_vector(name, self._columns)):
            constructor, members = found
            parts = [self._column(member, indices) for member in members]
            if any_member:
                return parts[0]
            return lambda columns: constructor(
                *(floats(as_flat(part(columns), node)) for part in parts)
            )
        if isinstance(node, Member):
            owner = ".".join(path[:-1])
            is_vector = (node.name.lower(), 0) in METHODS and find_vector(owner, self._columns)
            if not path or is_vector:
                return self._method(node.owner, node.name, ())
        if not path:
            raise ExpressionError("only a column of lists has elements and a length.")
        raise self._unknown(name)

    def _column(self, name: str, indices: Sequence[Node]) -> Bound:
        self.names.add(name)
        positions = [(self.flat(index), _counts_from_end(index)) for index in indices]

        def evaluate(columns: Columns) -> Value:
            column = columns[name]
            for position, from_end in positions:
                if not isinstance(column, Lists):
                    raise ExpressionError(f"'{name}' has too many indices. Remove the last [...].")
                index = integers(position(columns), "an index")
                at = index.data.astype(np.int64)
                column = column.element(at + column.counts if from_end else at, index.missing)
            return widened(column) if isinstance(column, Flat) else column

        return evaluate

    def _unknown(self, name: str) -> ExpressionError:
        if fields := [column for column in self._columns if column.startswith(f"{name}.")]:
            return ExpressionError(f"'{name}' has fields. Name one, as in '{fields[0]}'.")
        if inner := [column for column in self._columns if column.endswith(f".{name}")]:
            return ExpressionError(f"there is no column '{name}'. Did you mean '{inner[0]}'?")
        hint = HINTS.get(name.lower()) if name.endswith(("$", "_")) else None
        hint = hint or suggest(name, self._columns)
        return ExpressionError(f"there is no column '{name}'. {hint}")


def _path(node: Node) -> tuple[list[str], list[Node]]:
    """The names and the indices in `a.b[i].c`; no names if it does not start with one."""
    names: list[str] = []
    indices: list[Node] = []
    while isinstance(node, Member | Index):
        if isinstance(node, Member):
            names.insert(0, node.name)
        else:
            indices.insert(0, node.index)
        node = node.owner
    return ([node.name, *names] if isinstance(node, Name) else []), indices


def _counts_from_end(index: Node) -> bool:
    """Only a written `[-1]` does. In an index column, −1 means that there is no such element."""
    match index:
        case Unary("-", Literal(value)):
            return value != 0
    return False


def _not_callable(
    kind: str, written: str, name: str, known: Collection[tuple[str, int]]
) -> ExpressionError:
    if counts := sorted(str(count) for other, count in known if other == name):
        return ExpressionError(f"'{written}' takes {' or '.join(counts)} argument(s).")
    hint = HINTS.get(name) or suggest(name, sorted({other for other, _ in known}))
    return ExpressionError(f"'{written}' is not a known {kind}. {hint}")


def as_flat(value: Value, node: Node, *, allow_text: bool = False) -> Flat:
    if isinstance(value, Flat) and (allow_text or not is_text(value)):
        return value
    path, indices = _path(node)
    name = ".".join(path)
    if isinstance(value, Lists):
        raise ExpressionError(
            f"'{name}' holds a list in each row. Pick one element, as in "
            f"'{name}{'[0]' * (len(indices) + 1)}', or count them with 'len({name})'."
        )
    if isinstance(value, Vector):
        raise ExpressionError(
            f"a vector is used as a number. Pick a property, as in '{name or '(p1 + p2)'}.M()'."
        )
    raise TextAsNumberError(name or None)


def _operand(value: Value, node: Node) -> Flat | Vector:
    return value if isinstance(value, Vector) else as_flat(value, node)


def _length(value: Value, node: Node) -> Flat:
    if not isinstance(value, Lists):
        raise ExpressionError(f"'{'.'.join(_path(node)[0])}' holds no lists, so it has no length.")
    return Flat(value.counts, value.missing)


def _unary(operator: str, value: Value, node: Node) -> Value:
    if isinstance(value, Vector) and operator == "-":
        return value.scaled(-1)
    return operators.unary(operator, as_flat(value, node))


def _binary(operator: str, left: Flat | Vector, right: Flat | Vector) -> Value:
    match left, operator, right:
        case Flat(), _, Flat():
            return operators.binary(operator, left, right)
        case Vector(), "+" | "-", Vector():
            return left + (right if operator == "+" else right.scaled(-1))
        case (Vector() as vector, "*", Flat() as factor) | (
            Flat() as factor,
            "*",
            Vector() as vector,
        ):
            return vector.scaled(floats(factor))
        case Vector(), "/", Flat():
            return left.scaled(1 / floats(right))
    raise ExpressionError(
        f"'{operator}' does not apply to vectors here. They can be added, subtracted and scaled; "
        "for a product write 'a.Dot(b)'."
    )


def _compare(operator: str, left: Flat, right: Flat, nodes: Sequence[Node]) -> Flat:
    if is_text(left) != is_text(right):
        text, number = nodes if is_text(left) else nodes[::-1]
        if isinstance(text, Literal):
            raise ExpressionError(
                f"'{'.'.join(_path(number)[0]) or 'one side'}' is a number, but is compared with "
                f'the text "{text.value}". Remove the quotes.'
            )
        raise TextAsNumberError(".".join(_path(text)[0]) or None)
    if is_text(left) and operator not in ("==", "!="):
        names = [".".join(_path(node)[0]) for node in nodes]
        raise ExpressionError(f"'{max(names)}' is text, which only '==' and '!=' can compare.")
    return operators.binary(operator, left, right)
