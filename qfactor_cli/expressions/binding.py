"""Turning a parsed expression into an evaluator: a function of the columns of a batch of rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from operator import itemgetter

from qfactor_cli.errors import suggest
from qfactor_cli.expressions import kinds
from qfactor_cli.expressions.arithmetic import as_floats, binary, constant
from qfactor_cli.expressions.arrays import Flat, Lists
from qfactor_cli.expressions.functions import CONSTANTS, FUNCTIONS, HINTS, canonical_name
from qfactor_cli.expressions.kinds import REDUCTIONS, Value, VectorLists, as_flat, elementwise
from qfactor_cli.expressions.scope import Scope
from qfactor_cli.expressions.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Each,
    ExpressionError,
    KindError,
    Literal,
    Member,
    Name,
    Node,
    OneOf,
    Subscript,
    Unary,
    name_of,
    path_of,
)
from qfactor_cli.expressions.vectors import (
    CONSTRUCTORS,
    FRAMES,
    METHODS,
    NoEnergyError,
    NoVectorError,
    Vector,
    find_vector,
    stored_property,
)

MAX_STEPS = 10_000

Columns = Mapping[str, Value]
Evaluator = Callable[[Columns], Value]

_CALLABLE = [
    *FUNCTIONS,
    *CONSTRUCTORS,
    *((name, 1) for name in ("len", *REDUCTIONS)),
    *((name, len(arguments)) for name, (_, arguments) in FRAMES.items()),
]


class Binder:
    """A maker of evaluators, which notes in `names` the columns that they will need.

    The evaluators expect the value of each definition among the columns.
    """

    def __init__(self, scope: Scope, *, has_candidates: bool = False) -> None:
        self._has_candidates = has_candidates
        self._scope = scope
        self._steps = 0
        self.names: set[str] = set()
        self.hints: dict[tuple[type[KindError], str], str] = {}
        """Sentences to add to a later error, by its class and the name that may cause it."""

    def bind(self, node: Node) -> Evaluator:
        """Return the function that computes this part of an expression from the columns."""
        # A vector's index is evaluated for each member, so nested ones multiply the cost.
        self._steps += 1
        if self._steps > MAX_STEPS:
            raise ExpressionError(
                f"it takes more than {MAX_STEPS:,} steps for each row. Simplify it."
            )
        match node:
            case Literal(value):
                return lambda _: constant(value)
            case Each():
                return lambda _: constant(0)
            case Unary(operator, operand):
                return _applied(partial(kinds.unary, operator, operand), [self.bind(operand)])
            case Chain(("**",), (Literal(int(base)), Literal(int(power)))) if (
                power < 64 and base**power <= 2**63
            ):
                # So that `event % 2**32` stays exact.
                return lambda _: constant(base**power)
            case OneOf():
                return self._bind_one_of(node)
            case Chain() if node.operators[0] in COMPARISONS:
                return self._bind_comparison(node)
            case Chain():
                return self._bind_chain(node)
            case Call():
                return self._bind_call(node)
        return self._bind_name(node)

    def _bind_vector(self, node: Node) -> Evaluator:
        """Bind an operand that must be a vector. There `pi` is the pion, if one is stored."""
        if not self._is_also_vector(node):
            return self.bind(node)
        if isinstance(node, Unary):
            operand = self._bind_vector(node.operand)
            return _applied(partial(kinds.unary, node.operator, node), [operand])
        return self._bind_name(node, constants=False)

    def _is_also_vector(self, node: Node) -> bool:
        """Tell whether the node is a constant, such as `pi`, that also names a stored vector."""
        if isinstance(node, Unary):
            return self._is_also_vector(node.operand)
        is_constant = isinstance(node, Name) and node.name in CONSTANTS
        return is_constant and bool(find_vector(name_of(node), self._scope.columns))

    def _bind_chain(self, node: Chain) -> Evaluator:
        """Bind a run of operators other than comparisons, such as `a + b - c`."""
        operands = [self.bind(operand) for operand in node.operands]
        if node.operators[0] in ("+", "-") and any(map(self._is_also_vector, node.operands)):
            as_vectors = self._left_to_right(node, [*map(self._bind_vector, node.operands)])
            as_numbers = self._left_to_right(node, operands)

            def evaluate(values: Columns) -> Value:
                terms = (operand(values) for operand in operands)
                has_vector = any(isinstance(term, Vector | VectorLists) for term in terms)
                return (as_vectors if has_vector else as_numbers)(values)

            return evaluate
        return self._left_to_right(node, operands)

    def _left_to_right(self, node: Chain, operands: Sequence[Evaluator]) -> Evaluator:
        """Return the evaluator that applies the chain's operators from left to right."""
        first, *rest = operands
        written = ("^",) if node.caret else node.operators
        steps = [
            partial(kinds.binary, operator, (node.operands[0], operand))
            for operator, operand in zip(written, node.operands[1:], strict=True)
        ]

        def evaluate(values: Columns) -> Value:
            value = first(values)
            for step, evaluator in zip(steps, rest, strict=True):
                value = elementwise(step, value, evaluator(values))
            return value

        return evaluate

    def _bind_comparison(self, node: Chain) -> Evaluator:
        """Bind a comparison. `a < b < c` means `a < b && b < c`."""
        written = node.operands
        if node.operators in (("==",), ("!=",)) and Literal(0) in written:
            written = tuple(map(_percent_as_mod, written))
        operands = [self.bind(operand) for operand in written]

        def evaluate(values: Columns) -> Value:
            result: Value = constant(True)
            left = operands[0](values)
            for i, operator in enumerate(node.operators):
                right = operands[i + 1](values)
                compare = partial(kinds.compare, operator, node.operands[i : i + 2])
                step = elementwise(compare, left, right)
                result = elementwise(partial(binary, "&&"), result, step) if i else step
                left = right
            return result

        return evaluate

    def _bind_one_of(self, node: OneOf) -> Evaluator:
        """Bind `x in (a, b)`, which means `x == a || x == b`."""
        value, *choices = [self.bind(part) for part in (node.value, *node.choices)]

        def evaluate(values: Columns) -> Value:
            result: Value = constant(False)
            left = value(values)
            for choice, written in zip(choices, node.choices, strict=True):
                equals = partial(kinds.compare, "==", (node.value, written))
                equal = elementwise(equals, left, choice(values))
                result = elementwise(partial(binary, "||"), result, equal)
            return result

        return evaluate

    def _bind_call(self, node: Call) -> Evaluator:
        path, indices = path_of(node.function)
        written = ".".join(path)
        name = canonical_name(written)
        arguments = node.arguments
        count = len(arguments)
        if isinstance(node.function, Member) and (not path or indices or "." in name):
            return self._bind_method(node.function.owner, node.function.name, arguments)
        if not indices:
            if name in ("len", "length$") and count == 1:
                return self._bind_method(arguments[0], "size", ())
            if name.removesuffix("$") in REDUCTIONS and count == 1:
                return self._bind_reduction(written, name.removesuffix("$"), arguments[0])
            if name in FRAMES:
                return self._bind_frame(name, arguments)
            if name in ("cross", "unit", "mag2", "boostvector", "boost") and count:
                return self._bind_method(arguments[0], written[-len(name) :], arguments[1:])
            if function := FUNCTIONS.get((name, count)):
                return _applied(
                    lambda *values: function(*map(as_flat, values, arguments)),
                    [self.bind(argument) for argument in arguments],
                )
            for spelling in (name.removesuffix("vector"), name):
                if constructor := CONSTRUCTORS.get((spelling, count)):
                    return _vector_from(constructor, [*map(self.bind, arguments)], arguments)
        raise _bad_call_error("function", written, name, _CALLABLE)

    def _bind_reduction(self, written: str, name: str, argument: Node) -> Evaluator:
        """Bind a function such as `sum` or `max`, which turns each row's list into a number."""
        evaluator = self.bind(argument)

        def evaluate(values: Columns) -> Value:
            if isinstance(value := evaluator(values), VectorLists):
                raise KindError(
                    f"'{written}' needs numbers, but meets vectors. Pick a property, as in "
                    f"'{written}({name_of(argument) or '(…)'}.Pt())'."
                )
            return kinds.reduce_lists(name, kinds.as_list(value, argument, written))

        return evaluate

    def _bind_frame(self, name: str, arguments: Sequence[Node]) -> Evaluator:
        """Bind a call of one of `FRAMES`, such as `helicity(v, parent, recoil, beam)`."""
        function, roles = FRAMES[name]
        signature = f"{name}({', '.join(roles)})"
        if len(arguments) != len(roles):
            raise ExpressionError(f"'{name}' takes {len(roles)} arguments: write '{signature}'.")

        def checked_vector(value: Value, node: Node, role: str) -> Vector:
            needed_by = f"'{role}' in {signature}"
            return kinds.as_vector(value, node, needed_by, needs_energy=role != "v")

        return _applied(
            lambda *values: function(*map(checked_vector, values, arguments, roles)),
            [self._bind_vector(argument) for argument in arguments],
        )

    def _bind_method(self, owner: Node, written: str, arguments: Sequence[Node]) -> Evaluator:
        """Bind `owner.written(arguments)`, a method of a vector or a list, as in `p.Pt()`."""
        if written == "at" and len(arguments) == 1:
            return self._bind_name(Subscript(owner, arguments[0]))
        if written == "size" and not arguments:
            if name_of(owner):
                constants = not self._is_also_vector(owner)
                lists = self._bind_name(owner, any_member=True, constants=constants)
            else:
                lists = self.bind(owner)
            return lambda values: _list_lengths(kinds.as_list(lists(values), owner, "len"))
        path, indices = path_of(owner)
        name = ".".join(path)
        is_stored = path and not arguments and name not in self._scope.define
        if is_stored and (column := stored_property(name, written, self._scope.columns)):
            return self._bind_column(column, indices, label=column)
        if written.lower() == "boost" and len(arguments) == 3:
            arguments = [Call(Name("TVector3"), tuple(arguments))]
        nodes = (owner, *arguments)
        count = len(arguments)
        vectors = [self._bind_vector(node) for node in nodes]
        method = METHODS.get((written, count)) or METHODS.get((written.lower(), count))
        if method is None:
            raise _bad_call_error("vector property", written, written.lower(), METHODS)

        def call_method(*values: Value) -> Value:
            needed_by = f"'.{written}'"
            given = [*map(partial(kinds.as_vector, needed_by=needed_by), values, nodes)]
            try:
                result = method(*given)
            except NoEnergyError:
                name = next(name_of(n) for v, n in zip(given, nodes, strict=True) if v.t is None)
                subject = f"'{name}' is" if name else "it meets"
                raise NoEnergyError(
                    f"{needed_by} needs a four-vector, but {subject} a three-vector, which has no "
                    "energy or mass. Its length is '.Mag()'."
                ) from None
            return result if isinstance(result, Vector) else Flat(result)

        return _applied(call_method, vectors)

    def _bind_name(
        self, node: Node, *, any_member: bool = False, constants: bool = True
    ) -> Evaluator:
        """Bind a column, definition, constant or stored vector, with any indices.

        `mu[0].pt` is the same as `mu.pt[0]`. With `any_member`, one column stands for a vector.
        """
        path, indices = path_of(node)
        name = ".".join(path)
        columns = self._scope.columns
        if name in self._scope.define:
            return self._indexed(itemgetter(name), name, indices)
        if name in columns and path:
            return self._bind_column(name, indices, label=name)
        if constants and name in CONSTANTS and not indices:
            if stored := find_vector(name, columns):
                self.hints[NoVectorError, name] = (
                    f"'{name}' is the constant wherever a number could stand. For the particle, "
                    f"build the vector from {', '.join(stored[1])}."
                )
            return lambda _: constant(CONSTANTS[name])
        if path and (stored := find_vector(name, columns)):
            constructor, members = stored
            if len(members) == 3:
                self.hints[NoEnergyError, name] = _no_energy_hint(name, members)
            parts = [self._bind_column(member, indices, label=name) for member in members]
            return parts[0] if any_member else _vector_from(constructor, parts, [node] * len(parts))
        is_computed = not path or path[0] in self._scope.define
        is_property = len(path) > 1 and (path[-1].lower(), 0) in METHODS
        if is_computed or (is_property and find_vector(".".join(path[:-1]), columns)):
            if isinstance(node, Member):
                return self._bind_method(node.owner, node.name, ())
            if isinstance(node, Subscript):
                owner, indices = node.owner, [node.index]
                while isinstance(owner, Subscript):
                    indices.insert(0, owner.index)
                    owner = owner.owner
                return self._indexed(self.bind(owner), name or "(…)", indices)
        raise self._scope.unknown_name_error(name)

    def _bind_column(self, name: str, indices: Sequence[Node], label: str) -> Evaluator:
        """Bind a column with its indices. Messages call it `label`."""
        self.names.add(name)

        def read_column(values: Columns) -> Value:
            value = values[name]
            return kinds.for_expression(value, label) if isinstance(value, Flat | Lists) else value

        return self._indexed(read_column, name, indices)

    def _indexed(self, evaluator: Evaluator, name: str, indices: Sequence[Node]) -> Evaluator:
        """Return an evaluator that picks `[i][j]…` from the lists that another one gives."""
        positions = [self.bind(index) for index in indices]

        def pick(nodes: Sequence[Node], value: Value, *picked: Value) -> Value:
            for step, (index, at) in enumerate(zip(nodes, picked, strict=True), 1):
                if not isinstance(value, Lists | VectorLists):
                    raise KindError(f"'{name}' has too many indices. Remove the last [...].")
                if not isinstance(index, Each):
                    at = at if isinstance(at, Lists) else as_flat(at, index)
                    value = kinds.element(value, at, from_end=_counts_from_end(index))
                elif not index.indices or self._has_candidates * kinds.depth(value) > index.indices:
                    return kinds.for_each(partial(pick, nodes[step:]), value, *picked[step:])
            return value

        return lambda values: pick(indices, evaluator(values), *(at(values) for at in positions))


