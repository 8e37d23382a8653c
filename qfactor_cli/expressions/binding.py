"""From a parsed expression and the names in scope to a function of a batch of rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from qfactor_cli.errors import suggest
from qfactor_cli.expressions import kinds, operators
from qfactor_cli.expressions.arrays import Flat, Lists
from qfactor_cli.expressions.frames import FRAMES
from qfactor_cli.expressions.functions import CONSTANTS, FUNCTIONS, HINTS, plain_name
from qfactor_cli.expressions.kinds import as_flat, as_list, as_vector
from qfactor_cli.expressions.lists import (
    REDUCTIONS,
    Value,
    VectorLists,
    each,
    element,
    named,
    reduced,
)
from qfactor_cli.expressions.scope import Scope
from qfactor_cli.expressions.syntax import (
    COMPARISONS,
    Among,
    Call,
    Chain,
    ExpressionError,
    Index,
    KindError,
    Literal,
    Member,
    Name,
    Node,
    Unary,
    name_of,
    path_of,
)
from qfactor_cli.expressions.values import constant, floats
from qfactor_cli.expressions.vectors import (
    CONSTRUCTORS,
    METHODS,
    NoEnergyError,
    NoVectorError,
    Vector,
    find_vector,
)

MOST_STEPS = 10_000

Values = Mapping[str, Value]
Bound = Callable[[Values], Value]

_CALLABLE = [
    *FUNCTIONS,
    *CONSTRUCTORS,
    *((name, 1) for name in ("len", *REDUCTIONS)),
    *((name, len(arguments)) for name, (_, arguments) in FRAMES.items()),
]


class Binder:
    """A resolver of names, which notes in `names` the columns that will be needed.

    What it binds expects the value of each definition among the columns.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._steps = 0
        self.names: set[str] = set()
        self.pitfalls: dict[tuple[type[KindError], str], str] = {}
        """For a kind of error and a name that may cause it, the reason."""

    def bind(self, node: Node) -> Bound:
        # A vector's index is evaluated for each member, so nested ones multiply the cost.
        self._steps += 1
        if self._steps > MOST_STEPS:
            raise ExpressionError(
                f"it takes more than {MOST_STEPS:,} steps for each row. Simplify it."
            )
        match node:
            case Literal(value):
                return lambda _: constant(value)
            case Unary(operator, operand):
                return _applied(partial(kinds.unary, operator, operand), [self.bind(operand)])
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

    def _vector(self, node: Node) -> Bound:
        """For a place in which no number can stand. There `pi` is the pion, if one is stored."""
        if not self._is_also_vector(node):
            return self.bind(node)
        if isinstance(node, Unary):
            return _applied(partial(kinds.unary, node.operator, node), [self._vector(node.operand)])
        return self._access(node, constants=False)

    def _is_also_vector(self, node: Node) -> bool:
        """Whether it is a constant, such as `pi` or `-pi`, whose name a stored vector has too."""
        if isinstance(node, Unary):
            return self._is_also_vector(node.operand)
        is_constant = isinstance(node, Name) and node.name in CONSTANTS
        return is_constant and bool(find_vector(name_of(node), self._scope.columns))

    def _chain(self, node: Chain) -> Bound:
        operands = [self.bind(operand) for operand in node.operands]
        if node.operators[0] in ("+", "-") and any(map(self._is_also_vector, node.operands)):
            as_vectors = self._steps_of(node, [*map(self._vector, node.operands)])
            as_numbers = self._steps_of(node, operands)

            def evaluate(values: Values) -> Value:
                has_vector = any(isinstance(own(values), Vector | VectorLists) for own in operands)
                return (as_vectors if has_vector else as_numbers)(values)

            return evaluate
        return self._steps_of(node, operands)

    def _steps_of(self, node: Chain, operands: Sequence[Bound]) -> Bound:
        first, *rest = operands
        written = ("^",) if node.caret else node.operators
        steps = [
            partial(kinds.binary, operator, (node.operands[0], operand))
            for operator, operand in zip(written, node.operands[1:], strict=True)
        ]

        def evaluate(values: Values) -> Value:
            value = first(values)
            for step, bound in zip(steps, rest, strict=True):
                value = each(step, value, bound(values))
            return value

        return evaluate

    def _comparison(self, node: Chain) -> Bound:
        written = node.operands
        if node.operators in (("==",), ("!=",)) and Literal(0) in written:
            written = tuple(map(_with_either_remainder, written))
        operands = [self.bind(operand) for operand in written]

        def evaluate(values: Values) -> Value:
            result: Value = constant(True)
            left = operands[0](values)
            for i, operator in enumerate(node.operators):
                right = operands[i + 1](values)
                step = each(partial(kinds.compare, operator, node.operands[i : i + 2]), left, right)
                result = each(partial(operators.binary, "&&"), result, step) if i else step
                left = right
            return result

        return evaluate

    def _among(self, node: Among) -> Bound:
        value, *choices = [self.bind(part) for part in (node.value, *node.choices)]

        def evaluate(values: Values) -> Value:
            result: Value = constant(False)
            left = value(values)
            for choice, written in zip(choices, node.choices, strict=True):
                equals = partial(kinds.compare, "==", (node.value, written))
                equal = each(equals, left, choice(values))
                result = each(partial(operators.binary, "||"), result, equal)
            return result

        return evaluate

    def _call(self, node: Call) -> Bound:
        path, indices = path_of(node.function)
        written, arguments = ".".join(path), node.arguments
        name, count = plain_name(written), len(arguments)
        if isinstance(node.function, Member) and (not path or indices or "." in name):
            return self._method(node.function.owner, node.function.name, arguments)
        if not indices:
            if name in ("len", "length$") and count == 1:
                return self._method(arguments[0], "size", ())
            if name.removesuffix("$") in REDUCTIONS and count == 1:
                return self._reduction(written, name.removesuffix("$"), arguments[0])
            if name in FRAMES:
                return self._frame(name, arguments)
            if name in ("cross", "unit", "mag2", "boostvector", "boost") and count:
                return self._method(arguments[0], written[-len(name) :], arguments[1:])
            if function := FUNCTIONS.get((name, count)):
                return _applied(
                    lambda *values: function(*map(as_flat, values, arguments)),
                    [self.bind(argument) for argument in arguments],
                )
            for spelling in (name.removesuffix("vector"), name):
                if constructor := CONSTRUCTORS.get((spelling, count)):
                    return _built(constructor, [*map(self.bind, arguments)], arguments)
        raise _not_callable("function", written, name, _CALLABLE)

    def _reduction(self, written: str, name: str, argument: Node) -> Bound:
        bound = self.bind(argument)

        def evaluate(values: Values) -> Value:
            if isinstance(value := bound(values), VectorLists):
                raise KindError(
                    f"'{written}' needs numbers, but meets vectors. Pick a property, as in "
                    f"'{written}({name_of(argument) or '(…)'}.Pt())'."
                )
            return reduced(name, as_list(value, argument, written))

        return evaluate

    def _frame(self, name: str, arguments: Sequence[Node]) -> Bound:
        function, roles = FRAMES[name]
        signature = f"{name}({', '.join(roles)})"
        if len(arguments) != len(roles):
            raise ExpressionError(f"'{name}' takes {len(roles)} arguments: write '{signature}'.")

        def checked(value: Value, node: Node, role: str) -> Vector:
            return as_vector(value, node, f"'{role}' in {signature}", needs_energy=role != "v")

        return _applied(
            lambda *values: function(*map(checked, values, arguments, roles)),
            [self._vector(argument) for argument in arguments],
        )

    def _method(self, owner: Node, written: str, arguments: Sequence[Node]) -> Bound:
        if written == "at" and len(arguments) == 1:
            return self._access(Index(owner, arguments[0]))
        if written == "size" and not arguments:
            stored = partial(
                self._access, any_member=True, constants=not self._is_also_vector(owner)
            )
            lists = stored(owner) if name_of(owner) else self.bind(owner)
            return lambda values: _length(as_list(lists(values), owner, "len"))
        if written.lower() == "boost" and len(arguments) == 3:
            arguments = [Call(Name("TVector3"), tuple(arguments))]
        nodes, count = (owner, *arguments), len(arguments)
        vectors = [self._vector(node) for node in nodes]
        method = METHODS.get((written, count)) or METHODS.get((written.lower(), count))
        if method is None:
            raise _not_callable("vector property", written, written.lower(), METHODS)

        def apply(*values: Value) -> Value:
            user = f"'.{written}'"
            given = [*map(partial(as_vector, user=user), values, nodes)]
            try:
                result = method(*given)
            except NoEnergyError:
                name = next(name_of(n) for v, n in zip(given, nodes, strict=True) if v.t is None)
                found = f"'{name}' is" if name else "it meets"
                raise NoEnergyError(
                    f"{user} needs a four-vector, but {found} a three-vector, which has no energy "
                    "or mass. Its length is '.Mag()'."
                ) from None
            return result if isinstance(result, Vector) else Flat(result)

        return _applied(apply, vectors)

    def _access(self, node: Node, *, any_member: bool = False, constants: bool = True) -> Bound:
        """A column, definition, constant or stored vector. `mu[0].pt` is the same as `mu.pt[0]`."""
        path, indices = path_of(node)
        name, columns = ".".join(path), self._scope.columns
        if name in self._scope.define:
            return self._indexed(partial(_defined, name), name, indices)
        if name in columns and path:
            return self._column(name, indices)
        if constants and name in CONSTANTS and not indices:
            if found := find_vector(name, columns):
                self.pitfalls[NoVectorError, name] = (
                    f"'{name}' is the constant wherever a number could stand. For the particle, "
                    f"build the vector from {', '.join(found[1])}."
                )
            return lambda _: constant(CONSTANTS[name])
        if path and (found := find_vector(name, columns)):
            constructor, members = found
            if len(members) == 3:
                self.pitfalls[NoEnergyError, name] = _without_energy(name, members)
            parts = [self._column(member, indices, shown=name) for member in members]
            return parts[0] if any_member else _built(constructor, parts, [node] * len(parts))
        is_computed = not path or path[0] in self._scope.define
        is_property = len(path) > 1 and (path[-1].lower(), 0) in METHODS
        if is_computed or (is_property and find_vector(".".join(path[:-1]), columns)):
            if isinstance(node, Member):
                return self._method(node.owner, node.name, ())
            if isinstance(node, Index):
                return self._indexed(self.bind(node.owner), name or "(…)", [node.index])
        raise self._scope.unknown(name)

    def _column(self, name: str, indices: Sequence[Node], shown: str | None = None) -> Bound:
        self.names.add(name)

        def column(values: Values) -> Value:
            value = values[name]
            return named(value, shown or name) if isinstance(value, Flat | Lists) else value

        return self._indexed(column, name, indices)

    def _indexed(self, bound: Bound, name: str, indices: Sequence[Node]) -> Bound:
        positions = [self.bind(index) for index in indices]

        def evaluate(values: Values) -> Value:
            value = bound(values)
            for position, index in zip(positions, indices, strict=True):
                if not isinstance(value, Lists | VectorLists):
                    raise KindError(f"'{name}' has too many indices. Remove the last [...].")
                at = as_flat(position(values), index)
                value = element(value, at, from_end=_counts_from_end(index))
            return value

        return evaluate


def _without_energy(name: str, members: Sequence[str]) -> str:
    prefix = members[0][: len(name) + 1]
    wanted = f"{prefix}E or {prefix}M" if members[0].lower().endswith("px") else "for its energy"
    listed = ", ".join(members)
    return (
        f"'{name}' is made of {listed} alone, since there is no column {wanted}. If the energy "
        f"has another name, write 'PxPyPzE({listed}, …)'."
    )


def _defined(name: str, values: Values) -> Value:
    return values[name]


def _applied(function: Callable[..., Value], arguments: Sequence[Bound]) -> Bound:
    return lambda values: each(function, *(argument(values) for argument in arguments))


def _built(
    constructor: Callable[..., Vector], parts: Sequence[Bound], nodes: Sequence[Node]
) -> Bound:
    return _applied(lambda *values: constructor(*map(floats, map(as_flat, values, nodes))), parts)


def _length(lists: Lists) -> Flat:
    return Flat(lists.counts, lists.missing)


def _with_either_remainder(node: Node) -> Node:
    """NumPy and ROOT agree on whether a remainder is zero, so there `%` needs no check."""
    if isinstance(node, Chain) and node.operators[-1] == "%":
        return Chain((*node.operators[:-1], "mod"), node.operands)
    return node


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