def _no_energy_hint(name: str, members: Sequence[str]) -> str:
    """Return the hint that a stored vector lacks an energy column, and how to supply one."""
    prefix = members[0][: len(name) + 1]
    listed = ", ".join(members)
    if members[0].lower().endswith("pt"):
        return (
            f"'{name}' is made of {listed} alone, since there is no column {prefix}mass. Give "
            f"the mass, as in 'PtEtaPhiM({listed}, 0)' for a photon."
        )
    wanted = f"{prefix}E or {prefix}M" if members[0].lower().endswith("px") else "for its energy"
    return (
        f"'{name}' is made of {listed} alone, since there is no column {wanted}. If the energy "
        f"has another name, write 'PxPyPzE({listed}, …)'."
    )


def _applied(function: Callable[..., Value], arguments: Sequence[Evaluator]) -> Evaluator:
    """Return the evaluator that applies `function` to the arguments, element by element."""
    return lambda values: elementwise(function, *(argument(values) for argument in arguments))


def _vector_from(
    constructor: Callable[..., Vector], parts: Sequence[Evaluator], nodes: Sequence[Node]
) -> Evaluator:
    """Return the evaluator that constructs a vector from the evaluators of its components."""
    return _applied(
        lambda *values: constructor(*map(as_floats, map(as_flat, values, nodes))), parts
    )


def _list_lengths(lists: Lists) -> Flat:
    return Flat(lists.counts, lists.missing)


def _percent_as_mod(node: Node) -> Node:
    """Replace a final `%` by `mod`, in a test for zero, on which NumPy and ROOT agree."""
    if isinstance(node, Chain) and node.operators[-1] == "%":
        return Chain((*node.operators[:-1], "mod"), node.operands)
    return node


def _counts_from_end(index: Node) -> bool:
    """Tell whether an index is written like `[-1]`. In a column, −1 means 'no such element'."""
    match index:
        case Unary("-", Literal(value)):
            return value != 0
    return False


def _bad_call_error(
    kind: str, written: str, name: str, known: Collection[tuple[str, int]]
) -> ExpressionError:
    """Return the error for an unknown function or method, or a wrong number of arguments."""
    if counts := sorted(str(count) for other, count in known if other == name):
        return ExpressionError(f"'{written}' takes {' or '.join(counts)} argument(s).")
    hint = HINTS.get(name) or suggest(name, sorted({other for other, _ in known}))
    return ExpressionError(f"'{written}' is not a known {kind}. {hint}")
